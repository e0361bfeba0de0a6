"""Makes a site's summary from its rows."""

import copy

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.model.families.base import Derivatives, Family, Smoothing
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import LARGEST_LOSS
from daeron_node.node.rows import SiteRows
from daeron_node.problem.factors import triangular
from daeron_node.protocol.schema import merge, positions
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.summaries import Expansion, Quadratic, Summary, SummaryRequest
from daeron_node.sums.sites import label_codes

# Less converges in fewer visits, but 0.1 diverged for an outer quantile.
_DAMPING = 0.35
_WINSORISED_AT = 10  # spreads from the median, so that a missing-value code can't spoil the start
_BLOCK_ROWS = 4096


def summarise(rows: SiteRows, request: SummaryRequest, last: Summary | None, intercept: bool) -> Summary:
    """`last` is an earlier summary of the same rows, whose moments still hold."""
    own, job = rows.schema, request.schema
    assert isinstance(rows.objective, LinearObjective)
    try:
        whole = merge(job or own, own)
    except InputError:
        whole = own  # the coordinator will refuse it, and say why
    signs = label_codes(own, whole)
    site = _twin(rows.objective, dimension(own), signs)
    moments = last.moments if last and np.array_equal(last.signs, signs) else _moments(site, intercept)
    expansion = None
    if whole == job and len(request.point):
        index = np.append(0, positions(own, whole) + 1)
        expansion = _expansion(site, request.point[index], request.basis[index], request.width)
    return Summary(request.number, site.rows, site.weight, own, signs, moments, expansion)


def _twin(objective: LinearObjective, size: int, signs: Floats) -> LinearObjective:
    """On the same rows, in the site's own features. The original is at work in a group."""
    twin = copy.copy(objective)
    twin.all, twin.held = copy.copy(objective.all), None
    twin.place(np.arange(size - 1), size, signs)
    return twin


def _spread(family: Family, target: Floats) -> float:
    deviations = np.abs(target - np.median(target))
    return (
        1.0 if family.classifies else float(np.median(deviations[deviations > 0]) if deviations.any() else 0)
    )


def _moments(site: LinearObjective, intercept: bool) -> Quadratic:
    """About a constant model. For a loss with a kink, they are of the squared error."""
    family, rows, point = site.family, site.all, np.zeros(site.size)
    target = rows.target
    if family.kink and (reach := _WINSORISED_AT * _spread(family, target)):
        target = target.clip(np.median(target) - reach, np.median(target) + reach)
    if intercept and (family.kink or not family.classifies):
        mean = float(target.mean())
        point[0] = mean if family.kink else family.start(mean, site.rows)
        point[0] -= 0.0 if rows.offset is None else float(np.median(rows.offset))
    scores = site.scores(rows, point)
    if family.kink:
        found = Derivatives((scores - target) ** 2 / 2, scores - target, np.ones(site.rows))
    else:
        found = family.derivatives(scores, target, Smoothing(0.0, _DAMPING))
    if (moments := _quadratic(site, point, found)) is None:
        raise DaeronError("the loss is no longer a finite number, so this node has stopped")
    return moments


def _expansion(site: LinearObjective, point: Floats, basis: Floats, width: float) -> Expansion | None:
    family, rows = site.family, site.all
    scores = site.scores(rows, point)
    residual = float(np.median(np.abs(scores - rows.target))) if family.kink else 0.0
    smoothing = Smoothing(width or max(0.1 * residual, family.least_width) or 1.0, _DAMPING)
    found = family.derivatives(scores, rows.target, smoothing)
    if (near := _quadratic(site, point, found)) is None:
        return None
    bias = float(family.duality(scores, rows.target, found.first)[1] @ rows.shares) if family.kink else 0.0
    return Expansion(near, basis, width, bias, residual)


def _quadratic(site: LinearObjective, point: Floats, found: Derivatives) -> Quadratic | None:
    rows = site.all
    loss, gradient = float(found.losses @ rows.shares), rows.gradient(found.first)
    if not (loss < LARGEST_LOSS and np.abs(gradient).max() < LARGEST_LOSS):
        return None
    roots = np.sqrt(found.second * rows.shares)
    factor = triangular(
        lambda: (block for _, block in rows.blocks(roots, NO_VECTOR, _BLOCK_ROWS)), site.rows, site.size
    )
    return Quadratic(point, loss, gradient, site.centre, factor)
