"""A virtual machine, and what may watch the nodes that run on it."""

import math

from daeron_node.node.effects import Exit, Log, Task
from daeron_node.node.node import Node
from daeron_node.protocol.messages import Body, Envelope
from daeron_node.protocol.state import Snapshot
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.shards.shard import Shard


class Host:
    """A name, its rows and its disk, which outlast the processes that run there."""

    def __init__(self, name: str, shard: Shard, step_time: float, edge: bool, objective: str) -> None:
        self.name, self.shard, self.step_time = name, shard, step_time
        self.edge, self.objective = edge, objective
        self.revision = 0
        self.node: Node | None = None
        self.checkpoint: Checkpoint | None = None
        self.inbox: list[tuple[bool, Envelope]] = []
        self.task: tuple[Task, float] | None = None  # a long one, and when it ends
        self.busy_until = self.paused_at = self.paused_until = 0.0
        self.wake = math.inf
        self.exit: Exit | None = None
        self.sent_bytes = 0


class Observer:
    """Told what happens, to check it or to measure it."""

    def started(self, host: Host, node: Node) -> None:
        pass

    def acted(self, host: Host, node: Node, now: float) -> None:
        pass

    def logged(self, host: Host, line: Log, now: float) -> None:
        pass

    def published(self, snapshot: Snapshot, now: float) -> None:
        pass

    def fit_ended(self, node: Node, snapshot: Snapshot) -> None:
        pass

    def replied(self, body: Body) -> None:
        pass
