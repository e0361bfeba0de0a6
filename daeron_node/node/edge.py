"""An edge of the semi-centralised network: it talks to one hub, and moves on if that falls silent."""

import math
from hashlib import blake2b

from daeron_node.arrays import NO_VECTOR
from daeron_node.membership.roll import roll_of
from daeron_node.membership.timing import retry_pause
from daeron_node.methods.base import Place
from daeron_node.node.answering import Answering
from daeron_node.node.effects import Log, Task
from daeron_node.node.process import Process, Role
from daeron_node.node.stepper import make_stepper
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import check_plan, require
from daeron_node.protocol.state import Identity, Plan, View
from daeron_node.sums.tree import Branch

_OWN = 1  # the slot before it stands for all the rest of the network


def _for_edge(plan: Plan) -> Plan:
    """The hub's entry holds the base."""
    return plan._replace(anchor=plan.anchor._replace(base=NO_VECTOR, since=()))


class Edge(Role):
    def __init__(self, process: Process) -> None:
        self.process, self.learner = process, process.learner
        self.stepper = make_stepper(process, lambda _: self.hub_round, self._after_step)
        self.stepper.peers = 1
        self.answering = Answering(process, self)
        self.hubs = [peer.address for peer in process.past.peers] if process.past else []
        self.hub, self.hub_process_id, self.hub_round, self.hub_patience = "", 0, 0, 0.0
        self.counted = False
        self.shunned: dict[str, float] = {}
        self.heard_at = self.next_uplink = self.ticked_at = -math.inf
        self.searching_since: float | None = None
        self.retry = 0.0
        self.last_link: tuple[tuple[int, int], int] | None = None

    def learn_contacts(self, addresses: tuple[str, ...], now: float) -> None:
        if addresses:
            self.hubs = list(addresses)

    def hint_gone(self, process_ids: tuple[int, ...], now: float) -> None:
        if self.hub_process_id in process_ids:
            self._abandon_hub(now)

    def farewell_addresses(self) -> list[str]:
        return [self.hub] if self.hub else []

    # Its one link in the tree of answers

    def post(self, to: int, body: m.Ask | m.Subtotal, by_detour: bool) -> None:
        if to == self.hub_process_id:
            self.process.send(self.hub, body)

    def heartbeats(self, process_id: int) -> int:
        return 0

    def round_trip(self) -> float:
        return 0.0

    # Its hub

    def _abandon_hub(self, now: float) -> None:
        self.shunned = {to: at for to, at in self.shunned.items() if to in self.hubs} | {self.hub: now}
        self.process.send(self.hub, m.Farewell())
        self.hub, self.hub_process_id, self.hub_patience, self.counted = "", 0, 0.0, False

    def _choose_hub(self, now: float) -> None:
        """Hashing spreads the edges over the hubs. One that has failed this edge comes last."""
        name = self.process.identity.name
        self.hub = min(
            self.hubs,
            key=lambda to: (self.shunned.get(to, -math.inf), blake2b(f"{name} {to}".encode()).digest()),
        )
        self.heard_at = self.next_uplink = now
        self.retry = 0.0

    def receive(self, sender: Identity, body: m.Body, now: float) -> None:
        if sender.address != self.hub:
            return
        if isinstance(body, m.Downlink):
            self._on_downlink(sender, body, now)
        elif isinstance(body, m.Ask):
            self.answering.receive(sender.process_id, body, False, now)
        elif isinstance(body, m.Farewell):
            self._abandon_hub(now)
        elif isinstance(body, m.Refusal):
            self.process.refused_by_peer(sender, body.reason)
        else:
            raise BadMessage("not a message for an edge")

    def _on_downlink(self, sender: Identity, downlink: m.Downlink, now: float) -> None:
        learner, key = self.learner, (downlink.view_version, downlink.leader)
        self.heard_at, self.hub_process_id, self.searching_since = now, sender.process_id, None
        view, plan = downlink.view, downlink.plan
        if not downlink.view_version:
            self.counted = False
        elif view is not None and plan is not None and (not self.counted or key > learner.view.key):
            require(view.key == key, "a view is mislabelled")
            self._enter(sender, view, plan, now)
        if not self.counted or key != learner.view.key:
            return
        if plan is not None and plan.version > learner.plan.version:
            check_plan(plan, learner.view)
            learner.follow(_for_edge(plan))
            self._followed(now)
        if downlink.anchor == learner.method.anchor.number:
            self.hub_round = max(self.hub_round, downlink.round)
            learner.method.hear_hub(downlink.rest, downlink.round)

    def _enter(self, hub: Identity, view: View, plan: Plan, now: float) -> None:
        process, own = self.process, self.process.identity.process_id
        process.check_state(view, plan)
        # The hub remembers how much of this edge's sum it has taken, so within a view the sum goes on.
        if self.last_link != (view.key, hub.process_id):
            roll = roll_of(view, process.settings)
            place = Place(_OWN, 2, [], roll.share_of(own), len(roll.sites), is_edge=True)
            self.learner.enter(view, _for_edge(plan), place, {})
            self.answering.enter(Branch(own, hub.process_id), now)
            self.last_link = view.key, hub.process_id
            self.hub_patience = max(old.patience * (old.identity == hub) for old in view.members)
            process.note_view(hub.name, now)
            self._followed(now)
        if not self.counted:
            process.emit(Log("hub", {"hub": hub.name}))
        self.counted = True

    def _followed(self, now: float) -> None:
        self.next_uplink, self.retry, self.hub_round = now, 0.0, self.learner.plan.anchor.round
        self.process.journal.note_plan(1, now)

    def tick(self, now: float) -> float:
        process = self.process
        timeout = process.timing.silence + self.hub_patience
        if now > self.ticked_at + timeout / 2:
            self.heard_at = now  # the silence was this node's own
        self.ticked_at = now
        if self.hub and now > self.heard_at + (timeout if self.hub_process_id else timeout / 2):
            self._abandon_hub(now)
        if not self.hub:
            if not (self.hubs and process.job):
                return math.inf
            self.searching_since = now if self.searching_since is None else self.searching_since
            self._choose_hub(now)
        since = self.searching_since
        process.note_isolation(since is not None and now > since + process.timing.isolation, self.hubs)
        if now >= self.next_uplink:
            self._send_uplink(now)
        return self.next_uplink

    def task_due(self, now: float) -> float:
        if not self.counted:
            return math.inf
        return now if self.answering.owed else self.stepper.wake(now)

    def take_task(self, now: float) -> Task | None:
        return (self.answering.take_task() or self.stepper.take_task(now)) if self.counted else None

    def _after_step(self, now: float) -> None:
        self.retry = 0.0
        if self.hub:
            self._send_uplink(now)

    def _send_uplink(self, now: float) -> None:
        process, learner, method = self.process, self.learner, self.learner.method
        uplink = m.Uplink(process.site, learner.offered.schema)
        if self.counted and learner.offered is learner.rows:
            uplink = m.Uplink(
                site=process.site,
                schema=None,
                view_version=learner.view.version,
                leader=learner.view.leader,
                plan_version=learner.plan.version,
                anchor=method.anchor.number,
                round=method.round,
                total=method.for_hub() if method.round > method.anchor.round else NO_VECTOR,
            )
        # Only an edge that has had to wait asks for an answer: a working hub sends after each of its steps.
        process.send(self.hub, uplink._replace(waiting=self.retry > 0, patience=process.patience))
        self.retry = min(max(2 * self.retry, retry_pause(len(uplink.total))), process.timing.review)
        self.next_uplink = now + self.retry
