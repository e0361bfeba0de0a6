"""Terms kink * |r| as a primal-dual interior point method sees them: rows' losses, or an L1 penalty.

Each has r = above - below, and a derivative in (-kink, kink). On the central path, `above` times the
derivative's room to rise, and `below` times its room to fall, both equal the barrier's height.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats

TO_BOUNDARY = 0.95  # the share of the way that a move may go
_FARTHEST = 1e12  # heights from the kink, past which the derivative's room would round to 0


class Barrier(NamedTuple):
    """Also a move of one, in which `rise` and `fall` are opposite."""

    above: Floats
    below: Floats
    rise: Floats
    fall: Floats

    @classmethod
    def centred(cls, values: Floats, kink: float, height: float) -> "Barrier":
        scaled = np.clip(values * (kink / height), -_FARTHEST, _FARTHEST)
        derivatives = kink * scaled / (1 + np.sqrt(1 + scaled**2))
        rise = kink - derivatives
        fall = kink + derivatives
        return cls(height / rise, height / fall, rise, fall)

    @property
    def derivatives(self) -> Floats:
        return (self.fall - self.rise) / 2

    @property
    def softness(self) -> Floats:
        """The inverse of the curvature."""
        return self.above / self.rise + self.below / self.fall

    def excess(self, values: Floats, height: float) -> Floats:
        """Newton's equation is: softness * the derivative's change = excess + the value's change."""
        return values - height / self.rise + height / self.fall

    def move(self, change: Floats, height: float) -> "Barrier":
        """That goes with this change of the derivatives."""
        above = (height + self.above * change) / self.rise - self.above
        below = (height - self.below * change) / self.fall - self.below
        return Barrier(above, below, -change, change)

    def speeds(self, move: "Barrier") -> tuple[Floats, Floats]:
        """Primal and dual: 1 over the length of the move at which each term leaves its range."""
        primal = -np.minimum(move.above / self.above, move.below / self.below)
        dual = -np.minimum(move.rise / self.rise, move.fall / self.fall)
        return primal, dual

    def heights(self, move: "Barrier", weights: Floats) -> Floats:
        """The terms' weighted sum of heights is (1, primal length) @ this @ (1, dual length)."""
        return np.array(
            [
                [(primal.above * dual.rise + primal.below * dual.fall) @ weights / 2 for dual in (self, move)]
                for primal in (self, move)
            ]
        )

    def after(self, move: "Barrier", primal: float, dual: float) -> "Barrier":
        """A term that would leave its range stops short."""
        change = np.clip(dual * move.fall, -TO_BOUNDARY * self.fall, TO_BOUNDARY * self.rise)
        return Barrier(
            self.above + np.maximum(primal * move.above, -TO_BOUNDARY * self.above),
            self.below + np.maximum(primal * move.below, -TO_BOUNDARY * self.below),
            self.rise - change,
            self.fall + change,
        )
