"""What is measured once a fit has converged: the sites' sums, and the statistics that they add up to."""

from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Matrix, Vector

FOLDS = 5
MOST_COVARIANCES = 256  # the longest model whose covariance matrix is kept
MOST_SITE_ESTIMATES = 100
RESIDUAL_BINS, BINS_PER_OCTAVE, BINS_UNDER_SCALE = 256, 8, 192
SCORE_BINS = 4096


class Measure(NamedTuple):
    """A survey finds the scales that the measurement itself then uses."""

    survey: bool
    errors: bool  # the matrices behind the standard errors are wanted
    sandwich: bool = False
    bandwidth: float = 0.0  # of the kernel on the residuals; in a survey, the scale of their histogram
    middle: float = 0.0  # of the held-out scores' histogram, with
    spread: float = 1.0


class HeldOut(NamedTuple):
    """Weighted sums over the rows that a site has kept aside."""

    rows: int
    weight: float
    loss: float
    observed: float
    predicted: float
    variation: float = 0.0  # the squares of the target about its mean at this site
    squared_error: float = 0.0
    correct: float = 0.0
    histogram: Matrix | None = None  # of the scores of the negative rows, and of the positive ones


class Measurement(NamedTuple):
    residuals: Vector = NO_VECTOR  # a survey's histogram of their sizes
    quartiles: Vector = NO_VECTOR  # a survey's, of the held-out scores
    information: Matrix | None = None  # a factor of the mean curvature, for centred features
    scatter: Matrix | None = None  # the same, of the mean outer product of the rows' gradients
    pearson: float = 0.0  # the mean squared derivative of the loss
    saturated: float = 0.0  # the mean of what the log-likelihood needs of the target alone
    held: HeldOut | None = None


class Score(NamedTuple):
    """How the model does on held-out rows. `site` is empty for all sites together."""

    site: str
    rows: int
    loss: float
    observed: float | None = None
    predicted: float | None = None
    auc: float | None = None
    r_squared: float | None = None
    accuracy: float | None = None


class SiteEstimates(NamedTuple):
    """The model of one site's rows alone. Where it has no standard error, it has no estimate either."""

    site: str
    rows: int
    estimates: Vector
    errors: Vector


class Statistics(NamedTuple):
    weight: float  # of all rows; under sampling weights, their number
    errors: Vector = NO_VECTOR  # standard errors, and 0 for a coordinate that has none
    rank: int = 0
    log_likelihood: float | None = None
    scores: tuple[Score, ...] = ()
    calibration: Matrix | None = None  # for each tenth of the scores: weight, mean predicted, mean observed
    path: Matrix | None = None  # each penalty that was tried, and its cross-validated loss
    no_errors: str = ""  # why the rows give none, where the settings would allow them
    weight_type: str = ""  # with weights: "frequency" or "sampling"
    stand_ins: tuple[int, ...] = ()  # rows of the model that are references, since the usual ones had no rows
    covariance: Vector = NO_VECTOR  # a triangle, with zeros for a coordinate that has no error
    means: Vector = NO_VECTOR  # of the target, and then of each feature
    mean_time: float = 0.0
    dispersion: float | None = None  # Pearson's
    nuisance: float = 0.0
    nuisance_error: float = 0.0
    clusters: int = 0
    by_site: tuple[SiteEstimates, ...] = ()
