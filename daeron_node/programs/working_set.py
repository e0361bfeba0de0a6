"""Proximal Newton steps on the coefficients in use and the most promising others, as in skglm.

Their Gram matrix is a sum, so the quadratic programme is solved with no further exchange.
"""

import numpy as np

from daeron_node.arrays import NO_INDICES, Floats, Integers
from daeron_node.problem.active_set import ActiveSet
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.penalty import soft_threshold
from daeron_node.programs.base import Program, ask
from daeron_node.programs.preconditioners import JITTER, Cholesky
from daeron_node.programs.problem import Problem
from daeron_node.questions.base import from_triangle
from daeron_node.questions.outline import Outline

LARGEST = 3200  # coordinates. Those in use may fill three quarters of it.
_LEAST_NEWCOMERS = 200
_NEAR = 0.2  # a coefficient at 0 whose gradient is within this share of the L1 penalty may be needed soon
_SMALL = 200  # a programme of this size needs no warm start


class Limits:
    """What the L1 penalty and the bounds are for each coordinate."""

    def __init__(self, problem: Problem) -> None:
        penalty, size = problem.penalty, problem.size
        self.penalty = penalty
        self.costs = penalty.on_coefficients(penalty.l1, size)
        self.low = penalty.on_coefficients(penalty.constraint.lower, size, -np.inf)
        self.high = penalty.on_coefficients(penalty.constraint.upper, size, np.inf)
        self.low[list(problem.pinned)] = self.high[list(problem.pinned)] = 0.0

    def in_use(self, point: Floats) -> Integers:
        """The coordinates that rest neither on a bound nor on the penalty's kink."""
        return np.flatnonzero((point > self.low) & (point < self.high) & ((point != 0) | (self.costs == 0)))

    def pulls(self, point: Floats, gradient: Floats, index: Integers | slice = slice(None)) -> Floats:
        """What a move of each coordinate, in its better direction, would gain at first for each unit."""
        x, gradient, costs = point[index], gradient[index], self.costs[index]
        rise = np.where(x < self.high[index], -gradient - np.where(x >= 0, costs, -costs), -np.inf)
        fall = np.where(x > self.low[index], gradient - np.where(x <= 0, costs, -costs), -np.inf)
        return np.maximum(rise, fall)


class WorkingSet:
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem = problem
        self.limits = limits
        self.index = NO_INDICES
        self.gram = np.zeros((0, 0))  # with the L2 penalty

    def move(self, blank: Outline, geometry: Geometry, point: Floats, gradient: Floats) -> Program[Floats]:
        """`gradient` is with the L2 penalty, and `geometry` has the diagonal of the curvature."""
        wanted = self._choose(geometry, point, gradient)
        yield from self._cover(blank, wanted)
        move = np.zeros(len(point))
        if len(self.index):
            move[self.index] = self._solve(geometry, point[self.index], gradient[self.index])
        return move

    def _choose(self, geometry: Geometry, point: Floats, gradient: Floats) -> Integers:
        penalty, total = self.problem.penalty, self.problem.penalty.constraint.total
        if total is not None:  # the multiplier of the sum
            level = float(gradient[penalty.coefficients] @ point[penalty.coefficients]) / total
            gradient = gradient - penalty.on_coefficients(level, len(point))
        used = self.limits.in_use(point)
        pulls = self.limits.pulls(point, gradient)
        pulls[used] = -np.inf
        others = np.flatnonzero(pulls > -_NEAR * penalty.l1)
        promise = pulls[others] * np.sqrt(geometry.inverse_diagonal[others])
        count = min(max(2 * len(used), _LEAST_NEWCOMERS), LARGEST - len(used))
        wanted = np.union1d(used, others[np.argsort(-promise)[:count]])
        # A quadratic's Gram matrix stays true, so it grows only when something is gained by that.
        needed = np.union1d(used, others[promise > 0])
        is_covered = self.problem.family.is_quadratic and np.isin(needed, self.index).all()
        return self.index if is_covered else wanted

    def _cover(self, blank: Outline, wanted: Integers) -> Program[None]:
        """Asks for as much of the curvature among these coordinates as it doesn't know."""
        is_kept = np.full(len(self.index), self.problem.family.is_quadratic)
        new = np.setdiff1d(wanted, self.index[is_kept])
        if is_kept.sum() + len(new) > LARGEST:
            is_kept &= np.isin(self.index, wanted)
        if not len(new):
            return
        known = self.index[is_kept]
        parts = yield from ask(blank._replace(new=new, known=known))
        ridge = np.diag(self.problem.penalty.l2 * (new >= self.problem.classes))
        kept = self.gram if is_kept.all() else self.gram[np.ix_(is_kept, is_kept)]
        among_new = from_triangle(parts.among_new) + ridge
        self.gram = np.block([[kept, parts.new_by_known.T], [parts.new_by_known, among_new]])
        self.index = np.append(known, new)

    def _solve(self, geometry: Geometry, anchor: Floats, gradient: Floats) -> Floats:
        index, gram, limits = self.index, self.gram, self.limits
        is_coefficient = index >= self.problem.classes
        diagonal = np.maximum(gram.diagonal(), 1e-3 / np.maximum(geometry.inverse_diagonal[index], 1e-290))
        ridge = np.where(is_coefficient | (gram.diagonal() <= 0), JITTER * diagonal, 0.0)

        def invert(free: Integers) -> Cholesky:
            block = gram.take(free, axis=0).take(free, axis=1)
            np.fill_diagonal(block, block.diagonal() + ridge[free])
            return Cholesky(block)

        has_total = self.problem.penalty.constraint.total is not None
        start = anchor if has_total or len(index) < _SMALL else self._warm_start(anchor, gradient, diagonal)
        programme = ActiveSet(
            gram.__matmul__,
            invert,
            np.sqrt(diagonal),
            (limits.low[index], limits.high[index]),
            start,
            is_coefficient.astype(float) if has_total else None,
        )
        return programme.solve(anchor, gradient, limits.costs[index])

    def _warm_start(self, anchor: Floats, gradient: Floats, diagonal: Floats) -> Floats:
        """Accelerated proximal gradient steps find most of the zeros, for the cost of a few factorings."""
        index, limits = self.index, self.limits
        costs, low, high = limits.costs[index], limits.low[index], limits.high[index]
        point = ahead = anchor
        at_point = at_ahead = gradient
        steepness = 1.0  # the most curvature that a step has met, in units of the diagonal
        momentum = 0
        for _ in range(len(index) // 10):
            lengths = 1 / (steepness * diagonal)
            goal = np.clip(soft_threshold(ahead - lengths * at_ahead, lengths * costs), low, high)
            at_goal = gradient + self.gram @ (goal - anchor)
            step = goal - ahead
            if not step.any():
                break
            if step @ (at_goal - at_ahead) > step @ (step / lengths):
                steepness *= 1.5
                continue
            momentum = 0 if step @ (diagonal * (goal - point)) < 0 else momentum + 1
            share = momentum / (momentum + 3)
            ahead = goal + share * (goal - point)
            at_ahead = at_goal + share * (at_goal - at_point)
            point = goal
            at_point = at_goal
        return point
