"""Checks that nothing is acknowledged before it is stored, and that all is stored once there is room."""

from coordinator.custody import Custody
from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.world import World
from daeron_node.node.node import Node
from daeron_node.protocol.finished import FitReceipt, key_of
from daeron_node.protocol.messages import Body, Forgotten, Pooled
from daeron_node.protocol.state import Snapshot
from daeron_node.records.result import SUCCESSES

_CATCH_UP = 0.5  # seconds with room, after which nothing may be owed


class StorageAuditor:
    def __init__(self, world: World) -> None:
        self.world, self.disk = world, world.disk
        self.custody: Custody | None = None
        self.full_at = 0.0
        self.finished: set[int] = set()  # the keys of those that this coordinator has published
        self.witnessed: list[tuple[Node, Snapshot]] = []  # since the coordinator's folder was made

    def _fail(self, what: str) -> None:
        raise Violation(f"at {self.world.now:.3f} s, {what}")

    def _follow_restarts(self) -> None:
        world = self.world
        if world.custody is not self.custody:
            self.custody, self.finished = world.custody, set()
        if world.disk is not self.disk:
            self.disk, self.witnessed = world.disk, []

    def published(self, snapshot: Snapshot) -> None:
        self._follow_restarts()
        if snapshot.incumbent.verdict in SUCCESSES:
            self.finished.add(key_of(snapshot))

    def fit_ended(self, node: Node, snapshot: Snapshot) -> None:
        self._follow_restarts()
        self.witnessed.append((node, snapshot))

    def replied(self, body: Body) -> None:
        acknowledges = isinstance(body, Pooled) or (isinstance(body, Forgotten) and not body.refusal)
        if acknowledges and not self._has_summaries():
            self._fail("a summary is acknowledged that is not stored")
        if isinstance(body, FitReceipt) and body.stored and body.key not in self.world.disk.models:
            self._fail("a model is acknowledged that is not stored")

    def _has_summaries(self) -> bool:
        stored, counted = self.world.disk.summaries, self.world.summaries
        return stored.keys() == counted.keys() and all(stored[name] is counted[name] for name in counted)

    def look(self) -> None:
        world = self.world
        self._follow_restarts()
        if world.disk.full or world.registry is None:
            self.full_at = world.now
        elif world.now > self.full_at + _CATCH_UP:
            has_model = world.disk.checkpoint.snapshot is world.stored.snapshot
            if not (has_model and self._has_summaries() and self.finished <= world.disk.models):
                self._fail("there is room, and a model or a summary is still not stored")

    def check_at_rest(self) -> None:
        """Each fit that a running node has seen end is stored, whether or not the coordinator was up."""
        world = self.world
        self.look()
        job = world.registry and world.registry.job
        running = [host.node for host in world.running() if host.node and host.node.process.job == job]
        for node, snapshot in self.witnessed:
            is_due = node in running and snapshot.process_count >= world.settings.min_nodes
            if is_due and key_of(snapshot) not in world.disk.models:
                self._fail(f"the finished fit of {', '.join(snapshot.members)} is not stored")
