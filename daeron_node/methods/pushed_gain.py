"""The agents' common step, for a function of unknown scale that may change at any time.

It grows while the total of the subgradients keeps its direction, and shrinks when that turns. Each agent
writes a proposal into its entry and steps by the mean of all, since agents with different steps would
minimise another function. Nothing depends on where the origin is. Gains are kept as their logarithms.
"""

import math
from dataclasses import dataclass

import numpy as np

from daeron_node.arrays import Floats

_AIMED_STEADINESS = 0.5
_LAGS_BETWEEN_LOOKS = 2
_FIRST_MOVE = 1e-3  # in one lag, by the strongest pull
# A step that is too long does more harm than one that is too short. Near one that was too long, it creeps.
_CREEPING, _RISING, _FALLING, _STEEPEST_FALL = 0.05, 0.2, 1.0, 0.5
_NEAR_EDGE = 0.7
# A step is far too short while its rise leaves the total this much the same. Then it rises ever faster.
_HASTE, _FASTEST_RISE = 1.6, 1.5
_SAME_DIRECTION, _SAME_LENGTH = 0.9, 0.8
# As shares of the longest move so far: what one pull may ask for, and what the strongest ever must give.
_LONGEST_MOVE, _LEAST_MOVE = math.log(8.0), math.log(1e-6)
_LOG_RANGE = 300.0


@dataclass
class Window:
    """The directions between two looks."""

    total: Floats | float = 0.0
    squares: float = 0.0
    steps: int = 0

    def add(self, direction: Floats) -> None:
        self.total = self.total + direction
        self.squares += float(direction @ direction)
        self.steps += 1

    @property
    def length(self) -> float:
        return math.sqrt(self.squares / self.steps) if self.steps else 0.0

    def steadiness(self, later: "Window") -> float:
        """The cosine, if neither varies. Unlike that of single directions, no oscillation can make it 1."""
        return float(np.dot(self.total / self.steps / self.length, later.total / later.steps / later.length))


class PushedGain:
    def __init__(self) -> None:
        self.gain: float | None = None
        self.proposal: float | None = None
        self.rise = 0.0  # the last proposal's, while the step is far too short
        self.length_before_rise = 0.0
        self.edge = math.inf  # the gain at which the last fall began
        self.has_fallen = False  # since it last rose
        self.longest_move = self.strongest_pull = -math.inf  # logarithms
        self.next_look = -math.inf
        self.last, self.window = Window(), Window()

    def common(self, others: float | None, own_pull: float, strongest: float) -> float:
        """The gain to step by. `others` is the proposals' mean, and `strongest` the table's longest pull."""
        if others is not None:
            self.gain = others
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
        self.window.add(direction)
        if now >= self.next_look and self.gain is not None and strongest:
            self._look(self.gain, math.log(strongest))
            self.last, self.window = self.window, Window()
            self.next_look = now + _LAGS_BETWEEN_LOOKS * lag

    def _look(self, gain: float, pull: float) -> None:
        last, window = self.last, self.window
        if not (0 < last.length < math.inf and 0 < window.length < math.inf):
            self.proposal, self.rise = gain, 0.0
            return
        steadiness = last.steadiness(window)
        excess = steadiness - _AIMED_STEADINESS
        if excess < 0:
            change = self._fall(excess, gain)
        else:
            change = excess * (_CREEPING if abs(gain - self.edge) < _NEAR_EDGE else _RISING)
            self.has_fallen = False
        if steadiness > _SAME_DIRECTION and window.length > _SAME_LENGTH * self.length_before_rise:
            change = self.rise = min(max(_HASTE * self.rise, change), _FASTEST_RISE)
            self.length_before_rise = max(self.length_before_rise, window.length)
        else:
            self.rise, self.length_before_rise = 0.0, window.length
        if excess > 0:
            self.longest_move = max(self.longest_move, gain + pull)
        self.strongest_pull = max(self.strongest_pull, pull)
        self.proposal = max(gain + change, self.longest_move + _LEAST_MOVE - self.strongest_pull)

    def _fall(self, excess: float, gain: float) -> float:
        is_dying_down = self.has_fallen and self.window.length < _SAME_LENGTH * self.last.length
        if not self.has_fallen:
            self.edge, self.has_fallen = gain, True
        return 0.0 if is_dying_down else max(excess * _FALLING, -_STEEPEST_FALL)
