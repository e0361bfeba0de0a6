"""What the solvers and the statistics need to know of a loss."""

import copy
import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, Self

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.rows import Rows

_MISFIT = 0.6  # under the loss of a row that a classifier can't decide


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
    site's rows, and the family that `over` gives for them can couple them.
    """

    name: str
    meaning = "mean of the custom objective"  # the loss, in words
    target_kind = "number"  # what the reader makes of the target
    rows: type[Rows] = Rows
    classifies = False
    needs_time = False  # the target is the status at the end of a time at risk
    has_intercept = True  # False: adding one number to all scores changes nothing
    has_log_link = False
    gives_probabilities = False
    may_separate = False  # the loss can fall to 0 with every row on its right side
    needs_finish = False  # no other --method fits it, and no summary of a visit holds it
    # A parameter that is fitted beside the coefficients. The table's steps keep this first value.
    nuisance_name = ""
    nuisance = 0.0
    is_quadratic = False
    is_sampled = True  # a sample of a large site's rows may stand for all of them
    kink = 0.0  # half the jump of the derivative, for a loss that Newton's method must smooth
    least_width = 0.0  # the loss is smooth at this scale by itself
    no_finite_intercept = ""  # the rows, in words, on which the loss falls for ever as the intercept moves

    no_errors = ""  # why it has no standard errors
    has_noise_model = True  # and so classical errors, beside the sandwich
    has_dispersion = False
    fixes_dispersion = False  # at 1, which the rows may belie
    ratio = ""  # what the exponential of a coefficient is called

    def __init__(self, options: Options) -> None:  # noqa: B027
        """Takes the options that are particular to it."""

    def parameters(self) -> dict[str, float]:
        """Those options, for the model's file."""
        return {}

    def over(self, rows: Rows) -> Self:
        """The family whose methods take the scores of these rows."""
        return self

    def with_nuisance(self, value: float) -> Self:
        if value == self.nuisance:
            return self
        other = copy.copy(self)
        other.nuisance = value
        return other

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

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """A point of the conjugate loss's domain near `dual`, and each row's Fenchel-Young gap there."""
        return self.at(scores, target)[1], np.zeros(len(target))

    def dual_point(
        self, origin: Floats, base: Derivatives, moves: Floats, scores: Floats, target: Floats
    ) -> tuple[Floats, Floats]:
        """As `duality`, for the derivatives that `base` forecasts after these moves from `origin`."""
        return self.duality(scores, target, base.first + self.forecast(base.second, moves))

    def start(self, mean_target: float, rows: float) -> float:
        """One score for all rows, for Newton's method to start from."""
        return mean_target

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        """A model whose loss is above this has too little curvature to steer by, and is no start."""
        return math.inf

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        """The rows whose loss is on its way to 0 at an infinite score."""
        return 0

    def misfits(self, losses: Floats, shares: Floats) -> int:
        """For a family that may separate: the rows that are not clearly on their right side."""
        return int(np.count_nonzero(shares[losses > _MISFIT]))

    def nuisance_range(self, mean_target: float) -> tuple[float, float]:
        return self.nuisance, self.nuisance

    def nuisance_derivatives(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        """The first two of each row's negative log-likelihood, in the log of the nuisance parameter."""
        return np.zeros(len(target)), np.zeros(len(target))

    # Predictions and statistics

    def mean(self, scores: Floats) -> Floats:
        """The inverse of the link."""
        return np.exp(scores) if self.has_log_link else scores

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        """The derivatives behind the standard errors. `bandwidth` is a kernel's, for a loss with a kink."""
        return self.derivatives(scores, target, Smoothing())

    def pearson(self, found: Derivatives) -> Floats:
        """Each row's squared Pearson residual, from its `information`."""
        return np.asarray(np.square(found.first).reshape(len(found.first), -1).sum(axis=1))

    def saturated(self, target: Floats, weight: float = 1.0) -> Floats:
        """The part of each row's log-likelihood that no score has a part in. `weight` is the site's."""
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
