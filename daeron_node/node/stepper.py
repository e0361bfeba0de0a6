"""When a node takes its steps: the default method by the clock, and the published ones in rounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from daeron_node.arrays import Floats
from daeron_node.methods.default import TableTracking
from daeron_node.node.effects import Task
from daeron_node.node.process import Process

_CYCLES = 3  # the time between two steps is at least this many times a step's own cost
_CYCLES_IN_FINISH = 10
_SLOWING, _SLOWEST = 1.05, 3.0


class Stepper(ABC):
    peers = 0  # that the node gossips with, for its log

    @abstractmethod
    def wake(self, now: float) -> float:
        """When the next step is due."""

    @abstractmethod
    def take_task(self, now: float) -> Task | None: ...


class PacedStepper(Stepper):
    def __init__(
        self, process: Process, pace: Callable[[float], int], after: Callable[[float], None]
    ) -> None:
        """`pace` gives the last round from which to step."""
        self.process, self.learner, self.pace, self.after = process, process.learner, pace, after

    def wake(self, now: float) -> float:
        return now if self.learner.may_step and self.learner.method.round <= self.pace(now) else math.inf

    def take_task(self, now: float) -> Task | None:
        if self.wake(now) > now:
            return None
        # A node that is far behind gives up the rounds that it has missed.
        return self.learner.step_task(self.pace(now) - 1, self._stepped, now)

    def _stepped(self, model: Floats, now: float) -> None:
        self.process.journal.note_step(model, self.peers, now)
        self.after(now)


class TimedStepper(Stepper):
    def __init__(self, process: Process, after: Callable[[float], None]) -> None:
        self.process, self.learner, self.after = process, process.learner, after
        self.began = self.resting_until = -math.inf
        self.cost = 0.0  # of a step, in seconds
        self.slowness = 1.0
        self.round = 0
        self.finish_until = -math.inf  # the finish's questions are coming

    @property
    def period(self) -> float:
        method = self.learner.method
        shortest = self.process.timing.step_period(method.place.slots, len(method.anchor.point))
        return max(shortest, self.learner.rows.objective.least_period)

    def hurry(self) -> None:
        """The next step comes as soon as its cost allows."""
        self.resting_until = min(self.resting_until, self.began + _CYCLES * self.cost)

    def wake(self, now: float) -> float:
        return max(self.resting_until, now) if self.learner.may_step else math.inf

    def take_task(self, now: float) -> Task | None:
        tracker = self.learner.tracker
        if tracker is None or self.wake(now) > now:
            return None
        # After a verdict the steps only watch for the next silence. They slow gradually, so none is overdue.
        may_slow = self.learner.has_ended and now >= self.learner.wary_until
        self.slowness = min(_SLOWING * self.slowness, _SLOWEST) if may_slow else 1.0
        self.began, period = now, self.slowness * self.period
        self.resting_until = now + period
        hops = 1 + math.log(tracker.place.slots, 4)
        tracker.first_lag = hops * (self.process.clocks.usual_delay + period / 2)
        tracker.period = tracker.period or period
        # Rounds keep up with the fastest member's, so that they tell how old an entry is. None comes twice,
        # also where a node returns from another group to an entry of which it has lost the last version.
        self.round = max(int(tracker.memory.rounds.max()), tracker.anchor.round + 1, self.round + 1)
        return self.learner.step_task(self.round, self._stepped, now)

    def _stepped(self, model: Floats, now: float) -> None:
        # A step in which the process lost its core says little of the next.
        self.cost += (min(now - self.began, 2 * self.cost + self.period) - self.cost) / 4
        cycles = _CYCLES_IN_FINISH if now < self.finish_until else _CYCLES
        self.resting_until = max(self.resting_until, self.began + self.slowness * cycles * self.cost)
        self.process.journal.note_step(model, self.peers, now)
        self.after(now)


def make_stepper(process: Process, pace: Callable[[float], int], after: Callable[[float], None]) -> Stepper:
    is_timed = isinstance(process.learner.method, TableTracking)
    return TimedStepper(process, after) if is_timed else PacedStepper(process, pace, after)
