"""Counts, with a log link. The loss is half the deviance."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Family, Smoothing, count_falling, divergence


class Poisson(Family):
    name = "poisson"
    meaning = "half the mean Poisson deviance"
    target_kind = "count"
    has_log_link = True
    fixes_dispersion = True
    no_finite_intercept = "every count is 0"
    ratio = "rate ratio"

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        means = np.exp(scores)
        return Derivatives(divergence(target, scores), means - target, means)

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        dual = np.maximum(dual, -target)
        return dual, divergence(target + dual, scores)

    def start(self, mean_target: float, rows: float) -> float:
        return math.log(mean_target or 0.1)

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        return 1e3 * (1 + mean_target)

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        return count_falling(found.losses[target == 0], moves[target == 0])

    def pearson(self, found: Derivatives) -> Floats:
        return np.fmin(found.first**2 / np.maximum(found.second, 1e-300), 1e200)

    def saturated(self, target: Floats, weight: float = 1.0) -> Floats:
        counts, places = np.unique(target, return_inverse=True)
        return np.array([y and y * math.log(y) - y - math.lgamma(y + 1) for y in counts.tolist()])[places]
