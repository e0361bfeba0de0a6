"""The agents' common step, for a function of unknown scale that may change at any time.

It grows while the total of the subgradients keeps its direction, and shrinks when that turns. Each agent
writes a proposal into its entry and steps by the mean of all, since agents with different steps would
minimise another function. Nothing depends on where the origin is. Gains are kept as their logarithms.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats

_LAGS_BETWEEN_LOOKS = 2
_AIMED_STEADINESS, _STEADY = 0.4, 0.85
# The gain's change at a look, for each unit of steadiness beyond the aim. A step that is too long does more
# harm than one that is too short, so it falls fastest, and creeps near one that has been too long.
_RISING, _FROM_EDGE = (0.04, 0.5), (0.8, 2.5)
_FALLING, _STEEPEST_FALL = 0.8, 0.6
_HASTE, _FASTEST_RISE = 1.6, 0.75  # while the total hardly answers to the step, that rises ever faster
_DYING_DOWN = 0.8  # the share of an oscillation that is left after a look
_FIRST_MOVE = 1e-2  # in one lag, by the strongest pull
# As shares of the longest move so far: what one pull may ask for, and what the strongest ever must give.
_LONGEST_MOVE, _LEAST_MOVE = math.log(8.0), math.log(1e-6)
_LOG_RANGE = 300.0


@dataclass
class Window:
    """The steps between two looks: their directions, the squares of those, and their gains, each added up."""

    total: Floats | float = 0.0
    squares: float = 0.0
    gains: float = 0.0
    steps: int = 0

    def add(self, direction: Floats, gain: float) -> None:
        self.total = self.total + direction
        self.squares += float(direction @ direction)
        self.gains += gain
        self.steps += 1

    @property
    def length(self) -> float:
        return math.sqrt(self.squares / self.steps) if self.steps else 0.0

    def steadiness(self, later: "Window") -> float:
        """The cosine, if neither varies. Unlike that of single directions, no oscillation can make it 1."""
        return float(np.dot(self.total / self.steps / self.length, later.total / later.steps / later.length))

    def is_unmoved(self, later: "Window") -> bool:
        """Near the right step, the total shrinks by as much as the step grows."""
        rise = later.gains / later.steps - self.gains / self.steps
        return math.log(self.length) - math.log(later.length) < 0.4 * rise


class Alarm(NamedTuple):
    """The total has turned round. If it turns back, the step was too long. If not, the function moved."""

    gain: float
    direction: Floats | float  # before


class PushedGain:
    def __init__(self) -> None:
        self.gain: float | None = None
        self.proposal: float | None = None
        self.cap = math.inf  # on the gain, until the others' proposals have fallen too
        self.edge = math.inf  # the last gain that proved too long
        self.alarm: Alarm | None = None
        self.falls = 0  # since it last rose
        self.fell_from = math.inf
        self.rise = 0.0  # at the last look, while in haste
        self.steadiness = 0.0  # at the last look
        self.longest_move = self.strongest_pull = -math.inf  # logarithms
        self.next_look = -math.inf
        self.last = Window()
        self.window = Window()

    def common(self, others: float | None, own_pull: float, strongest: float) -> float:
        """The gain to step by. `others` is the proposals' mean, and `strongest` the table's longest pull."""
        if others is not None:
            self.gain = min(others, self.cap)
        elif self.gain is None:
            if not own_pull:
                return 0.0
            self.gain = math.log(_FIRST_MOVE) - math.log(own_pull)
        if self.longest_move == -math.inf and (pull := strongest or own_pull):
            self.longest_move = self.gain + math.log(pull)
        if own_pull:
            # One wild push must not throw everybody's point far away.
            ceiling = self.longest_move + _LONGEST_MOVE - math.log(own_pull)
            if self.gain > ceiling:
                self.gain = self.proposal = ceiling
        self.gain = min(max(self.gain, -_LOG_RANGE), _LOG_RANGE)
        return self.gain

    def observe(self, direction: Floats, strongest: float, lag: float, now: float) -> None:
        """`direction` is where the total leads, for a step of 1."""
        if self.gain is None or not strongest:
            return
        self.window.add(direction, self.gain)
        if self.steadiness > _STEADY and np.dot(direction, self.last.total) < 0:
            # An oscillation has begun, and would grow manyfold before the next look. All agents see it.
            self.cap = self.proposal = self.gain - _STEEPEST_FALL
            self.alarm = Alarm(self.gain, self.last.total)
            self.fell_from = self.gain
            self.falls = 1
            self.steadiness = self.rise = 0.0
            self.window = Window()
        elif now >= self.next_look:
            self.cap = math.inf
            self._look(self.gain, math.log(strongest))
        else:
            return
        self.last, self.window = self.window, Window()
        self.next_look = now + _LAGS_BETWEEN_LOOKS * lag

    def _look(self, gain: float, pull: float) -> None:
        if not (0 < self.last.length < math.inf and 0 < self.window.length < math.inf):
            self.proposal = gain
            self.steadiness = self.rise = 0.0
            return
        self.steadiness = self.last.steadiness(self.window)
        excess = self.steadiness - _AIMED_STEADINESS
        if excess > 0:
            self.longest_move = max(self.longest_move, gain + pull)
        self.strongest_pull = max(self.strongest_pull, pull)
        change = self._rise(excess, gain) if excess > 0 else self._fall(excess, gain)
        self.proposal = max(gain + change, self.longest_move + _LEAST_MOVE - self.strongest_pull)

    def _rise(self, excess: float, gain: float) -> float:
        if self.alarm is not None and np.dot(self.window.total, self.alarm.direction) > 0:
            self.edge = self.alarm.gain
        self.alarm = None
        self.falls = 0
        change = excess * float(np.interp(abs(gain - self.edge), _FROM_EDGE, _RISING))
        is_hasty = self.steadiness > _STEADY and self.last.is_unmoved(self.window)
        fastest = _FASTEST_RISE if abs(gain - self.edge) > _FROM_EDGE[1] else _FASTEST_RISE / 3
        self.rise = min(max(_HASTE * self.rise, change), fastest) if is_hasty else 0.0
        return self.rise or change

    def _fall(self, excess: float, gain: float) -> float:
        is_dying_down = self.falls and self.window.length < _DYING_DOWN * self.last.length
        if not self.falls:
            self.fell_from = gain
        self.falls += 1
        if self.falls > 2:
            self.edge = self.fell_from
        self.rise = 0.0
        is_over = self.window.steadiness(self.window) > _AIMED_STEADINESS + 0.2
        return 0.0 if is_dying_down or is_over else max(excess * _FALLING, -_STEEPEST_FALL)
