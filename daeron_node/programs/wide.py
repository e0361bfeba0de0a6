"""The finish of a job whose Hessian is too large to send: quasi-Newton steps, and the same proof."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Interim, Program, ask
from daeron_node.programs.curvature import Frame
from daeron_node.programs.ending import Ending
from daeron_node.programs.fit import Direction, Fit, Position
from daeron_node.programs.line_search import is_far_off, line_search
from daeron_node.programs.problem import Problem
from daeron_node.programs.proof import proven_gap
from daeron_node.programs.schedule import Schedule
from daeron_node.programs.wide_directions import Directions, is_sparse
from daeron_node.questions.expand import Expand

_SMOOTH_GAP, _KINKED_GAP = 1e-6, 1e-4
_ATTEMPT = 30  # steps in which an unproven fit must fail to improve
_UNDERRATING = 300  # of what is left to gain near a kink, by L-BFGS
_STEPS_BETWEEN_PROOFS = 4
_SMALL_MEAN = 0.01  # its square, as a share of the column's mean square


class WideEnding(Ending):
    most_idle_steps = 2000

    def wanted_gap(self, rows: float) -> float:
        if self.is_rough:
            return super().wanted_gap(rows) / 30  # its estimates of the gap are too low
        if self.problem.settings.tol:
            return super().wanted_gap(rows)
        return (_KINKED_GAP if self.problem.family.kink else _SMOOTH_GAP) * self.size


class Attempts:
    """Ends a fit that has no dual bound, when two attempts in a row gain nothing. The second is afresh."""

    def __init__(self, directions: Directions) -> None:
        penalty = directions.problem.penalty
        lower, upper, total, radius = penalty.constraint
        is_bounded = total is not None or radius is not None or upper - lower < math.inf
        self.are_needed = not (penalty.l1 or penalty.l2 or is_bounded)
        self.directions = directions
        self.first_loss = math.inf
        self.failures = 0

    def have_failed(self, ending: Ending, gap: float) -> bool:
        if not self.are_needed or ending.steps % _ATTEMPT:
            return False
        has_gained = max(self.first_loss - ending.loss, gap) >= ending.aim
        self.failures = 0 if has_gained else self.failures + 1
        self.first_loss = ending.loss
        if self.failures == 1:
            self.directions.start_afresh()
        return self.failures == 2


def wide(problem: Problem, start: Floats | None, is_rough: bool = False) -> Program[Fit]:
    """`start` is a model of similar rows, if there is one. Raises OverflowError if no loss is finite."""
    schedule = Schedule(problem, start is None)
    ending = WideEnding(problem, is_rough)
    here = yield from first_position(problem, start, schedule)
    ahead, centre = here.asked, here.asked.centre
    directions = Directions(problem, centre)
    attempts = Attempts(directions)
    direction = yield from directions.find(here)
    bound = math.inf
    next_proof = 0
    while True:
        ending.measure(here, direction)
        gap = ending.estimated_gap(here, direction)
        verdict = ending.verdict(here, direction, bound)
        if not verdict and attempts.have_failed(ending, gap):
            verdict = "converged"
        if verdict:
            break
        if not problem.fold:
            yield Interim(here.point, ending.loss, ending.relative(gap), problem.penalty.tuned)

        if directions.is_newtons:
            certify = ending.is_worth_certifying(here, direction, False) or problem.family.is_quadratic
            schedule.advance(here, direction, ending)
        else:
            forecast = _forecast_bound(problem, here) if problem.family.kink or gap < ending.aim else math.inf
            certify = forecast < 0.8 * ending.aim and ending.steps >= next_proof and not is_rough
            if certify:
                direction = yield from directions.balance(here)
                next_proof = ending.steps + _STEPS_BETWEEN_PROOFS
            else:
                schedule.advance(here, _cautious(problem, here, direction, forecast), ending)
        there = yield from line_search(
            problem, here, direction, ahead, schedule, certify and not is_rough, ending.noise_in_loss
        )
        if there is None:
            if start is not None:
                return (yield from wide(problem, None, is_rough))
            verdict = "gave up"
            break
        here = there
        bound = proven_gap(problem, here)
        is_proven = bound < min(ending.aim, here.totals.loss) and not here.totals.runaways
        direction = direction._replace(decrement=0.0) if is_proven else (yield from directions.find(here))
    return Fit(ending.conclude(verdict, here, direction, bound), here, direction, Frame(centre))


def first_position(problem: Problem, start: Floats | None, schedule: Schedule) -> Program[Position]:
    """At `start`, or at a constant model if there is none or it is far off."""
    point = _feasible(problem, problem.constant_model() if start is None else start)
    asked = Expand(
        point, problem.census.weight, _centre(problem), schedule.smoothing, False, fold=problem.fold
    )
    here = Position(asked, (yield from ask(asked)))
    if start is not None and is_far_off(problem, here):
        return (yield from first_position(problem, None, schedule))
    if here.totals.overflows:
        raise OverflowError("the loss of a constant model is not finite")
    return here


def _centre(problem: Problem) -> Floats:
    """A sparse column with a small mean is left as it is, so that the centre is mostly zeros on the wire."""
    centre = problem.first_centre()
    if not (len(centre) and is_sparse(problem)):
        return centre
    squares = problem.census.tamed_feature_squares / problem.census.rows
    return np.where(centre**2 > _SMALL_MEAN * squares, centre, 0.0)


def _feasible(problem: Problem, point: Floats) -> Floats:
    """A start on a simplex is a vertex, so that few coefficients are in use."""
    penalty = problem.penalty
    if penalty.constraint.total is not None and not (point[penalty.coefficients] > 0).any():
        point = np.append(point[: problem.classes], np.eye(1, problem.size - problem.classes))
    return penalty.snap(point)


def _forecast_bound(problem: Problem, here: Position) -> float:
    """What the rows' derivatives would prove, once the intercepts are balanced."""
    totals = here.totals
    gradient = totals.gradient.copy()
    gradient[[*range(problem.classes), *problem.pinned]] = 0.0
    return problem.penalty.duality_gap(
        here.point, gradient, 1e-12 * np.abs(gradient), totals.loss, totals.bias
    )


def _cautious(problem: Problem, here: Position, direction: Direction, forecast: float) -> Direction:
    """For the schedule. Whatever L-BFGS leaves undone is slow to mend at a narrower width."""
    if not problem.family.kink:
        return direction
    undone = forecast - here.totals.bias if problem.penalty.smooth and forecast < math.inf else 0.0
    return direction._replace(decrement=max(_UNDERRATING * direction.decrement, undone))
