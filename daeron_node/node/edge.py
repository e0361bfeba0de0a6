"""An edge of the semi-centralised network: it talks to one hub, and moves on if that falls silent."""

import math
from hashlib import blake2b

import numpy as np

from daeron_node.arrays import NO_VECTOR
from daeron_node.gossip.table import Table
from daeron_node.membership.timing import retry_pause
from daeron_node.methods.base import Place, base_of
from daeron_node.node.effects import Log, Task
from daeron_node.node.process import Process, Role
from daeron_node.node.stepper import Stepper
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import check_plan, require
from daeron_node.protocol.state import Identity, Plan, View

_HUB, _OWN = 0, 1  # an edge's table has an entry for all the rest of the network, and its own
_NOTHING_HELD = np.zeros(2, dtype=np.int64)


def _for_edge(plan: Plan) -> Plan:
    """The hub's entry holds the base."""
    return plan._replace(anchor=plan.anchor._replace(base=NO_VECTOR, since=()))


class Edge(Role):
    def __init__(self, process: Process) -> None:
        self.process, self.learner = process, process.learner
        self.stepper = Stepper(process, lambda _: self.hub_round, self._after_burst, peers=1)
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
        elif isinstance(body, m.Receipt):
            self.learner.outbox.acknowledge(body.number)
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
            learner.follow(_for_edge(plan), now)
            self._followed(now)
        if downlink.anchor == learner.method.anchor.number:
            memory = learner.method.memory
            self.hub_round = max(self.hub_round, downlink.round)
            # A version must be above the anchor's round to be merged.
            memory.merge(_HUB, np.array([downlink.round + 1, 0]), _NOTHING_HELD, downlink.rest[None])

    def _enter(self, hub: Identity, view: View, plan: Plan, now: float) -> None:
        process, sites = self.process, view.sites
        process.check_state(view, plan)
        # The hub remembers how much of this edge's sum it has taken, so within a view the sum goes on.
        if self.last_link != (view.key, hub.process_id):
            place = Place(_OWN, 2, [], view.share_of(process.identity.process_id), len(sites))
            self.learner.enter(view, _for_edge(plan), place, {}, now)
            self.learner.method.memory = Table(2, _OWN, base_of(self.learner.plan.anchor), plan.anchor.round)
            self.last_link = view.key, hub.process_id
            self.hub_patience = max(old.patience * (old.identity == hub) for old in view.members)
            process.note_view(view, hub.name, now)
            self._followed(now)
        if not self.counted:
            process.emit(Log("hub", {"hub": hub.name}))
        self.counted = True

    def _followed(self, now: float) -> None:
        self.next_uplink, self.retry, self.hub_round = now, 0.0, self.learner.plan.anchor.round
        self.process.journal.note_plan(1, now)

    def tick(self, now: float) -> float:
        process, outbox = self.process, self.learner.outbox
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
        if not self.counted:
            return self.next_uplink
        if (report := outbox.take(now, process.timing.report_retry)) is not None:
            process.send(self.hub, report)
        return min(self.next_uplink, outbox.due)

    def task_due(self, now: float) -> float:
        return self.stepper.wake(now) if self.counted else math.inf

    def take_task(self, now: float) -> Task | None:
        return self.stepper.take_task(now) if self.counted else None

    def _after_burst(self, now: float) -> None:
        self.retry = 0.0
        if self.hub:
            self._send_uplink(now)

    def _send_uplink(self, now: float) -> None:
        process, learner, method = self.process, self.learner, self.learner.method
        uplink = m.Uplink(process.site, learner.offered.schema)
        if self.counted and learner.offered is learner.evaluator and isinstance(method.memory, Table):
            uplink = m.Uplink(
                process.site, None, *learner.view.key, learner.plan.version, method.anchor.number,
                method.round, method.memory.entries[_OWN].copy(),
            )  # fmt: skip
        # Only an edge that has had to wait asks for an answer: a working hub sends after each of its bursts.
        process.send(self.hub, uplink._replace(waiting=self.retry > 0, patience=process.patience))
        self.retry = min(max(2 * self.retry, retry_pause(len(uplink.total))), process.timing.review)
        self.next_uplink = now + self.retry
