"""Losses of one row, as functions of its score. A classifier's targets are -1 and 1."""

import math
from abc import ABC, abstractmethod

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings


class Loss(ABC):
    smooth = False
    classifies = False
    power = 1  # how the loss grows with a small residual

    @abstractmethod
    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        """Each row's loss, and its slope in the score."""

    @abstractmethod
    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        """Each row's second derivative, with any kink spread over a width of `softness`."""

    @abstractmethod
    def width(self, loss: float) -> float:
        """The size of a typical residual, when the mean loss is `loss`."""

    @abstractmethod
    def typical_curvature(self, loss: float) -> float:
        """What `curvature` is on average, when the mean loss is `loss`."""

    @abstractmethod
    def constant(self, target: Floats) -> float:
        """A good score for all rows alike."""


class Quantile(Loss):
    """`scale` times the pinball loss. The absolute error is twice that of the median."""

    def __init__(self, level: float, scale: float = 1.0) -> None:
        self.level = level
        self.half_jump = scale / 2
        self.tilt = scale * (0.5 - level)

    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        slopes = np.sign(residuals)
        if self.half_jump != 1 or self.tilt:
            slopes = slopes * self.half_jump + self.tilt
        return slopes * residuals, slopes

    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        return self.half_jump / np.maximum(np.abs(scores - target), softness)

    def width(self, loss: float) -> float:
        return loss / self.half_jump

    def typical_curvature(self, loss: float) -> float:
        return (self.half_jump**2 - self.tilt**2) / loss

    def constant(self, target: Floats) -> float:
        rank = int(self.level * (len(target) - 1))
        return float(np.partition(target, rank)[rank])


class Huber(Quantile):
    power = 2

    def __init__(self, delta: float) -> None:
        super().__init__(0.5, 2 * delta)

    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        slopes = np.maximum(np.minimum(residuals, self.half_jump), -self.half_jump)
        return slopes * (residuals - slopes / 2), slopes

    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        return super().curvature(scores, target, max(softness, self.half_jump))

    def typical_curvature(self, loss: float) -> float:
        return min(1.0, super().typical_curvature(loss))


class Squared(Loss):
    """Half the squared error."""

    smooth = True
    power = 2

    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        residuals = scores - target
        return 0.5 * residuals * residuals, residuals

    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        return np.ones_like(scores)

    def width(self, loss: float) -> float:
        return math.sqrt(2 * loss)

    def typical_curvature(self, loss: float) -> float:
        return 1.0

    def constant(self, target: Floats) -> float:
        return float(target.mean())


class Logistic(Loss):
    smooth = True
    classifies = True

    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        margins = scores * target
        losses = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)
        return losses, np.expm1(-losses) * target

    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        margins = scores * target
        odds = np.exp(-np.abs(margins))
        # A row far on the wrong side pulls at full strength, and has no curvature to temper the step.
        wrong = 0.25 / (1 - 0.25 * np.minimum(margins, 0))
        # One far on the right side keeps a little, or a direction that only such rows have would be free.
        right = np.maximum(odds / (1 + odds) ** 2, 0.01 / (1 + margins * margins))
        return np.where(margins < 0, wrong, right)

    def width(self, loss: float) -> float:
        return 1.0

    def typical_curvature(self, loss: float) -> float:
        return min(0.25, 0.36 * loss)  # exact for a coin toss, and close for any calibrated model

    def constant(self, target: Floats) -> float:
        positive = float((target > 0).sum())
        return math.log((positive + 1) / (len(target) - positive + 1))


class Hinge(Loss):
    classifies = True

    def __call__(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        losses = np.maximum(1 - scores * target, 0)
        return losses, -np.sign(losses) * target

    def curvature(self, scores: Floats, target: Floats, softness: float) -> Floats:
        shortfall = 1 - scores * target
        distance = np.maximum(np.abs(shortfall), softness)
        # Rows safely beyond the margin don't pull, so they should hardly resist either.
        return np.where(shortfall > 0, 0.5 / distance, 0.5 * softness / distance**2)

    def width(self, loss: float) -> float:
        return 1.0

    def typical_curvature(self, loss: float) -> float:
        return 0.5

    def constant(self, target: Floats) -> float:
        return float(target.mean())


def make_loss(settings: Settings) -> Loss:
    """For a custom objective this is the absolute error, of which only the scaling rules are used."""
    match settings.loss:
        case "quantile":
            return Quantile(settings.quantile)
        case "huber":
            return Huber(settings.huber_delta)
        case "squared":
            return Squared()
        case "logistic":
            return Logistic()
        case "hinge":
            return Hinge()
    return Quantile(0.5, scale=2.0)
