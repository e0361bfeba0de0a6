"""Which model a member stands for, and whether it is the one to send that to the coordinator.

A model of the finish stands while every member is heard, and the finish moves on. At other times the table's
does. The leader sends it, or while the leader is silent the first member that is not.
"""

import math

import numpy as np

from daeron_node.membership.detector import FailureDetector
from daeron_node.membership.timing import SUSPECT_AT
from daeron_node.methods.default import TableTracking
from daeron_node.node.process import Process
from daeron_node.protocol.state import Incumbent, Snapshot


class Publisher:
    def __init__(self, process: Process) -> None:
        self.process, self.learner = process, process.learner
        self.next_model = self.next_look = -math.inf
        self.suspects: list[int] = []  # slots
        self.planned: Snapshot | None = None  # the finish's latest model
        self.planned_at = self.asked_at = -math.inf  # when that came, and the finish's latest question

    def watch(self, detector: FailureDetector, now: float) -> None:
        """A short silence is most likely a busy machine, unless members have lately frozen."""
        self.suspects = list(detector.suspects)
        if detector.has_frozen:
            self.note_freeze(now)

    def note_freeze(self, now: float) -> None:
        self.learner.wary_until = now + 2 * self.process.timing.calm

    def note_plan(self, now: float) -> None:
        if self.planned is not self.learner.planned:
            self.planned, self.planned_at = self.learner.planned, now

    def _is_held_up(self, now: float) -> bool:
        """Whether the finish has gone on asking, and for long has had no new model to show."""
        if self.learner.plan.incumbent.verdict or self.asked_at <= self.planned_at:
            return False
        return now > self.planned_at + self.process.timing.long_finish

    def hurry(self) -> None:
        self.next_model = -math.inf

    def after_step(self, tracker: TableTracking, now: float) -> None:
        if now < self.next_model:
            return
        process, learner, timing = self.process, self.learner, self.process.timing
        self.next_model = now + timing.publishing(len(tracker.model)) - tracker.period / 2
        sends = self._is_sender(tracker, now)
        if not sends and now < self.next_look:
            return
        self.next_look = now + timing.saving  # the others need a model only for their own files
        snapshot = self._standing(tracker, now)
        if snapshot is not None and snapshot is not learner.measured:
            learner.measured = snapshot
            if sends:
                process.session.offer(snapshot, 0.0)

    def _is_sender(self, tracker: TableTracking, now: float) -> bool:
        roll, own = self.learner.roll, tracker.place.slot
        leader = roll.slots[roll.leader]
        if own == leader:
            return True
        is_silent = tracker.silent(0.0, now)
        return bool(is_silent[leader] and is_silent[:own].all())

    def _standing(self, tracker: TableTracking, now: float) -> Snapshot | None:
        learner, roll, timing = self.learner, self.learner.roll, self.process.timing
        allowance = timing.table_silence if now < learner.wary_until else SUSPECT_AT * timing.silence
        is_silent = tracker.silent(allowance + float(roll.patience.max()), now)
        is_silent[self.suspects] = True
        if learner.planned is not None and not (is_silent.any() or self._is_held_up(now)):
            return learner.planned
        # Just after the table has woken, some entries are still on their way. A crowd's take many hops.
        counts = ~is_silent
        awaited = np.count_nonzero(counts & ~tracker.memory.written)
        is_waking = awaited > (len(counts) / 2 if roll.is_crowd else 0)
        loss = learner.network_loss()
        if is_waking or tracker.loss is None or loss is None or not abs(loss) < 1e290:
            return None
        incumbent = Incumbent(tracker.model, loss, tuned=tracker.steering.tuned)
        snapshot = learner.snapshot_of(incumbent)._replace(step=tracker.speed, tracked=True)
        if counts.all():
            return snapshot
        slots = set(np.flatnonzero(counts).tolist())
        rows = {site.name: site.rows for key, site in roll.sites.items() if roll.homes[key] in slots}
        if not rows:
            return None
        return snapshot._replace(
            process_count=len(rows), rows=sum(rows.values()), members=tuple(sorted(rows))
        )
