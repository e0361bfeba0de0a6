"""Watches a method other than the default: the model is the best that the method has played.

Its gap is measured against the exact fit, which runs once beside the method and never steers it.
"""

import math
from collections.abc import Callable

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.model.penalty import Penalty
from daeron_node.programs.base import Interim, Iterate, Program, ask, steps
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.protocol.state import Incumbent
from daeron_node.questions.probe import Probe

_SHORTEST_WINDOW = 12  # rounds
_LONGEST_WINDOW = 1000


def watch(
    settings: Settings,
    schema: Schema,
    start: Floats | None,
    fit_exactly: Callable[[Floats | None], Program[Incumbent]],
) -> Program[Incumbent]:
    penalty = Penalty(settings, class_count(schema))
    origin = penalty.snap(np.zeros(dimension(schema)))
    points = [origin] if start is None else [origin, penalty.snap(start)]
    losses, weight = yield from _losses(penalty, points, is_start=True)
    first_loss = losses[0]
    best = Incumbent(points[-1], losses[-1]) if math.isfinite(losses[-1]) else Incumbent(origin, first_loss)
    if not math.isfinite(first_loss):
        raise DaeronError("the loss is not finite where the fit starts")
    exact: Incumbent | None = None
    age = 0  # in rounds
    last_round: int | None = None
    while not best.verdict:
        assert best.loss is not None
        yield Interim(best.best, best.loss, best.gap)
        window = min(max(_SHORTEST_WINDOW, age // 8), _LONGEST_WINDOW)
        iterate = yield from steps(window)
        age += window if last_round is None else max(iterate.round - last_round, window)
        last_round = iterate.round
        is_overdue = 0 < settings.max_rounds <= age

        points = [best.best, *_candidates(iterate, penalty)]
        losses, weight = yield from _losses(penalty, points)
        chosen = 1 if settings.average and math.isfinite(losses[1]) else int(np.argmin(losses))
        best = Incumbent(points[chosen], losses[chosen])
        if exact is None and (settings.aim or is_overdue):
            yield Interim(best.best, losses[chosen])
            exact = yield from _without_interims(fit_exactly(None))
        if exact is not None:
            best = _judged(best, exact, settings, first_loss, weight)
        if is_overdue and not best.verdict:
            best = best._replace(verdict="gave up")
    return best


def _losses(
    penalty: Penalty, points: list[Floats], is_start: bool = False
) -> Program[tuple[list[float], float]]:
    """With the penalty; and the rows' weight."""
    total = yield from ask(Probe(np.array(points), is_start))
    values, _ = total.means()
    return [float(value) + penalty(point) for value, point in zip(values, points, strict=True)], total.weight


def _candidates(iterate: Iterate, penalty: Penalty) -> list[Floats]:
    """The window's mean and the latest model. Under L1 the mean gets the zeros that it would blur."""
    mean = iterate.mean.copy()
    if penalty.l1:
        mean[penalty.coefficients] *= iterate.point[penalty.coefficients] != 0
    return [penalty.snap(np.nan_to_num(point).clip(-1e140, 1e140)) for point in (mean, iterate.point)]


def _without_interims(program: Program[Incumbent]) -> Program[Incumbent]:
    try:
        request = next(program)
        while True:
            try:
                reply = None if isinstance(request, Interim) else (yield request)
            except OverflowError as error:
                request = program.throw(error)
            else:
                request = program.send(reply)
    except StopIteration as end:
        result: Incumbent = end.value
        return result


def _judged(
    found: Incumbent, exact: Incumbent, settings: Settings, first_loss: float, weight: float
) -> Incumbent:
    assert found.loss is not None and exact.loss is not None
    excess = max(found.loss - exact.loss, 0.0)
    size = abs(exact.loss)
    rounding = 1e-10 * first_loss  # for a least loss of 0
    if settings.loss == "custom":  # a constant in it must not loosen the aim
        fall = first_loss - exact.loss
        size = min(size, fall)
        rounding = 1e-14 * abs(first_loss)
    gap = 0.0 if excess <= rounding else min(excess / max(abs(exact.loss), rounding, 1e-300), 1e100)
    if not settings.aim or exact.verdict == "gave up":
        return found._replace(gap=gap)
    if exact.verdict == "separable":
        has_every_row_right = found.loss * max(weight, 1.0) < 0.3 and settings.loss != "hinge"
        return found._replace(gap=gap, verdict="separable" if has_every_row_right or not gap else "")
    is_reached = excess <= max(settings.aim * size, rounding)
    return found._replace(gap=gap, verdict="converged" if is_reached else "")
