"""The node inside an agent: any node's membership and gossip, with pushes for rows, and changing links."""

import math

import numpy as np

from daeron_node.agent.leader import AgentLeader
from daeron_node.agent.pushes import Batch, Pushes
from daeron_node.agent.reach import Reach
from daeron_node.arrays import Floats
from daeron_node.membership.topology import is_open
from daeron_node.methods.pushed import PushedTracking
from daeron_node.node.effects import Effect, Send, Task
from daeron_node.node.follower import Follower
from daeron_node.node.group import Group, InGroup
from daeron_node.node.leader import Leader
from daeron_node.node.node import Node
from daeron_node.protocol import messages as m
from daeron_node.protocol.schema import Schema, numbered
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity, Snapshot, View

_SLOWEST_STEPS = 0.05
_SEARCH_PAUSE = 0.1  # between probes of peers that are in range but in another group


def agent_schema(dimension: int, model: str) -> Schema:
    """`model` describes the unknowns, and must be the same for all agents of a job."""
    return numbered(Schema("", (), inputs=(model,)), dimension)


class AgentNode(Node):
    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        start: Floats,
        model: str,
        job: str = "",
        past: Snapshot | None = None,
        pid: int = 0,
    ) -> None:
        self.pushes, self.reach = Pushes(len(start)), Reach()
        super().__init__(identity, settings, self.pushes, agent_schema(len(start), model), job, past, pid)
        self.start = self.learner.method.penalty.snap(np.append(0.0, start))
        self.linked_view: View | None = None  # that the neighbours were last chosen in
        self.next_search = -math.inf

    # What the driver calls, beyond what it does of any node

    def point(self) -> Floats:
        return (self.learner.method.point() if self.learner.has_state else self.start)[1:]

    def members(self) -> tuple[str, ...]:
        """Those of the group that are heard from."""
        if not isinstance(self.role, InGroup):
            return ()
        group = self.role.group
        return tuple(
            name for slot, name in enumerate(group.roll.names) if slot not in group.detector.suspects
        )

    def push(self, batch: Batch, now: float) -> None:
        self.pushes.add(batch, now)

    def link(self, names: frozenset[str] | None) -> None:
        if names != self.reach.names:
            self.reach.names, self.linked_view = names, None

    def take_task(self, now: float) -> Task | None:
        self.pushes.note_time(now)
        self.pushes.least_period = self.step_period()
        if isinstance(method := self.learner.method, PushedTracking):
            method.wait = self.pushes.wait
            method.has_loss = self.pushes.loss is not None
        return super().take_task(now)

    def step_period(self) -> float:
        """Steps cost the program's processor, so one that pushes rarely takes fewer."""
        return min(self.pushes.wait / 4, _SLOWEST_STEPS)

    def _lead(self, group: Group) -> Leader:
        return AgentLeader(group, self.start)

    # Links

    def _from_peer(self, envelope: m.Envelope, now: float) -> None:
        if self.reach.may_hear(envelope.sender, envelope.body):
            super()._from_peer(envelope, now)
            if isinstance(envelope.body, m.JoinRequest) and envelope.job == self.process.job:
                self._spread(envelope.body, now)

    def _spread(self, request: m.JoinRequest, now: float) -> None:
        """Where links change, the way by which the last plan came from the leader may be gone."""
        if self.reach.names is None or not isinstance(self.role, Follower):
            return
        group, applicant = self.role.group, request.member.identity
        is_news = applicant.process_id not in group.slots and request.hops < len(group.slots)
        if is_news and self.process.discovery.may_write("spread", applicant.address, now):
            for slot in group.gossiper.neighbours:
                self.process.send(group.roll.peers[slot].address, request._replace(hops=request.hops + 1))

    def _tick(self, _: None, now: float) -> None:
        if isinstance(self.role, InGroup):
            if self.role.group.view is not self.linked_view:
                self._choose_neighbours(self.role.group, now)
            if now >= self.next_search:
                self._search(self.role.group, now)
        super()._tick(None, now)

    def _choose_neighbours(self, group: Group, now: float) -> None:
        self.linked_view, names = group.view, self.reach.names
        self.reach.note_view(group.view, now)
        if names is None:
            around = group.roll.neighbours(group.slot)
        else:
            around = [
                slot for slot, name in enumerate(group.roll.names) if name in names and slot != group.slot
            ]
        for slot in set(around).difference(group.gossiper.neighbours):
            group.gossiper.peer(slot).held = None  # what was sent while the link was down is lost
        group.gossiper.neighbours, group.stepper.peers = around, len(around)
        group.shortcuts = names is None and is_open(self.process.settings)

    def _search(self, group: Group, now: float) -> None:
        self.next_search = now + _SEARCH_PAUSE
        for name in sorted((self.reach.names or frozenset()).difference(group.roll.names)):
            if (peer := self.reach.peers.get(name)) is not None:
                self.process.send(peer.address, m.JoinProbe())

    def _drain(self) -> list[Effect]:
        effects = super()._drain()
        if self.reach.names is None:
            return effects
        return [it for it in effects if not isinstance(it, Send) or self.reach.may_send(it.address, self.now)]
