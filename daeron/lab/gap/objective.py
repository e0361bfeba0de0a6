"""A job's objective on pooled rows, written out again so that a fault of the nodes' own losses can't hide."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings

REGRESSIONS = ("lad", "quantile", "huber", "squared")
LOG_LINKED = ("poisson", "gamma")
LOSSES = (*REGRESSIONS, *LOG_LINKED, "logistic", "hinge", "multinomial")
_SCORES_AT_ONCE = 2**18


class Rows(NamedTuple):
    """A row has a score for each class under the multinomial loss, and one score otherwise."""

    design: Floats  # a column of ones, and then the features
    target: Floats  # a column for each score: -1 or 1 for two classes, and indicators for more
    weights: Floats
    offset: Floats

    @property
    def classes(self) -> int:
        return int(self.target.shape[1])

    def scores(self, model: Floats) -> Floats:
        """A model is a matrix with a column for each score, stored row by row."""
        return self.design @ model.reshape(-1, self.classes) + self.offset[:, None]


def pool(parts: Iterable[Rows]) -> Rows:
    """The weights of the result add up to 1."""
    rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    return rows._replace(weights=rows.weights / rows.weights.sum())


def row_losses(settings: Settings, scores: Floats, target: Floats) -> Floats:
    """A term for each score, on the last axis. A row's loss is the sum of its terms."""
    losses: Floats
    match settings.loss:
        case "lad":
            losses = np.abs(scores - target)
        case "quantile":
            under = target - scores
            losses = np.maximum(settings.quantile * under, (settings.quantile - 1) * under)
        case "huber":
            sizes = np.abs(scores - target)
            inner = np.minimum(sizes, settings.huber_delta)
            losses = inner * (sizes - inner / 2)
        case "squared":
            losses = (scores - target) ** 2 / 2
        case "poisson":
            log_ratios = scores - np.log(np.where(target > 0, target, 1.0))
            losses = np.where(target > 0, target * (np.expm1(log_ratios) - log_ratios), np.exp(scores))
        case "gamma":
            log_ratios = np.log(target) - scores
            losses = np.expm1(log_ratios) - log_ratios
        case "logistic":
            losses = np.logaddexp(0, -scores * target)
        case "hinge":
            losses = np.maximum(1 - scores * target, 0)
        case "multinomial":
            losses = target * (np.logaddexp.reduce(scores, axis=-1, keepdims=True) - scores)
    return losses


def objective(settings: Settings, rows: Rows, models: Floats) -> Floats:
    """The weighted loss and the penalties, for each row of `models`."""
    coefficients = models[:, rows.classes :]
    stride = max(_SCORES_AT_ONCE // rows.target.size, 1)
    with np.errstate(all="ignore"):  # a method may have diverged
        values: Floats = (settings.l1 * np.abs(coefficients) + settings.l2 / 2 * coefficients**2).sum(axis=1)
        for start in range(0, len(models), stride):
            some = models[start : start + stride]
            scores = np.tensordot(rows.design, some.reshape(len(some), -1, rows.classes), axes=(1, 1))
            scores += rows.offset[:, None, None]
            terms = row_losses(settings, scores, rows.target[:, None])
            values[start : start + stride] += np.tensordot(rows.weights, terms, axes=1).sum(axis=1)
    return values


def fitted_intercept(settings: Settings, rows: Rows, model: Floats) -> Floats:
    """The model, with an intercept that brings its scores to the middle of the target."""
    scores, moved = rows.scores(model)[:, 0], model.copy()
    if settings.loss in REGRESSIONS:
        moved[0] += np.median(rows.target[:, 0] - scores)
    elif settings.loss in LOG_LINKED and rows.target.any():
        moved[0] += np.log(rows.target.sum()) - np.logaddexp.reduce(scores)
    return moved
