"""Weighted moments of the features: measuring them, pooling them, and making a metric of them."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.state import Metric, Moments

_CHUNK_CELLS = 2**16
# A column whose deviation is under this share of its mean is constant but for rounding.
_CONSTANT = 1e-12


def measure(features: Floats, fitted: Floats, weights: Floats | None, dense: bool) -> Moments:
    """Moments of the columns [fitted, features], taken in chunks so that the rows are never copied whole."""
    rows, size = len(features), features.shape[1] + 1
    mass = rows if weights is None else float(weights.sum())
    covariance = np.zeros((size if dense else 1, size))
    if mass < 1e-200:
        return Moments(0.0, np.zeros(size), covariance)
    shares = np.full(rows, 1 / rows) if weights is None else weights / mass
    mean = np.append(shares @ fitted, shares @ features)
    roots, leftover = np.sqrt(shares), np.zeros(size)
    stride = max(_CHUNK_CELLS // size, 256 if dense else 1)
    for start in range(0, rows, stride):
        part = slice(start, start + stride)
        chunk = np.column_stack((fitted[part], features[part]))
        chunk -= mean
        chunk *= roots[part, None]
        leftover += roots[part] @ chunk
        covariance += chunk.T @ chunk if dense else np.einsum("ij,ij->j", chunk, chunk)
    # The first mean carries the rounding of a long sum, which would make a constant column vary.
    covariance -= np.outer(leftover, leftover) if dense else leftover**2
    _floor_variances(covariance)
    return Moments(mass / rows, mean + leftover, covariance)


def _floor_variances(covariance: Floats) -> None:
    if len(covariance) > 1:
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    else:
        np.maximum(covariance, 0, out=covariance)


def pool(first: Moments, second: Moments, share: float) -> Moments:
    """The moments of both sets of rows, of which the second holds `share`."""
    weight = (1 - share) * first.weight + share * second.weight
    if not weight:
        return first
    part = share * second.weight / weight
    apart = second.mean - first.mean
    between = np.outer(apart, apart) if len(first.covariance) > 1 else apart * apart
    covariance = (1 - part) * first.covariance + part * second.covariance + part * (1 - part) * between
    return Moments(weight, first.mean + part * apart, covariance)


def variances(moments: Moments) -> Floats:
    return moments.covariance.diagonal() if len(moments.covariance) > 1 else moments.covariance[0]


def to_metric(moments: Moments, factor: float, l2: float, intercept: bool) -> Metric:
    """The Hessian of a loss whose rows curve by `factor` times their weight, with the L2 penalty's."""
    weight = max(factor * moments.weight, 1e-250)
    mean = moments.mean[1:]
    varies = variances(moments)[1:] > (_CONSTANT * mean) ** 2
    if len(moments.covariance) > 1:
        matrix = moments.covariance[1:, 1:] * np.outer(varies, varies)
        matrix = weight * (matrix if intercept else matrix + np.outer(mean, mean)) + l2 * np.eye(len(mean))
    else:
        matrix = moments.covariance[:, 1:] * varies
        matrix = weight * (matrix if intercept else matrix + mean * mean) + l2
    return Metric(weight, mean, matrix) if intercept else Metric(0.0, np.zeros_like(mean), matrix)


def pull_of_fitted(moments: Moments, model: Floats) -> Floats:
    """The gradient at `model` of half the weighted squared distance between scores and fitted values."""
    offset = model[0] + moments.mean[1:] @ model[1:] - moments.mean[0]
    spread = moments.covariance[1:, 1:] @ model[1:] - moments.covariance[1:, 0]
    pull: Floats = np.append(offset, spread + offset * moments.mean[1:])
    return moments.weight * pull
