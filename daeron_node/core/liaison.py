"""A node's dealings with the coordinator. The node goes on without it if it falls silent."""

import math
from collections import deque

from daeron_node.core.crowd import stretch
from daeron_node.core.effects import COORDINATOR, Effect, Log, Send
from daeron_node.protocol.messages import Join, Noted, Progress, Status

_JOIN_RETRY = 0.2
_BUSY_INTERVAL = 0.25
_SILENCE = 4.0


def status_interval(timeout: float) -> float:
    return min(timeout / 4, 0.5)


class Liaison:
    def __init__(self, timeout: float, nodes: int) -> None:
        self.interval = status_interval(timeout)
        self.stretch = stretch(nodes)  # for the size of the job, as far as the node knows it
        self.welcomed = False
        self.due = self.sent_at = -math.inf
        self.answered_at: float | None = None
        self.lines: deque[tuple[float, Progress]] = deque(maxlen=64)
        self.acknowledged = (0, 0)

    def welcome(self, now: float, out: list[Effect]) -> None:
        if not self.welcomed:
            self.welcomed, self.acknowledged, self.due = True, (0, 0), now
        self._answered(now, out)

    def noted(self, message: Noted, now: float, out: list[Effect]) -> None:
        self.acknowledged = message.stage, message.epoch
        self._answered(now, out)

    def _answered(self, now: float, out: list[Effect]) -> None:
        if self.answered_at == math.inf:
            out.append(Log("coordinator_back", {}, "the coordinator is back"))
        self.answered_at = now

    def forgotten(self, now: float) -> None:
        """The coordinator doesn't know this node, so it must have been started again."""
        if self.welcomed:
            self.welcomed, self.due = False, now

    def hurry(self, gap: float) -> None:
        """Brings the next status forward, to `gap` seconds after the last."""
        if self.welcomed:
            self.due = min(self.due, self.sent_at + gap)

    def send_join(self, join: Join, now: float, out: list[Effect]) -> None:
        out.append(Send(COORDINATOR, join))
        self.due = now + _JOIN_RETRY * self.stretch**2

    def send_status(self, status: Status, now: float, out: list[Effect]) -> None:
        lines = tuple((now - time, progress) for time, progress in self.lines)
        self.lines.clear()
        out.append(Send(COORDINATOR, status._replace(progress=lines)))
        if self.answered_at is not None and self.sent_at > self.answered_at + _SILENCE * self.stretch:
            self.answered_at = math.inf
            out.append(Log("coordinator_lost", {}, "the coordinator is silent; going on without it"))
        self.sent_at = now
        pause = min(_BUSY_INTERVAL, self.interval) if lines or status.snapshot else self.interval
        self.due = now + min(pause * self.stretch, self.interval) * self.stretch
