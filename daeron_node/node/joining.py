"""The role of a node that no view counts yet. It works from a peer's state while it waits."""

import math
from contextlib import suppress

from daeron_node.membership.roll import roll_of
from daeron_node.methods.base import Place
from daeron_node.methods.hosted import Hosted
from daeron_node.node.effects import Task
from daeron_node.node.group import Group, offered_state
from daeron_node.node.process import Process, Role
from daeron_node.node.stepper import make_stepper
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import check_arrays, require
from daeron_node.protocol.state import Identity, Incumbent, Member, Plan, View


class Joining(Role):
    def __init__(self, process: Process) -> None:
        self.process = process
        self.group: Group | None = None  # once it has been admitted
        self.stepper = make_stepper(process, lambda _: self.first_round, lambda _: None)
        self.first_round = 0
        self.source = ""  # the peer whose state it has
        if process.past is not None:
            self.learn_contacts(tuple(peer.address for peer in process.past.peers), -math.inf)

    def receive(self, sender: Identity, body: m.Body, now: float) -> None:
        if isinstance(body, m.Invite):
            self._on_invite(sender, body, now)
        elif isinstance(body, m.Refusal):
            self.process.refused_by_peer(sender, body.reason)
        elif isinstance(body, m.Gossip) and (state := offered_state(self.process, sender, body)):
            self._admitted(Group(self.process), sender, body, state, now)
        elif isinstance(body, m.Gossip | m.JoinProbe):
            self.learn_contacts((sender.address,), now)

    def _admitted(
        self, group: Group, sender: Identity, gossip: m.Gossip, state: tuple[View, Plan], now: float
    ) -> None:
        if self.process.learner.has_state:
            self.process.learner.method.keep_own_work()
        self.group = group
        group.enter(*state, self.source or sender.name, now)
        group.on_gossip(sender, gossip, now)
        group.announce(sender.process_id, now)

    def _on_invite(self, sender: Identity, invite: m.Invite, now: float) -> None:
        process = self.process
        process.discovery.answered()
        if invite.incarnation >= process.identity.incarnation:
            process.identity = process.identity._replace(incarnation=invite.incarnation + 1)
        if invite.state is not None and not self.source:
            with suppress(BadMessage):  # as when this node has a level that the view still lacks
                self._take_over(invite.state, now)
                self.source = sender.name
        # One request at a time is enough, but one that goes straight to the leader saves hops.
        way = sender.address if sender.process_id == invite.leader else ""
        if process.discovery.may_write("join", way, now):
            member = Member(process.identity, (process.site,), patience=process.patience)
            process.send(sender.address, m.JoinRequest(member, process.learner.rows.schema, 0))

    def _take_over(self, state: m.Handover, now: float) -> None:
        process, (view, plan, total, model, self.first_round, arrays) = self.process, state
        process.check_state(view, plan)
        require(len(total) - 1 == len(model) == len(plan.anchor.point), "a peer's state doesn't fit")
        check_arrays(arrays)
        roll, weight = roll_of(view, process.settings), process.site.weight
        place = Place(0, 1, [], weight / (weight + roll.weight), len(roll.sites) + 1)
        anchor = process.learner.method.take_over(plan.anchor, total, model)._replace(round=self.first_round)
        # The plan's model is not for this node's rows, so it stands for none.
        plan = plan._replace(anchor=anchor, incumbent=Incumbent(plan.incumbent.best))
        process.learner.enter(view, plan, place, {})
        process.learner.method.handover = arrays

    def tick(self, now: float) -> float:
        process = self.process
        process.check_reach(True, now)
        for address in process.discovery.to_probe(now, process.timing.slowest_probe):
            process.send(address, m.JoinProbe(wants_state=not self.source))
        return process.discovery.due

    @property
    def _may_step(self) -> bool:
        """A method on the public class needs neighbours. The default's pull alone would lead it astray."""
        learner = self.process.learner
        if not learner.has_state or isinstance(learner.method, Hosted):
            return False
        return learner.tracker is None or not learner.steps

    def task_due(self, now: float) -> float:
        return self.stepper.wake(now) if self._may_step else math.inf

    def take_task(self, now: float) -> Task | None:
        return self.stepper.take_task(now) if self._may_step else None

    def learn_contacts(self, addresses: tuple[str, ...], now: float) -> None:
        self.process.discovery.learn([to for to in addresses if to != self.process.identity.address], now)

    def hint_gone(self, process_ids: tuple[int, ...], now: float) -> None:
        pass

    def farewell_addresses(self) -> list[str]:
        return []
