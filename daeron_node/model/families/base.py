"""What the solvers and the statistics need to know of a loss."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.rows import Rows


class Options(Protocol):
    """The settings that choose a family."""

    @property
    def loss(self) -> str: ...
    @property
    def quantile(self) -> float: ...
    @property
    def huber_delta(self) -> float: ...


class Smoothing(NamedTuple):
    width: float = 0.0  # over which a kink is rounded
    damping: float = 0.0  # the share of the curvature that is of the safe kind, which holds over long moves


class Derivatives(NamedTuple):
    """For each row: its loss, and the derivatives of its smoothed loss in its score."""

    losses: Floats
    first: Floats
    second: Floats


class Family(ABC):
    """A loss as a function of the rows' scores. It is never negative. A binary target is -1 or 1.

    Each method gets the scores of many rows at once. If `is_sampled` is false, these are always all of a
    site's rows, and the family's own `rows` can couple them.
    """

    name: str
    target_kind = "number"  # what the reader makes of the target
    rows: type[Rows] = Rows
    classifies = False
    is_quadratic = False
    is_sampled = True  # a sample of a large site's rows may stand for all of them
    kink = 0.0  # half the jump of the derivative, for a loss that Newton's method must smooth
    least_width = 0.0  # the loss is smooth at this scale by itself
    no_finite_intercept = ""  # the rows, in words, on which the loss falls for ever as the intercept moves

    no_errors = ""  # why it has no standard errors
    has_noise_model = True  # and so classical errors, beside the sandwich
    has_dispersion = False
    ratio = ""  # what the exponential of a coefficient is called

    def __init__(self, options: Options) -> None:  # noqa: B027
        """Takes the options that are particular to it."""

    # Fitting

    def at(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        """Each row's loss, and a subgradient of it in the score."""
        found = self.derivatives(scores, target, Smoothing())
        return found.losses, found.first

    @abstractmethod
    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        """`dual` is the last step's forecast of the first derivative."""

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        """What each row's smoothed loss rises by when its score moves. `moves` has a line for each length."""
        return self.at(scores + moves, target)[0] - self.at(scores, target)[0]

    def forecast(self, second: Floats, moves: Floats) -> Floats:
        """How each row's derivative changes with the move, by the curvature from `derivatives`."""
        return second * moves

    @abstractmethod
    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """`dual`, clipped to the domain of the conjugate loss, and each row's Fenchel-Young gap there."""

    def start(self, mean_target: float, rows: float) -> float:
        """One score for all rows, for Newton's method to start from."""
        return mean_target

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        """A model whose loss is above this has too little curvature to steer by, and is no start."""
        return math.inf

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        """The rows whose loss is on its way to 0 at an infinite score."""
        return 0

    # Predictions and statistics

    def mean(self, scores: Floats) -> Floats:
        """The inverse of the link."""
        return scores

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        """The derivatives behind the standard errors. `bandwidth` is a kernel's, for a loss with a kink."""
        return self.derivatives(scores, target, Smoothing())

    def saturated(self, target: Floats) -> Floats:
        """The part of each row's log-likelihood that depends on its target alone."""
        return np.zeros(len(target))

    def log_likelihood(self, loss: float, dispersion: float, saturated: float) -> float | None:
        """The mean over the rows, from the means of the loss and of `saturated`."""
        return saturated - loss


def count_falling(losses: Floats, moves: Floats) -> int:
    """Rows with next to no loss left, whose score a Newton step still moves far."""
    return int(np.count_nonzero((np.abs(moves) > 0.3) & (losses > 0) & (losses < 0.01)))


def divergence(values: Floats, logs: Floats) -> Floats:
    """a log(a / b) - a + b, for a in `values` and log(b) in `logs`, with all its digits where a is near b."""
    others = np.exp(logs)
    ratios = np.log(np.maximum(values, 1e-300)) - logs
    excess = np.where(np.abs(ratios) < 1, others * np.expm1(np.minimum(ratios, 1)), values - others)
    return np.asarray(values * ratios - excess)
