"""The metric of the table's steps, from the sites' safe curvature."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.factors import apart, recentred
from daeron_node.model.families.base import Family
from daeron_node.model.geometry import Geometry
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.state import Steering
from daeron_node.questions.base import from_triangle
from daeron_node.questions.gauge import WIDTH_SHARE, Gauge, Gauged

# Of each column's curvature. A direction that has less moves slowly, and is left to the finish.
_RIDGE, _ROUNDING = 1e-10, 1e-13
_REACH = 1.5  # the typical change of a score over which the curvature of a logistic or a log link holds


def steering_for(
    question: Gauge, total: Gauged, family: Family, penalty: Penalty, pinned: tuple[int, ...], intercept: bool
) -> Steering:
    """Raises ArithmeticError or LinAlgError if the total gives no metric."""
    size, classes = len(question.point), penalty.intercepts
    gram = from_triangle(total.gram) / total.weight
    ridge = _ROUNDING * gram.diagonal()
    centre = question.centre
    if intercept:
        # The features' mean, with each row weighted by its curvature, is the best centre.
        sums = np.einsum("kjk->j", gram[:classes].reshape(classes, -1, classes))
        shift = sums[1:] / (sums[0] or 1.0)
        centre = apart(centre, -shift)
        gram = recentred(recentred(gram, -shift).T, -shift)
    norms = np.sqrt((1 + _RIDGE) * gram.diagonal().clip(0) + ridge)
    units = np.where(norms > 0, norms, 1.0)
    correlation = gram / units / units[:, None]
    np.fill_diagonal(correlation, 1.0)
    factor = np.linalg.cholesky(correlation).T * norms
    is_bounded = family.kink or family.is_quadratic
    steering = Steering(
        metric=Metric(centre, factor, penalty.on_coefficients(penalty.l2, size), pinned),
        metric_version=question.number,
        loss=max(total.loss / total.weight, 0.0) + penalty(question.point),
        width=WIDTH_SHARE * math.exp(total.log_residual / total.weight) if family.kink else 0.0,
        reach=0.0 if is_bounded else _REACH * math.sqrt(abs(total.mass / total.weight)),
        tuned=penalty.tuned,
    )
    numbers = np.concatenate((centre, factor, steering.loss, steering.width, steering.reach), axis=None)
    if not np.abs(numbers).max() < 1e200:
        raise OverflowError("the curvature is not finite")
    return steering


def damping_for(own: Gauged, share: float, geometry: Geometry) -> float:
    """What keeps a site's pull from overshooting, if it has more curvature than a metric of other sites."""
    root = geometry.whitening.root
    whitened: Floats = share / own.weight * (root.T @ from_triangle(own.gram) @ root)
    if not np.isfinite(whitened).all():
        return 0.0
    return 1 / float(np.linalg.eigvalsh(whitened).max(initial=1.0))
