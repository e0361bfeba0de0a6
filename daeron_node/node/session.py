"""A node's dealings with the coordinator. The node goes on without it if it falls silent."""

import math
from collections import deque
from collections.abc import Callable

from daeron_node.membership.timing import Timing
from daeron_node.node.effects import COORDINATOR, Effect, Log, Send
from daeron_node.protocol.messages import Join, Noted, Progress, Status
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.state import Snapshot


class CoordinatorSession:
    def __init__(self, emit: Callable[[Effect], None]) -> None:
        self.emit = emit
        self.welcomed = False
        self.due = self.sent_at = -math.inf
        self.answered_at: float | None = None  # infinite while it is given up for lost
        self.lines: deque[tuple[float, Progress]] = deque(maxlen=64)
        self.acknowledged = (0, 0)  # the versions of the snapshot that it holds
        self.offered: Snapshot | None = None  # the model to send it
        self.others_up_at = -math.inf  # when it last named nodes outside this one's group
        self.refusal = ""
        self.remarks: Remarks | None = None

    def welcome(self, now: float) -> None:
        if not self.welcomed:
            self.welcomed, self.acknowledged, self.due = True, (0, 0), now
        self._answered(now)

    def noted(self, message: Noted, now: float) -> None:
        self.acknowledged = message.view_version, message.plan_version
        self.others_up_at = now if message.contacts else -math.inf
        self.remarks = message.remarks or self.remarks
        self._answered(now)

    def _answered(self, now: float) -> None:
        if self.answered_at == math.inf:
            self.emit(Log("coordinator_back", {}, "the coordinator is back"))
        self.answered_at = now

    def join_again(self) -> None:
        """For a coordinator that was started again, or that doesn't know this node's present rows."""
        if self.welcomed:
            self.welcomed, self.due = False, -math.inf

    def refused(self, reason: str, now: float) -> None:
        """A group that is at work is not ended by a coordinator that was started with other settings."""
        self.welcomed, self.due = False, now + 1.0
        if reason != self.refusal:
            self.refusal = reason
            self.emit(Log("refused", {}, f"going on without the coordinator: {reason}"))

    def hurry(self, gap: float) -> None:
        """Brings the next status forward, to `gap` seconds after the last."""
        if self.welcomed:
            self.due = min(self.due, self.sent_at + gap)

    def offer(self, snapshot: Snapshot, gap: float) -> None:
        self.offered = snapshot
        if self.has_news:
            self.hurry(gap)

    @property
    def has_news(self) -> bool:
        snapshot = self.offered
        return snapshot is not None and (
            snapshot.tracked or (snapshot.view, snapshot.plan) != self.acknowledged
        )

    def send_join(self, join: Join, timing: Timing, now: float) -> None:
        self.emit(Send(COORDINATOR, join))
        self.due = now + timing.join_retry

    def send_status(self, status: Status, timing: Timing, now: float) -> None:
        lines = tuple((max(now - time, 0.0), progress) for time, progress in self.lines)
        self.lines.clear()
        if status.snapshot is not None and status.snapshot.tracked:
            self.offered = None  # the next is on its way
        digest = self.remarks.digest if self.remarks else 0
        self.emit(Send(COORDINATOR, status._replace(progress=lines, remarks_digest=digest)))
        if self.answered_at is not None and self.sent_at > self.answered_at + timing.coordinator_silence:
            self.answered_at = math.inf
            self.emit(Log("coordinator_lost", {}, "the coordinator is silent; going on without it"))
        self.sent_at = now
        self.due = now + (timing.working_status if lines or status.snapshot else timing.status)
