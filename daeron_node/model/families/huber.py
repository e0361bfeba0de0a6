"""Huber's loss. Over widths above its delta it is smoothed as the absolute error is."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Options, Smoothing
from daeron_node.model.families.quantile import Kinked


class Huber(Kinked):
    name = "huber"
    meaning = "mean Huber loss"

    def __init__(self, options: Options) -> None:
        self.kink = self.least_width = options.huber_delta

    def parameters(self) -> dict[str, float]:
        return {"huber_delta": self.kink}

    def at(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        clipped = np.maximum(np.minimum(residuals, self.kink), -self.kink)
        return clipped * (residuals - clipped / 2), clipped

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        if smoothing.width > self.kink:
            return super().derivatives(scores, target, smoothing, dual)
        losses, first = self.at(scores, target)
        sizes = np.maximum(np.abs(scores - target), self.kink)
        slack = 0.0 if dual is None else np.maximum(1 - first * dual / self.kink**2, 0)
        stiffness = np.where(sizes > self.kink, slack, 1.0)
        curvature = (stiffness + smoothing.damping * (1 - stiffness)) * (self.kink / sizes)
        return Derivatives(losses, first, curvature)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        if width > self.kink:
            return super().changes(scores, moves, target, width)
        before = self.at(scores, target)[1]
        after = self.at(scores + moves, target)[1]
        return after * moves + (after - before) * (scores - target - (after + before) / 2)

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        dual = np.clip(dual, -self.kink, self.kink)
        first = self.at(scores, target)[1]
        return dual, (first - dual) * (scores - target - (first + dual) / 2)

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        found = super().information(scores, target, bandwidth, sandwich)
        return found._replace(first=self.at(scores, target)[1])

    def log_likelihood(self, loss: float, dispersion: float, saturated: float) -> float | None:
        return None
