"""Proximal Newton steps on the coefficients in use and the most promising others, as in skglm.

Their Gram matrix is a sum, so the quadratic programme is solved with no further exchange.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_INDICES, Floats, Integers
from daeron_node.model.active_set import ActiveSet
from daeron_node.model.geometry import Geometry
from daeron_node.model.penalty import soft_threshold
from daeron_node.programs.base import Program, ask
from daeron_node.programs.preconditioners import JITTER, Cholesky
from daeron_node.programs.problem import Problem
from daeron_node.questions.base import from_triangle
from daeron_node.questions.outline import Outline

LARGEST = 3200  # coordinates. Those in use may fill three quarters of it.
_LEAST_NEWCOMERS = 400
_NEAR = 0.2  # a coefficient at 0 whose gradient is within this share of the L1 penalty may be needed soon
_SMALL = 150  # a programme of this size needs no warm start
_ROUGH_STEPS = 150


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


class Programme(NamedTuple):
    """To minimise gradient.d + d.gram.d / 2 + costs.|anchor + d|, with anchor + d between the bounds."""

    gram: Floats
    diagonal: Floats  # the Gram matrix's, but never 0
    anchor: Floats
    gradient: Floats
    costs: Floats
    low: Floats
    high: Floats

    def roughly_solved(self) -> Floats:
        """A point. Accelerated proximal gradient steps find most zeros, for the cost of one factoring."""
        units = np.sqrt(self.diagonal)
        correlation = (self.gram / units).astype(np.float32)  # a product takes as long as reading it does
        correlation /= units[:, None].astype(np.float32)
        point = ahead = self.anchor
        at_point = at_ahead = self.gradient
        steepness = 1.0  # the most curvature that a step has met, in units of the diagonal
        momentum = 0
        for _ in range(_ROUGH_STEPS):
            lengths = 1 / (steepness * self.diagonal)
            goal = np.clip(
                soft_threshold(ahead - lengths * at_ahead, lengths * self.costs), self.low, self.high
            )
            step = (goal - ahead) * units
            if not (size := float(np.abs(step).max())) > 0:
                break
            change = size * (correlation @ (step / size).astype(np.float32)).astype(float)
            if step @ change > steepness * (step @ step):
                steepness *= 1.5
                continue
            at_goal = at_ahead + units * change
            momentum = 0 if step @ (units * (goal - point)) < 0 else momentum + 1
            share = momentum / (momentum + 3)
            ahead = goal + share * (goal - point)
            at_ahead = at_goal + share * (at_goal - at_point)
            point = goal
            at_point = at_goal
        return point

    def solved(self, start: Floats, summed: Floats | None) -> Floats:
        """A move. The coordinates that `summed` marks keep their sum."""

        def invert(free: Integers) -> Cholesky:
            block = self.gram.take(free, axis=0).take(free, axis=1)
            np.fill_diagonal(block, block.diagonal() + JITTER * self.diagonal[free])
            return Cholesky(block)

        bounds = self.low, self.high
        active_set = ActiveSet(self.gram.__matmul__, invert, np.sqrt(self.diagonal), bounds, start, summed)
        return active_set.solve(self.anchor, self.gradient, self.costs)


class WorkingSet:
    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem = problem
        self.limits = limits
        self.index = NO_INDICES  # the coordinates whose curvature is known
        self.gram = np.zeros((0, 0))  # with the L2 penalty
        self.is_exact = False  # the last move solved its programme

    def move(self, blank: Outline, geometry: Geometry, point: Floats, gradient: Floats) -> Program[Floats]:
        """`gradient` is with the L2 penalty, and `geometry` has the diagonal of the curvature."""
        wanted, is_growing = self._choose(geometry, point, gradient)
        yield from self._cover(blank, wanted)
        places = np.flatnonzero(np.isin(self.index, wanted))
        index, limits = self.index[places], self.limits
        gram = self.gram if len(places) == len(self.index) else self.gram.take(places, 0).take(places, 1)
        diagonal = np.maximum(gram.diagonal(), 1e-3 / np.maximum(geometry.inverse_diagonal[index], 1e-290))
        programme = Programme(
            gram,
            diagonal,
            point[index],
            gradient[index],
            limits.costs[index],
            limits.low[index],
            limits.high[index],
        )
        move = np.zeros(len(point))
        self.is_exact = True
        if self.problem.penalty.constraint.total is not None:
            move[index] = programme.solved(programme.anchor, (index >= self.problem.classes).astype(float))
        elif len(index) > _SMALL:
            rough = programme.roughly_solved()
            self.is_exact = not (is_growing and np.count_nonzero(rough) > _SMALL)
            move[index] = programme.solved(rough, None) if self.is_exact else rough - programme.anchor
        elif len(index):
            move[index] = programme.solved(programme.anchor, None)
        return move

    def _choose(self, geometry: Geometry, point: Floats, gradient: Floats) -> tuple[Integers, bool]:
        """With whether so many coefficients want to move that an exact solution would be wasted."""
        penalty, total = self.problem.penalty, self.problem.penalty.constraint.total
        if total is not None:  # the multiplier of the sum
            level = float(gradient[penalty.coefficients] @ point[penalty.coefficients]) / total
            gradient = gradient - penalty.on_coefficients(level, len(point))
        used = self.limits.in_use(point)
        pulls = self.limits.pulls(point, gradient)
        pulls[used] = -np.inf
        others = np.flatnonzero(pulls > -_NEAR * penalty.l1)
        promise = pulls[others] * np.sqrt(geometry.inverse_diagonal[others])
        count = min(max(3 * len(used), _LEAST_NEWCOMERS), LARGEST - len(used))
        needed = np.union1d(used, others[promise > 0])
        wanted = np.union1d(used, others[np.argsort(-promise)[:count]])
        if self.problem.family.is_quadratic and np.isin(needed, self.index).all():
            wanted = np.union1d(needed, np.intersect1d(wanted, self.index))  # which saves an exchange
        return wanted, len(needed) > len(used) + count and len(used) < LARGEST / 2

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
