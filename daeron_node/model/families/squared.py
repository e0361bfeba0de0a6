"""Half the squared error."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Family, Smoothing


class Squared(Family):
    name = "squared"
    meaning = "half the mean squared error"
    is_quadratic = True
    has_dispersion = True

    def at(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        return 0.5 * residuals * residuals, residuals

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        return Derivatives(*self.at(scores, target), np.ones_like(scores))

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        return moves * (scores - target + moves / 2)

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        return dual, 0.5 * (scores - target - dual) ** 2

    def log_likelihood(self, loss: float, dispersion: float, saturated: float) -> float | None:
        return -(math.log(4 * math.pi * loss) + 1) / 2 if loss > 0 else None
