"""The leader of agents. There is no finish to run, so beyond the views it only renews the anchor."""

import math

from daeron_node.arrays import Floats
from daeron_node.node.group import Group
from daeron_node.node.leader import Leader
from daeron_node.protocol.schema import Schema

_OVERDUE = 0.05  # seconds
_LAGS_BETWEEN_ANCHORS = 4


class AgentLeader(Leader):
    def __init__(self, group: Group, start: Floats) -> None:
        super().__init__(group)
        self.start = start
        self.next_anchor = -math.inf

    def _start(self, model: Floats, old: Schema, new: Schema) -> Floats:
        is_new_job = self.process.past is None and not self.process.admitted
        return super()._start(self.start if is_new_job else model, old, new)

    def _finish_due(self, now: float) -> float:
        return math.inf

    def _review_rest(self, now: float) -> float:
        tracker = self.learner.tracker
        if tracker is None or not tracker.memory.is_written:
            return math.inf
        if (tracker.silent(_OVERDUE, now) & tracker.memory.written).any():
            # One that is cut off follows the optimum too. If its entry came back, that would count twice.
            self._issue(now, anchor=self._empty_anchor(tracker.point_at(now)))
        elif not tracker.penalty.smooth and now >= self.next_anchor:
            # Or what a constraint or a penalty has held back must be undone before the point can move.
            self.next_anchor = now + _LAGS_BETWEEN_ANCHORS * tracker.lag
            self._issue(now, anchor=tracker.anchor_at(tracker.point_at(now), now))
        return math.inf
