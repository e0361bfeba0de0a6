"""A primal-dual interior point method, for a penalised loss with a kink on many sparse rows.

Near the optimum a few rows have nearly all the curvature, and no preconditioner among the columns holds. So
Newton's equations are solved among the rows. There the heaviest columns, the head, are treated exactly, by
their Gram matrix. Each of the others is in few rows, and counts only on the diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.barrier import TO_BOUNDARY, Barrier
from daeron_node.model.factors import shifted
from daeron_node.programs.base import Interim, Program, ask
from daeron_node.programs.curvature import Frame
from daeron_node.programs.fit import Direction, Fit, Position
from daeron_node.programs.preconditioners import JITTER, Cholesky
from daeron_node.programs.problem import Problem
from daeron_node.programs.schedule import Schedule
from daeron_node.programs.wide import WideEnding, first_position, wide
from daeron_node.programs.wide_directions import diagonal_geometry, heaviest, is_sparse
from daeron_node.questions.base import from_triangle
from daeron_node.questions.interior import (
    SPEEDS,
    Advance,
    Advanced,
    Linearise,
    Linearised,
    Search,
    count_speeds,
)
from daeron_node.questions.outline import Outline

_MOST_STEPS = 120
_MOST_IDLE_STEPS = 20
_MOST_ITERATIONS = 150  # of conjugate gradients, in one step
_SLOW_ITERATIONS = 6  # after which a larger head costs less
_FIRST_HEAD, _LARGEST_HEAD = 1000, 3200
_STOPPED_SHARE = 0.003  # of the rows, which may stop short of a step while the gap is wide
_WIDE_GAP = 1e-3
_BOLDEST_SHRINK, _LEAST_SHRINK = 0.2, 0.6
_TOLERANCE = 1.0  # of the equations, as a share of the barrier's height
_ROUNDING = 1e-12


def suits_interior_point(problem: Problem) -> bool:
    family, penalty = problem.family, problem.penalty
    is_penalised = bool(penalty.l1 or penalty.l2) and not problem.settings.constraint
    return bool(family.kink) and not family.least_width and is_penalised and is_sparse(problem)


class Solution(NamedTuple):
    move: Floats  # of the model
    dual_change: Floats  # of the rows' gradient
    rows: Advanced
    iterations: int


class Columns:
    """The penalty, with its L1 part behind a barrier. Each coefficient there weighs as much as a row."""

    def __init__(self, problem: Problem, point: Floats, height: float) -> None:
        self.problem = problem
        self.share = 1 / problem.census.rows
        self.count = (problem.size - 1) * bool(problem.penalty.l1)
        self.barrier = Barrier.centred(
            point[1 : 1 + self.count], problem.penalty.l1 or 1.0, height * self.share
        )
        self.sizes = problem.typical_sizes()[1:] / (problem.spread or 1.0)

    def curvature(self) -> Floats:
        curvature = self.problem.penalty.on_coefficients(self.problem.penalty.l2, self.problem.size)
        curvature[1 : 1 + self.count] += 1 / self.barrier.softness
        return curvature

    def gradient(self, point: Floats, height: float) -> Floats:
        gradient = self.problem.penalty.with_ridge(np.zeros(len(point)), point)
        gradient[1 : 1 + self.count] += self.barrier.derivatives + self._change(point, height)
        return gradient

    def move_to(self, point: Floats, height: float) -> Barrier:
        return self.barrier.move(self._change(point, height), height * self.share)

    def with_exact_zeros(self, point: Floats) -> Floats:
        """At the optimum, either a coefficient is 0 or its derivative has no room left."""
        if not self.count:
            return point
        room = np.minimum(self.barrier.rise, self.barrier.fall) / self.problem.penalty.l1
        return np.where(np.append(True, np.abs(point[1:]) * self.sizes > 0.1 * room), point, 0.0)

    def _change(self, point: Floats, height: float) -> Floats:
        return self.barrier.excess(point[1 : 1 + self.count], height * self.share) / self.barrier.softness


def interior_point(problem: Problem, start: Floats | None, is_rough: bool = False) -> Program[Fit]:
    """As `wide`, which takes over if this proves nothing."""
    here = yield from first_position(problem, start, Schedule(problem, is_cold=True))
    weight, centre = problem.census.weight, here.asked.centre
    outline = yield from ask(Outline(weight, centre, 1, problem.fold, problem.size))
    standing = Direction(diagonal_geometry(problem, centre, outline.diagonal), np.zeros(problem.size), 0.0)
    ending = WideEnding(problem, is_rough)
    point = here.point
    height = problem.family.kink * max(math.exp(here.totals.log_residual), problem.spread / 2)
    columns = Columns(problem, point, height)
    diagonal = outline.diagonal
    head_size = min(_FIRST_HEAD, int(problem.census.cells**0.5 * 2))
    best_loss = here.totals.loss + problem.penalty(point)
    lengths = None
    rows_gradient = None
    while ending.steps < _MOST_STEPS and ending.idle_steps < _MOST_IDLE_STEPS:
        curvature = columns.curvature()
        head = np.setdiff1d(np.append(0, heaviest(problem, diagonal, curvature, head_size)), problem.pinned)
        softness = np.append(0.0, 1 / curvature[1:])
        softness[head] = 0.0
        gradient = columns.gradient(point, height)
        candidate = columns.with_exact_zeros(point)
        guess = -softness * (gradient + (here.totals.gradient if rows_gradient is None else rows_gradient))
        asked = Linearise(
            weight, centre, problem.fold, lengths, point, candidate, height, head, softness, guess
        )
        totals = yield from ask(asked)
        rows_gradient = totals.dual_gradients.sum(axis=0)
        diagonal = totals.diagonal

        found = here.totals._replace(loss=totals.loss, held_loss=totals.held_loss, gradient=rows_gradient)
        here = Position(here.asked._replace(point=candidate), found)
        ending.measure(here, standing)
        bound = min(_proven_gap(problem, candidate, totals), ending.loss)
        if verdict := ending.verdict(here, standing._replace(decrement=bound), bound):
            return Fit(ending.conclude(verdict, here, standing, bound), here, standing, Frame(centre))
        if not problem.fold and ending.loss <= best_loss:
            best_loss = ending.loss
            yield Interim(candidate, ending.loss, ending.relative(bound), problem.penalty.tuned)

        solution = yield from _solve(asked, totals, gradient + rows_gradient, curvature)
        move = shifted(solution.move, -centre)
        column_move = columns.move_to(point + move, height)
        # A row that stops short upsets the dual constraint. Only an L2 penalty forgives that.
        may_stop = bound > _WIDE_GAP * ending.loss and not problem.penalty.l1
        stopped = _STOPPED_SHARE * problem.census.rows * may_stop
        lengths = _lengths(problem, solution.rows, columns.barrier.speeds(column_move), stopped)
        if not min(lengths) > 0:
            break
        heights = solution.rows.heights + columns.barrier.heights(column_move, np.ones(columns.count))
        reached = np.array([1, lengths[0]]) @ heights @ [1, lengths[1]] / (1 + columns.count * columns.share)
        height = float(reached) * min(max(1 - min(lengths), _BOLDEST_SHRINK), _LEAST_SHRINK)
        point = point + lengths[0] * move
        columns.barrier = columns.barrier.after(column_move, *lengths)
        rows_gradient = rows_gradient + lengths[1] * solution.dual_change
        if solution.iterations > _SLOW_ITERATIONS:
            head_size = min(head_size * 2, _LARGEST_HEAD)
    return (yield from wide(problem, here.point, is_rough))


def _solve(asked: Linearise, totals: Linearised, gradient: Floats, curvature: Floats) -> Program[Solution]:
    """Conjugate gradients, with the head's equations as a constraint that every iterate keeps."""
    head, softness = asked.head, asked.softness
    gram = from_triangle(totals.gram)
    np.fill_diagonal(gram, gram.diagonal() * (1 + JITTER) + curvature[head])
    factor = Cholesky(gram)
    head_move = np.zeros(len(gradient))
    head_move[head] = -factor.solve(gradient[head] + totals.head_pull)
    dual_change = (yield from ask(Search(head_move, 0.0))).sums
    length = 1.0
    head_direction = np.zeros(len(gradient))
    last_squares = math.inf
    iterations = 0
    while True:
        move = head_move - softness * (gradient + dual_change)
        rows = yield from ask(Advance(length, move, len(head)))
        correction = np.zeros(len(gradient))
        correction[head] = -factor.solve(rows.head_pull)
        squares = rows.squares + float(correction[head] @ rows.head_pull)
        if rows.error < _TOLERANCE * asked.height or iterations == _MOST_ITERATIONS or not squares > 0:
            return Solution(move, dual_change, rows, iterations)
        momentum = squares / last_squares
        found = yield from ask(Search(correction, momentum))
        head_direction = correction + momentum * head_direction
        length = squares / (found.softness + float(softness @ found.sums**2 + curvature @ head_direction**2))
        head_move = head_move + length * head_direction
        dual_change = dual_change + length * found.sums
        last_squares = squares
        iterations += 1


def _lengths(
    problem: Problem, rows: Advanced, column_speeds: tuple[Floats, Floats], stopped: float
) -> tuple[float, float]:
    """Of the primal and the dual move. An L2 penalty ties the two together."""

    def longest(counts: Floats, speeds: Floats) -> float:
        as_fast = np.cumsum((counts + count_speeds(speeds))[::-1])[::-1]
        fastest = np.flatnonzero(as_fast > stopped).max(initial=0)
        return min(TO_BOUNDARY / float(np.append(SPEEDS, np.inf)[fastest]), 1.0)

    primal = longest(rows.primal_speeds, column_speeds[0])
    dual = longest(rows.dual_speeds, column_speeds[1])
    return (min(primal, dual),) * 2 if problem.penalty.l2 else (primal, dual)


def _proven_gap(problem: Problem, point: Floats, totals: Linearised) -> float:
    """An intercept needs derivatives that add up to 0. Those of the heavier sign shrink until they do."""
    shares = np.ones(2)
    if problem.settings.intercept:
        masses = np.abs(totals.dual_gradients[:, 0])
        shares = np.divide(masses.min(), masses, out=shares, where=masses > 0)
    gradient = shares @ totals.dual_gradients
    gradient[list(problem.pinned)] = 0.0
    rounding = _ROUNDING * (shares @ np.abs(totals.dual_gradients))
    gap = max(totals.loss - float(shares @ totals.dual_values), 0.0) + _ROUNDING * totals.loss
    return problem.penalty.duality_gap(point, gradient, rounding, totals.loss, gap)
