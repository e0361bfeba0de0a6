"""The default finish: damped proximal Newton steps on the totals of all sites, to a proven gap.

One exchange tests the last step, certifies it, and expands the loss at the point that it reached. A loss with
a kink is smoothed over a width that shrinks to nothing. An L1 penalty or a constraint makes each step a small
quadratic programme, which gives exact zeros.
"""

import math

from daeron_node.arrays import Floats
from daeron_node.model.geometry import Geometry
from daeron_node.programs.base import Interim, Program, ask
from daeron_node.programs.curvature import Curvature, Frame, factorise, plain_frame
from daeron_node.programs.ending import Ending
from daeron_node.programs.fit import Direction, Fit, Position
from daeron_node.programs.line_search import is_far_off, is_feasible, line_search
from daeron_node.programs.problem import Problem
from daeron_node.programs.proof import proven_gap
from daeron_node.programs.schedule import Schedule
from daeron_node.questions.expand import Expand
from daeron_node.questions.walk import ALL_ROWS, SAMPLED, SAMPLED_CURVATURE

_PATIENCE = 20  # steps without gain, after which a smooth fit from another model starts again from a constant


def newton(
    problem: Problem, start: Floats | None, is_rough: bool = False, earlier: Fit | None = None
) -> Program[Fit]:
    """`start` is a model of similar rows. `earlier` is the last fit of the same rows, under another penalty.

    With neither, it starts from a constant. Raises OverflowError if no loss is finite there.
    """
    is_cold = start is None and earlier is None
    ending = Ending(problem, is_rough)
    if earlier is not None and earlier.curvature is not None:
        here, frame, gram = earlier.position, earlier.curvature.frame, earlier.curvature.triangle
        schedule = Schedule(problem, is_cold, here.asked.smoothing.width)
    else:
        schedule = Schedule(problem, is_cold)
        point = problem.constant_model() if start is None else problem.penalty.snap(start)
        here, frame = yield from _first_position(problem, point, schedule)
        gram = here.totals.gram
    if not is_cold and is_far_off(problem, here):
        return (yield from newton(problem, None, is_rough))
    if here.totals.overflows:
        raise OverflowError("the loss of a constant model is not finite")

    coarse: Geometry | None = None
    while True:
        curvature = factorise(problem, frame, gram)
        direction = newton_direction(problem, here, curvature.geometry)
        ending.measure(here, direction)
        if schedule.is_coarse and curvature.is_resolved:
            coarse = curvature.geometry

        is_of_all_rows = here.asked.sampling != SAMPLED
        is_new = earlier is None or here is not earlier.position
        may_be_judged = is_of_all_rows and is_new and is_feasible(problem, here.point)
        bound = proven_gap(problem, here) if curvature.is_resolved else math.inf
        verdict = ending.verdict(here, direction, bound) if may_be_judged else ""
        if verdict:
            break
        if not is_cold and not problem.family.kink and ending.idle_steps > _PATIENCE:
            return (yield from newton(problem, None, is_rough))
        if is_feasible(problem, here.point) and not problem.fold:
            gap = ending.relative(ending.estimated_gap(here, direction))
            yield Interim(here.point, ending.loss, gap, problem.penalty.tuned)

        schedule.advance(here, direction, ending)
        is_sampled = schedule.sampling == SAMPLED_CURVATURE
        certify = is_of_all_rows and ending.is_worth_certifying(here, direction, is_sampled)
        renews = not _may_keep(problem, curvature, here, is_rough and schedule.steps == 1)
        frame = curvature.next_frame if renews else frame
        ahead = _question(problem, here.point, frame, schedule)._replace(curvature=renews)
        there = yield from line_search(
            problem, here, direction, ahead, schedule, certify, allowed_rise=ending.noise_in_loss
        )
        if there is None:
            if not is_cold or problem.census.large_sites:
                return (yield from newton(problem.without_samples(), None, is_rough))
            verdict = "gave up"
            break
        here = there
        gram = here.totals.gram if renews else gram

    incumbent = ending.conclude(verdict, here, direction, bound)
    redundant = _redundant(problem, curvature.geometry, coarse)
    return Fit(incumbent._replace(redundant=redundant), here, direction, curvature.next_frame, curvature)


def _first_position(problem: Problem, point: Floats, schedule: Schedule) -> Program[tuple[Position, Frame]]:
    """With the frame of its Gram matrix.

    A step by a curvature that is not resolved would move redundant columns by rounding, and without a penalty
    nothing would bring them back. So such a curvature is asked for again first.
    """
    frame = plain_frame(problem, problem.first_centre())
    question = _question(problem, point, frame, schedule)
    totals = yield from ask(question)
    if problem.penalty.absent and not totals.overflows:
        curvature = factorise(problem, frame, totals.gram)
        if not curvature.is_resolved:
            frame = curvature.next_frame
            question = _question(problem, point, frame, schedule)
            totals = yield from ask(question)
    return Position(question, totals), frame


def newton_direction(problem: Problem, here: Position, geometry: Geometry) -> Direction:
    """Minimises the quadratic model of the loss plus the penalty, within the constraint set."""
    penalty = problem.penalty
    move = geometry.move(here.point, penalty.with_ridge(here.totals.gradient, here.point), 1.0)
    curved = geometry.length(move) ** 2 / 2
    # The geometry has the L2 penalty's curvature, and so has the penalty's own change.
    counted_twice = penalty.l2 * float(move[penalty.coefficients] @ move[penalty.coefficients]) / 2
    change = float(here.totals.gradient @ move) + curved + penalty.change(here.point, move) - counted_twice
    return Direction(geometry, move, max(-change, curved))


def _question(problem: Problem, point: Floats, frame: Frame, schedule: Schedule) -> Expand:
    return Expand(
        point,
        problem.census.weight,
        frame.centre,
        schedule.smoothing,
        axes=frame.axes,
        sampling=schedule.sampling,
        fold=problem.fold,
        levels=frame.by_level,
    )


def _may_keep(problem: Problem, curvature: Curvature, here: Position, is_first_rough_step: bool) -> bool:
    """Whether this curvature will do at the next point. Along a path of penalties, one step is mostly all."""
    if problem.family.is_quadratic:
        return curvature.is_sharp and here.asked.sampling == ALL_ROWS
    return is_first_rough_step and here.asked.curvature and curvature.is_sharp and not problem.family.kink


def _redundant(problem: Problem, last: Geometry, coarse: Geometry | None) -> tuple[int, ...]:
    """The coordinates that take part in a combination of columns that is zero in every row.

    At a narrow width, a few rows have nearly all the curvature. So a coarse curvature must agree.
    """
    if problem.penalty.l1 or problem.penalty.l2:
        return ()
    found = {at for at in last.dependent() if at >= problem.classes}
    if found and coarse is not None and problem.family.kink:
        found &= set(coarse.dependent())
    return tuple(sorted(found))
