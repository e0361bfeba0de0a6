"""The agents' common step, for a function of unknown scale that may change at any time.

It grows while the total of the subgradients keeps its direction, and shrinks when that turns. Each agent writes
a proposal into its entry and steps by the mean of all, since agents with different steps would minimise another
function. Nothing depends on where the origin is. Gains are kept as their logarithms.
"""

import math

import numpy as np

from daeron_node.arrays import Floats

_AIMED_COSINE = 0.5
_LAGS_BETWEEN_LOOKS = 2
_FIRST_MOVE = 1e-3  # in one lag, by the strongest pull
_FASTEST_RISE = 1.5
# The step is far too short if the total is still this much like that of the last look.
_SAME_DIRECTION, _SAME_LENGTH = 0.9, 0.8
# As shares of the longest move so far: what one pull may ask for, and what the strongest ever must give.
_LONGEST_MOVE, _LEAST_MOVE = math.log(8.0), math.log(1e-6)
_LOG_RANGE = 300.0


class PushedGain:
    def __init__(self) -> None:
        self.gain: float | None = None
        self.proposal: float | None = None
        self.rise = 0.0  # the last proposal's, while the step is far too short
        self.longest_move = self.strongest_pull = -math.inf  # logarithms
        self.next_look = -math.inf
        self.last: Floats | None = None  # the mean direction before the last look
        self.directions: Floats | float = 0.0  # added up since
        self.steps = 0

    def common(self, others: float | None, own_pull: float, strongest: float) -> float:
        """The gain to step by. `others` is the mean of the proposals, and `strongest` the table's longest pull."""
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
        self.directions = self.directions + direction
        self.steps += 1
        if now >= self.next_look and self.gain is not None and strongest:
            self._look(np.asarray(self.directions / self.steps), self.gain, math.log(strongest))
            self.directions, self.steps = 0.0, 0
            self.next_look = now + _LAGS_BETWEEN_LOOKS * lag

    def _look(self, direction: Floats, gain: float, pull: float) -> None:
        last, self.last = self.last, direction
        length = float(np.linalg.norm(direction))
        last_length = 0.0 if last is None else float(np.linalg.norm(last))
        if last is None or not 0 < length * last_length < math.inf:
            self.proposal, self.rise = gain, 0.0
            return
        cosine = float(last @ direction) / length / last_length
        change = (cosine - _AIMED_COSINE) / 2
        if cosine > _SAME_DIRECTION and length > _SAME_LENGTH * last_length:
            change = self.rise = min(max(1.5 * self.rise, change), _FASTEST_RISE)
        else:
            self.rise = 0.0
        if cosine > _AIMED_COSINE:
            self.longest_move = max(self.longest_move, gain + pull)
        self.strongest_pull = max(self.strongest_pull, pull)
        self.proposal = max(gain + change, self.longest_move + _LEAST_MOVE - self.strongest_pull)
