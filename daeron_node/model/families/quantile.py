"""The pinball loss of quantile regression, and the absolute error, which is twice the median's."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Family, Options, Smoothing


def _smooth_size(residuals: Floats, width: float) -> Floats:
    return np.sqrt(residuals * residuals + width * width)  # np.hypot takes ten times as long


class Kinked(Family):
    """kink * |r| + tilt * r, for the residual r. Newton's method sees sqrt(r^2 + width^2) for |r|."""

    has_noise_model = False
    level = 0.5  # the quantile that it estimates

    def tilt(self, target: Floats) -> Floats | float:
        return self.kink * (1 - 2 * self.level)

    def at(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        subgradients = np.sign(residuals)
        if self.kink != 1 or self.level != 0.5:
            subgradients = subgradients * self.kink + self.tilt(target)
        return subgradients * residuals, subgradients

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        residuals = scores - target
        tilt = self.tilt(target)
        sizes = _smooth_size(residuals, smoothing.width)
        signs = residuals / sizes
        stiffness = (smoothing.width / sizes) ** 2
        if dual is not None:
            # The primal-dual curvature of Chan, Golub and Mulet: a row that sat on its kink stays stiff
            # when the width shrinks, where Newton's own would overshoot.
            stiffness = np.maximum(stiffness + signs * (signs - (dual - tilt) / self.kink), stiffness / 2)
        curvature = (stiffness + smoothing.damping * (1 - stiffness)) * (self.kink / sizes)
        return Derivatives(self.at(scores, target)[0], self.kink * signs + tilt, curvature)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        # A difference of squares, since a huge residual would swallow the move.
        before = scores - target
        after = before + moves
        signs = (before + after) / (_smooth_size(before, width) + _smooth_size(after, width))
        return moves * (self.kink * signs + self.tilt(target))

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        tilt = self.tilt(target)
        low, high = tilt - self.kink, tilt + self.kink
        dual = np.minimum(np.maximum(dual, low), high)
        return dual, residuals * (np.where(residuals > 0, high, low) - dual)

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        """Powell's kernel estimate of the density at each row's quantile."""
        width = max(bandwidth, self.least_width)
        density = np.where(np.abs(scores - target) <= width, self.kink / width, 0.0)
        deviation = 2 * self.kink * math.sqrt(self.level * (1 - self.level))
        return Derivatives(self.at(scores, target)[0], np.full(len(target), deviation), density)

    def log_likelihood(self, loss: float, dispersion: float, saturated: float) -> float | None:
        """That of the asymmetric Laplace law, as in R's quantreg."""
        return math.log(2 * self.kink * self.level * (1 - self.level) / loss) - 1 if loss > 0 else None


class Quantile(Kinked):
    name = "quantile"
    meaning = "mean pinball loss"
    kink = 0.5

    def __init__(self, options: Options) -> None:
        self.level = options.quantile

    def parameters(self) -> dict[str, float]:
        return {"quantile": self.level}


class Absolute(Kinked):
    name = "lad"
    meaning = "mean absolute error"
    kink = 1.0
