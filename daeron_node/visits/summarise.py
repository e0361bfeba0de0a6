"""A site's side of a visit: its summary, from its rows."""

import copy

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.model.factors import RESOLUTION, cholesky, recentred
from daeron_node.model.families.base import Smoothing
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import LARGEST_LOSS
from daeron_node.model.splits import are_frequencies
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.summaries import (
    Certificate,
    Expansion,
    Gram,
    Line,
    Measured,
    Quadratic,
    Summary,
    SummaryRequest,
    Trial,
)
from daeron_node.questions.base import to_triangle
from daeron_node.questions.typical import winsorised
from daeron_node.sums.sites import label_codes

_PLAIN_PIVOT = 1e-3  # in the factor of a correlation matrix; under it, the rows are whitened
_MOST_FRAMES = 3
_BISECTIONS = 50
_WINSORISINGS = 3
_NARROWING = 0.8  # of the width, over which the gradient's change is measured


def summarise(rows: LinearObjective, own: Schema, request: SummaryRequest, last: Summary | None) -> Summary:
    """`last` is an earlier summary of the same rows, whose moments still hold."""
    job = request.schema
    try:
        whole = merge(job or own, own)
    except InputError:
        whole = own  # the coordinator will refuse it, and say why
    signs = label_codes(own, whole)
    site = _twin(rows, dimension(own), signs)
    with np.errstate(all="ignore"):
        moments = last.moments if last and np.array_equal(last.signs, signs) else _moments(site)
        is_fractional = site.weights is not None and not are_frequencies(site.weights)
        summary = Summary(request.number, site.rows, site.weight, own, signs, moments, None, is_fractional)
        if whole != job or not len(request.point):
            return summary
        index = np.append(0, positions(own, whole) + 1)
        point, line = request.point[index], request.line
        if line is not None:
            point = _search(site, line._replace(start=line.start[index]), point, request.width)
        expansion = _expand(site, point, request.basis[index], request.width)
        trial = request.trial
        certificates = (_certify(site, trial),) if trial and len(trial.point) == site.size else ()
        return summary._replace(expansion=expansion, certificates=certificates)


def _twin(objective: LinearObjective, size: int, signs: Floats) -> LinearObjective:
    """On the same rows, in the site's own features. The original is at work in a group."""
    twin = copy.copy(objective)
    twin.all = copy.copy(objective.all)
    twin.place(np.arange(size - 1), size, signs)
    return twin


def _is_ordinary(*values: Floats | float) -> bool:
    return all(bool((np.abs(each) < LARGEST_LOSS).all()) for each in values)


def _gram(site: LinearObjective, weights: Floats) -> Gram:
    """Raises OverflowError."""
    rows = site.all
    sums = rows.gradient(weights if weights.any() else np.ones(len(rows)))
    centre = sums[1:] / (sums[0] or 1.0) + (site.centre if len(site.centre) else 0.0)
    matrix = site.gram(rows.gram, weights, centre)
    if not _is_ordinary(matrix, centre):
        raise OverflowError
    ridge = RESOLUTION / 4 * np.sqrt(matrix.diagonal() + matrix[0, 0] * np.append(0.0, centre) ** 2)
    upper, pivot = cholesky(matrix + np.diag(ridge**2))
    upper += np.diag(1.0 * ~upper.any(axis=0))
    frame = None
    for _ in range(_MOST_FRAMES):
        if pivot > _PLAIN_PIVOT:
            break
        frame = upper
        axes = np.asarray(np.linalg.inv(frame).T, dtype=float)
        matrix = site.gram(rows.gram, weights, centre, axes)
        refinement, pivot = cholesky(matrix + (axes * ridge) @ (axes * ridge).T)
        upper = (refinement + np.diag(1.0 * ~refinement.any(axis=0))) @ frame
    return Gram(centre, to_triangle(matrix), frame)


def _quadratic(
    site: LinearObjective, point: Floats, losses: Floats, first: Floats, second: Floats
) -> Quadratic:
    curvature = _gram(site, second)
    gradient = site.to_centre(site.all.gradient(first), curvature.centre)
    loss = float(losses @ site.all.shares)
    if not _is_ordinary(loss, gradient):
        raise OverflowError
    return Quadratic(point, max(loss, 0.0), gradient, curvature)


def _moments(site: LinearObjective) -> Quadratic:
    """Each row's loss is expanded about a score that suits that row, as glm programs start."""
    rows, family = site.all, site.family
    offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
    if family.kink:
        own_scores = rows.target if family.classifies else _tamed(rows.target)
        losses, first, second = np.zeros(len(rows)), np.zeros(len(rows)), np.ones(len(rows))
    else:
        own_scores = _own_scores(site)
        losses, first, second = family.derivatives(own_scores, rows.target, Smoothing())
    point = np.zeros(site.size)
    point[0] = (own_scores - offset) @ rows.shares
    moves = point[0] + offset - own_scores
    try:
        return _quadratic(
            site, point, losses + moves * (first + second * moves / 2), first + second * moves, second
        )
    except OverflowError:
        raise DaeronError("the sums of this site's rows are too large for floating point") from None


def _tamed(target: Floats) -> Floats:
    """Several wild codes among few rows inflate the typical deviation, so it is found again without them."""
    values = target[:, None]
    for _ in range(_WINSORISINGS):
        values = winsorised(values)[0]
    return values[:, 0]


def _own_scores(site: LinearObjective) -> Floats:
    family, target = site.family, site.all.target
    if family.classifies:
        return np.zeros(len(target))
    if family.is_quadratic:
        return target
    values, places = np.unique(target, return_inverse=True)
    return np.array([family.start(value, 1.0) for value in values.tolist()])[places]


def _search(site: LinearObjective, line: Line, end: Floats, width: float) -> Floats:
    """A quadratic can't foresee an exponential, a kink, or a row that was fitted well and now is not."""
    rows, family = site.all, site.family
    scores = site.scores(rows, line.start)
    moves = site.scores(rows, end) - scores
    change = float(family.changes(scores, moves, rows.target, width) @ rows.shares)
    if change + line.derivative + line.curvature / 2 <= 0:
        return end
    short, long = 0.0, 1.0
    for _ in range(_BISECTIONS):
        length = (short + long) / 2
        first = family.derivatives(scores + length * moves, rows.target, Smoothing(width)).first
        own = float((first * moves) @ rows.shares)
        is_falling = own + line.derivative + length * line.curvature < 0
        short, long = (length, long) if is_falling else (short, length)
    return line.start + short * (end - line.start)


def _expand(site: LinearObjective, point: Floats, basis: Floats, width: float) -> Expansion | None:
    """None where the loss overflows."""
    rows, family = site.all, site.family
    scores = site.scores(rows, point)
    found = family.derivatives(scores, rows.target, Smoothing(width))
    safe = family.derivatives(scores, rows.target, Smoothing(width, damping=1.0)).second
    if not family.kink:
        safe = np.maximum(safe, family.information(scores, rows.target, 0.0, False).second)
    try:
        quadratic = _quadratic(site, point, *found)
        safe_gram = quadratic.curvature if np.array_equal(safe, found.second) else _gram(site, safe)
    except OverflowError:
        return None
    if not family.kink:
        return Expansion(quadratic, safe_gram, basis, width, 0.0, np.zeros(site.size))
    bias = float(family.duality(scores, rows.target, found.first)[1] @ rows.shares)
    widening = np.zeros(site.size)
    if _NARROWING * width > family.least_width:
        narrower = family.derivatives(scores, rows.target, Smoothing(_NARROWING * width)).first
        rates = (found.first - narrower) / ((1 - _NARROWING) * width)
        widening = site.to_centre(rows.gradient(rates), quadratic.curvature.centre)
    return Expansion(quadratic, safe_gram, basis, width, max(bias, 0.0), widening)


def _certify(site: LinearObjective, trial: Trial) -> Certificate:
    """The derivatives that the claim's move forecasts from the old expansion are a dual point."""
    rows, family = site.all, site.family
    base = family.derivatives(site.scores(rows, trial.point), rows.target, Smoothing(trial.width))
    moves = rows.times(site.from_centre(trial.move, trial.centre))
    scores = [site.scores(rows, model) for model in trial.models]
    dual, gaps = family.duality(scores[0], rows.target, base.first + family.forecast(base.second, moves))
    found = Certificate(
        trial.claim,
        losses=np.array([max(family.at(each, rows.target)[0] @ rows.shares, 0.0) for each in scores]),
        dual_gap=max(float(gaps @ rows.shares), 0.0),
        centre=trial.centre,
        dual_gradient=site.to_centre(rows.gradient(dual), trial.centre),
        dual_magnitude=recentred(rows.magnitude(dual), np.abs(site.offset_from(trial.centre))),
    )
    try:
        if _is_ordinary(found.losses, found.dual_gap, found.dual_gradient, found.dual_magnitude):
            return found._replace(measured=_measure(site, scores[0], trial) if trial.errors else None)
    except OverflowError:
        pass
    return Certificate(trial.claim, np.zeros(0))


def _measure(site: LinearObjective, scores: Floats, trial: Trial) -> Measured:
    rows = site.all
    found = site.family.information(scores, rows.target, 0.0, trial.sandwich)
    squares = found.first**2
    pearson = float(site.family.pearson(found) @ rows.shares)
    if not _is_ordinary(pearson):
        raise OverflowError
    # A row with three times the sampling weight has nine times the variance.
    scatter = _gram(site, squares * (rows.shares if trial.sampling else 1.0)) if trial.sandwich else None
    saturated = float(site.family.saturated(rows.target) @ rows.shares)
    return Measured(_gram(site, found.second), scatter, pearson, saturated)
