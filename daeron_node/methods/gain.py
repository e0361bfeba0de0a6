"""One step size for all nodes, where no curvature is known.

It grows while the network's subgradients keep their direction, and shrinks when they turn. Each node writes
its proposal into its entry and steps by the mean of all, since nodes with different steps would minimise
another function.
"""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.methods.base import Subgradient

_AIMED_COSINE = 0.5
_SAME_DIRECTION, _FAST_RISE = 0.99, 1.0  # the gain is then far too small
_UNMOVED, _UNMOVED_RISE = 0.05, 2.0  # if the total's logarithm changed by less, it is 40 times too small
_LAGS_BETWEEN_LOOKS = 2
# What the strongest pull may move the model by in one lag, as a share of the model's length.
_FIRST_MOVE, _LEAST_MOVE, _LONGEST_MOVE = 1e-2, 1e-4, 1.0
_LOG_RANGE = 300.0


class CosineGain:
    """Gains are kept as their logarithms."""

    def __init__(self) -> None:
        self.proposal: float | None = None
        self.direction: Floats | None = None  # at the last look
        self.pull = math.inf  # the logarithm of its length, for a gain of 0
        self.next_look = -math.inf
        self.length = 0.0  # the longest that the model has been

    def common(self, found: Subgradient, others: float | None, strongest: float) -> float:
        """The gain to step by. `others` is the mean of the proposals, and `strongest` the longest pull."""
        self.length = max(self.length, float(np.linalg.norm(found.model)))
        strongest = strongest or 1.0
        others = self.proposal if others is None else others
        if others is None:
            # At the origin only the value gives a scale, and a constant in it may make that far too large.
            move = _FIRST_MOVE * self.length or min(0.1 * abs(found.value) / strongest, 0.1) or 1e-6
            others = math.log(move) - math.log(strongest)
        if self.length:
            unit = math.log(self.length) - math.log(strongest)
            others = min(max(others, unit + math.log(_LEAST_MOVE)), unit + math.log(_LONGEST_MOVE))
        gain = min(max(others, -_LOG_RANGE), _LOG_RANGE)
        if self.proposal is None:
            self.proposal = gain
        return gain

    def look(self, direction: Floats, gain: float, lag: float, now: float) -> None:
        """`direction` is where the network's subgradients now lead."""
        last, cosine = self.direction, _AIMED_COSINE
        length = float(np.linalg.norm(direction))
        self.direction = direction / length if 0 < length < math.inf else None
        if last is not None and self.direction is not None:
            cosine = float(last @ self.direction)
        pull = math.inf if self.direction is None else math.log(length) - gain
        rise = _UNMOVED_RISE if abs(pull - self.pull) < _UNMOVED else _FAST_RISE
        self.pull = pull
        self.proposal = gain + (rise if cosine > _SAME_DIRECTION else (cosine - _AIMED_COSINE) / 2)
        self.next_look = now + _LAGS_BETWEEN_LOOKS * lag

    def retreat(self) -> None:
        """The function has overflowed."""
        if self.proposal is not None:
            self.proposal -= 1.0
