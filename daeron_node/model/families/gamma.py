"""Positive amounts, with a log link. The loss is half the deviance."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Family, Smoothing, divergence


class Gamma(Family):
    name = "gamma"
    meaning = "half the mean gamma deviance"
    target_kind = "positive"
    has_log_link = True
    has_dispersion = True
    ratio = "mean ratio"

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        logs = np.log(target) - scores
        excess = np.expm1(logs)
        return Derivatives(excess - logs, -excess, np.maximum(np.exp(logs), 0.1 * smoothing.damping))

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        dual = np.minimum(dual, 1)
        return dual, divergence(1 - dual, np.log(target) - scores)

    def start(self, mean_target: float, rows: float) -> float:
        return math.log(mean_target)

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        return 30.0

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        """Classical errors take the expected information, as in R and statsmodels."""
        found = self.derivatives(scores, target, Smoothing())
        return found if sandwich else found._replace(second=np.ones(len(target)))

    def saturated(self, target: Floats, weight: float = 1.0) -> Floats:
        return -np.log(target)

    def log_likelihood(self, loss: float, dispersion: float, saturated: float) -> float | None:
        if not (loss > 0 and dispersion > 1e-200):
            return None
        shape = 1 / dispersion
        return saturated + shape * (math.log(shape) - loss - 1) - math.lgamma(shape)
