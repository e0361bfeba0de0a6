"""Logistic regression."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Family, Smoothing, count_falling


def _softplus(values: Floats) -> Floats:
    return np.log1p(np.exp(-np.abs(values))) + np.maximum(values, 0)


class Logistic(Family):
    name = "logistic"
    meaning = "mean logistic loss"
    target_kind = "label"
    classifies = True
    gives_probabilities = True
    may_separate = True
    no_finite_intercept = "every row has the same label"
    ratio = "odds ratio"

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        # In place where it can be: on a large site, fresh memory costs more than the arithmetic.
        margins = scores * target
        odds = np.copysign(margins, -1)
        np.exp(odds, out=odds)
        likelier = 1 + odds
        np.reciprocal(likelier, out=likelier)
        rarer = odds * likelier
        first = np.where(margins < 0, likelier, rarer)
        first *= -target
        errors = np.minimum(margins, 0, out=margins)
        curvature = np.multiply(rarer, likelier, out=rarer)
        if smoothing.damping:  # a row far on the wrong side pulls at full strength, with nothing to temper it
            curvature = np.maximum(curvature, -0.1 * smoothing.damping * errors / (1 + errors * errors))
        losses = np.log1p(odds, out=odds)
        losses -= errors
        return Derivatives(losses, first, curvature)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        margins = scores * target
        return _softplus(-margins - moves * target) - _softplus(-margins)

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        margins = scores * target
        wrong = np.clip(-dual * target, 0, 1)
        gaps = wrong * (np.log(np.maximum(wrong, 1e-300)) + np.maximum(margins, 0))
        gaps += (1 - wrong) * (np.log1p(-np.minimum(wrong, 1 - 1e-16)) - np.minimum(margins, 0))
        return -wrong * target, gaps + np.log1p(np.exp(-np.abs(margins)))

    def start(self, mean_target: float, rows: float) -> float:
        return 2 * math.atanh(mean_target * min(rows / (rows + 1), 1 - 1e-9))

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        return 5 * math.log(2)

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        return count_falling(found.losses, moves)

    def mean(self, scores: Floats) -> Floats:
        return np.asarray(np.exp(-np.logaddexp(0, -scores)))
