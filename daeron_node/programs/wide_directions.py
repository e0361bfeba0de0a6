"""The steps of a wide job, on as much curvature as pays.

That is the whole of it for few rows, a sketch for many dense rows, and for sparse rows the diagonal and a
block of the heaviest columns. L-BFGS learns the rest. An L1 penalty or bounds get Newton steps on a working
set, or OWL-QN's if that would be too large.
"""

from collections import deque

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.factors import shifted
from daeron_node.model.geometry import Geometry
from daeron_node.model.lbfgs import Pair, correction, inverse_times
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import soft_threshold
from daeron_node.programs import working_set
from daeron_node.programs.base import Program, ask
from daeron_node.programs.fit import Direction, Position
from daeron_node.programs.preconditioners import Preconditioner, intercept_move
from daeron_node.programs.problem import Problem
from daeron_node.programs.working_set import Limits, WorkingSet
from daeron_node.questions.outline import Outline

_MEMORY_CELLS = 2**22
_SKETCH_CELLS = 2**22
_SPARE_PROBES = 4
_WIDEST_WHOLE = 1024
_NARROWEST_SKETCH, _WIDEST_SKETCH = 16, 512
_WIDEST_BLOCK = 1000
_NEGLIGIBLE = 100  # times the curvature of the loss, in the penalty
_STEPS_BEFORE_SKETCH, _STEPS_BEFORE_BLOCK = 8, 3  # which cost about as much, and may be enough
_KINK_RENEWAL = 8  # steps; other curvature settles, and is renewed ever more rarely
_MOST_CLASSES = 8  # for a working set, which takes a product for each pair of them


def is_sparse(problem: Problem) -> bool:
    return problem.census.cells < 0.1 * problem.census.rows * (problem.size // problem.classes)


def sketch_rank(problem: Problem) -> int:
    """0 for no sketch. Above the number of rows, it holds the whole curvature."""
    if problem.classes > 1:
        return 0
    affordable = _SKETCH_CELLS // problem.size
    whole = min(int(problem.census.rows), problem.size) + _SPARE_PROBES
    if whole <= min(affordable, _WIDEST_WHOLE):
        return whole
    rank = min(affordable, _WIDEST_SKETCH, whole // 4)
    return 0 if is_sparse(problem) or rank < _NARROWEST_SKETCH else rank


def heaviest(problem: Problem, diagonal: Floats, ridge: Floats, count: int) -> Integers:
    """The coefficients that are in most rows, and that those rows hold most firmly beside the penalty."""
    rows_in_use = problem.census.tamed_feature_squares / np.maximum(problem.typical_sizes()[1:] ** 2, 1e-300)
    weakness = ridge[1:] / np.maximum(diagonal[1:], 1e-300) + 1 / np.clip(
        rows_in_use, 1.0, problem.census.rows
    )
    found = np.argsort(weakness)[:count]
    return np.sort(1 + found[weakness[found] < _NEGLIGIBLE])


def diagonal_geometry(problem: Problem, centre: Floats, diagonal: Floats) -> Geometry:
    """`diagonal` is of the loss alone."""
    squares = diagonal.clip(0) + problem.penalty.on_coefficients(problem.penalty.l2, problem.size)
    return Geometry(Metric(centre, np.zeros((0, problem.size)), squares, problem.pinned), problem.penalty)


class Directions:
    geometry: Geometry  # of the diagonal
    preconditioner: Preconditioner

    def __init__(self, problem: Problem, centre: Floats) -> None:
        self.problem = problem
        self.blank = Outline(problem.census.weight, centre, problem.classes, problem.fold)
        self.limits = Limits(problem)
        self.working_set = WorkingSet(problem, self.limits)
        self.rank = sketch_rank(problem) if problem.penalty.smooth else 0
        self.is_whole = self.rank > min(problem.census.rows, problem.size)
        self.pairs: deque[Pair] = deque(maxlen=min(max(_MEMORY_CELLS // problem.size, 6), 60))
        self.last: tuple[Position, Floats] | None = None  # and the gradient there, with the L2 penalty
        self.steps = 0
        self.renewal: float = 0  # the step at which the curvature is next asked for
        self.is_newtons = False  # the last direction is of the true curvature, so its forecasts hold

    def start_afresh(self) -> None:
        self.pairs.clear()
        self.renewal = self.steps

    def find(self, here: Position) -> Program[Direction]:
        problem, penalty, point = self.problem, self.problem.penalty, here.point
        gradient = penalty.with_ridge(here.totals.gradient, point)
        self._learn(here, gradient)
        uses_working_set = self._suits_working_set(point)
        is_renewed = self.steps >= self.renewal and not (uses_working_set and self.steps)
        if is_renewed:
            yield from self._renew()
        self.steps += 1
        self.is_newtons = self.is_whole and (is_renewed or problem.family.is_quadratic)
        if uses_working_set:
            move = yield from self.working_set.move(self.blank, self.geometry, point, gradient)
            self.is_newtons = self.working_set.is_exact
        elif penalty.smooth:
            move = -inverse_times(gradient, () if self.is_newtons else self.pairs, self.preconditioner.solve)
        else:
            move = self._orthant_move(point, gradient)
        gain = self._gain(point, gradient, move)
        if not (gain > 0 or self.is_newtons):
            scale = correction(self.pairs, self.geometry.solve)
            move = self.geometry.move(point, scale * gradient, scale)
            gain = self._gain(point, gradient, move)
        return Direction(self.geometry, move, max(gain, 0.0) / 2)

    def balance(self, here: Position) -> Program[Direction]:
        """A Newton step of the intercepts alone. The derivatives that it forecasts are a dual point."""
        masses = np.array([[here.totals.mass]])
        if self.problem.classes > 1:
            masses = (yield from ask(self.blank)).masses
        move = np.zeros(self.problem.size)
        move[: len(masses)] = intercept_move(self.problem, masses, here.totals.gradient)
        self.last = None
        return Direction(self.geometry, move, max(-float(here.totals.gradient @ move), 0.0) / 2)

    def _learn(self, here: Position, gradient: Floats) -> None:
        if self.last is not None:
            before, old_gradient = self.last
            if before.asked.smoothing.width == here.asked.smoothing.width:
                pair = Pair.of(shifted(here.point - before.point, self.blank.centre), gradient - old_gradient)
                if pair.curvature > 0:
                    self.pairs.append(pair)
                else:  # the move was lost in rounding, as when the pairs are of a far narrower smoothing
                    self.pairs.clear()
        self.last = here, gradient

    def _suits_working_set(self, point: Floats) -> bool:
        penalty = self.problem.penalty
        if penalty.smooth or penalty.constraint.radius is not None or self.problem.classes > _MOST_CLASSES:
            return False
        return len(self.limits.in_use(point)) < 0.75 * working_set.LARGEST

    def _renew(self) -> Program[None]:
        problem, family = self.problem, self.problem.family
        asked = self.blank._replace(size=problem.size)
        richer_from = 0 if self.is_whole else _STEPS_BEFORE_SKETCH if self.rank else _STEPS_BEFORE_BLOCK
        is_rich = self.steps >= richer_from
        if is_rich and self.rank:
            asked = asked._replace(rank=self.rank, scales=self._probe_scales())
        elif is_rich and problem.penalty.smooth and problem.classes == 1:
            count = min(_WIDEST_BLOCK, int(problem.census.cells**0.5))
            ridge = np.full(problem.size, problem.penalty.l2)
            asked = asked._replace(new=heaviest(problem, self.geometry.diagonal - ridge, ridge, count))
        parts = yield from ask(asked)
        self.geometry = diagonal_geometry(problem, asked.centre, parts.diagonal)
        self.preconditioner = Preconditioner(problem, asked, parts)
        if not is_rich:
            self.renewal = richer_from
        elif family.is_quadratic:
            self.renewal = np.inf
        elif self.is_whole:
            self.pairs.clear()
            self.renewal = self.steps + (1 if family.kink else 1 + self.rank // 300)
        else:
            self.renewal = self.steps + _KINK_RENEWAL if family.kink else 3 * self.steps

    def _probe_scales(self) -> Floats:
        """So that no column is lost in the rounding of a far larger one."""
        sizes = self.problem.typical_sizes()[1:]
        return np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def _gain(self, point: Floats, gradient: Floats, move: Floats) -> float:
        """To first order."""
        cost = self.limits.costs @ (np.abs(point + move) - np.abs(point)) if self.problem.penalty.l1 else 0.0
        return -float(gradient @ move + cost)

    def _orthant_move(self, point: Floats, gradient: Floats) -> Floats:
        """OWL-QN's: L-BFGS on the free coordinates, none of which may cross 0 or a bound."""
        limits, constraint = self.limits, self.problem.penalty.constraint
        move = np.zeros(len(point))
        if constraint.total is not None or constraint.radius is not None or not self.pairs:
            return move
        free = np.union1d(limits.in_use(point), np.flatnonzero(limits.pulls(point, gradient) > 0))
        x, costs = point[free], limits.costs[free]
        steepest = np.where(
            x == 0, soft_threshold(gradient[free], costs), gradient[free] + costs * np.sign(x)
        )
        pairs = [Pair.of(pair.move.take(free), pair.change.take(free)) for pair in self.pairs]
        useful = [pair for pair in pairs if pair.curvature > 0]
        goal = x - inverse_times(steepest, useful, self.geometry.inverse_diagonal[free].__mul__)
        orthant = np.where(x == 0, -steepest, x)
        goal[(goal * orthant <= 0) & (costs > 0)] = 0.0
        move[free] = np.clip(goal, limits.low[free], limits.high[free]) - x
        return move
