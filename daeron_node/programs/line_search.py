"""Takes a step, and shortens it until the loss falls. Each exchange tests several lengths."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program, ask
from daeron_node.programs.fit import Direction, Position
from daeron_node.programs.problem import Problem
from daeron_node.programs.schedule import Schedule
from daeron_node.questions.expand import Expand, Step

_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.02)
_MOST_FAILURES = 60
_SURE = 1e-4  # a step that is forecast to gain under this share of the loss is seldom too long


def line_search(
    problem: Problem,
    here: Position,
    direction: Direction,
    ahead: Expand,
    schedule: Schedule,
    certify: bool,
    allowed_rise: float,
) -> Program[Position | None]:
    """The first point along the direction that is no worse, or None. `ahead` says what to ask for there."""
    geometry, loss = direction.geometry, here.totals.loss + problem.penalty(here.point)
    is_short = problem.census.large_sites > 0 and direction.decrement < _SURE * loss
    is_sure = is_short or not (problem.family.kink or schedule.has_retreated)
    lengths = _LENGTHS[:1] if is_sure else _LENGTHS
    step = Step(False, geometry.centre, direction.move, lengths, here.asked.smoothing.width, certify)
    # A rise says nothing on the way into the constraint set, or from a sample to all rows.
    leaves_sample = schedule.has_left_sample(here.asked)
    is_comparable = is_feasible(problem, here.point) and not leaves_sample
    for _ in range(_MOST_FAILURES):
        point = geometry.after(here.point, step.lengths[0] * direction.move)
        asked = ahead._replace(
            point=point, step=step, smoothing=schedule.smoothing, sampling=schedule.sampling
        )
        totals = yield from ask(asked)
        if leaves_sample and is_far_off(problem, Position(asked, totals)):
            break  # the sample missed a row that explodes, here and on most of the way back
        rises = totals.changes + problem.penalty.changes(here.point, direction.move, step.lengths)
        if not totals.overflows and (rises[0] <= allowed_rise or not is_comparable):
            return Position(asked, totals)
        useful = _useful_share(step, rises)
        schedule.retreat(step.width, useful or _LENGTHS[-1])
        # No loss is negative. Far from the optimum, next to no curvature can forecast a gain of 1e60.
        reach = 1.0 if problem.family.kink else min(loss / (direction.decrement or 1.0), 1.0)
        length = min(step.lengths[0] * (useful or _LENGTHS[-1] / 4), reach)
        if length <= 1e-30 * reach:
            break
        step = step._replace(is_retry=True, lengths=tuple(length * it for it in _LENGTHS), certify=False)
    return None


def is_far_off(problem: Problem, here: Position) -> bool:
    ordinary = problem.family.ordinary_loss(problem.mean_target, problem.classes)
    return here.totals.overflows > 0 or here.totals.loss > ordinary


def is_feasible(problem: Problem, point: Floats) -> bool:
    snapped = problem.penalty.snap(point)
    return snapped is point or bool(np.allclose(snapped, point, 1e-9, 0))


def _useful_share(step: Step, rises: Floats) -> float:
    """The best of the shorter lengths, as a share of the one that failed. 0 if none gains."""
    if len(rises) == 1:
        return _LENGTHS[1]
    if rises[1:].min() >= 0:
        return 0.0
    return step.lengths[1 + int(rises[1:].argmin())] / step.lengths[0]
