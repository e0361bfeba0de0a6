"""The curvature of a job with one long text column, whose levels are eliminated by a Schur complement.

A row is its level's mean plus a deviation from it. So the curvature is that of the means, each with its
level's mass, plus that of the deviations. The Schur complement is then a sum of squares, in which nothing
cancels, and a Newton step costs the levels times the square of the other columns.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.factors import Whitening, whiten
from daeron_node.model.geometry import Geometry
from daeron_node.model.lbfgs import Solve
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import Penalty

_VANISHED = 1e-280
_LEAST_MASS = 1e-26  # as a share of all, for a level without rows that a penalty must still move


class LevelFactor(NamedTuple):
    """The head is the intercept and the other features. The last mass and mean are of rows with no level."""

    levels: Integers  # coordinates
    head: Integers
    masses: Floats
    means: Floats  # of the head
    within: Floats  # a factor of the Gram matrix of the deviations from those, with the L2 penalty


class Elimination(NamedTuple):
    """The inverse of the curvature among the `free` coordinates."""

    free: Integers
    factor: LevelFactor
    inverse_masses: Floats  # with the ridge; 0 for a level that is not among them
    head: Whitening  # of the Schur complement, on all of the head

    @property
    def pulls(self) -> Floats:
        """How far each level gives way when its mean score moves."""
        return self.inverse_masses * self.factor.masses[:-1]

    @property
    def null(self) -> Floats:
        return self.with_levels(self.head.null)[self.free]

    def solve(self, gradient: Floats) -> Floats:
        levels, head, means = self.factor.levels, self.factor.head, self.factor.means
        whole = np.zeros(len(levels) + len(head))
        whole[self.free] = gradient
        reduced = whole[head] - (self.pulls * whole[levels]) @ means[:-1]
        move = self.with_levels(self.head.solve(reduced)[:, None])[:, 0]
        move[levels] += self.inverse_masses * whole[levels]
        return move[self.free]

    def with_levels(self, head_moves: Floats) -> Floats:
        """Columns of moves of the head, as moves of a model whose levels make up for them."""
        factor = self.factor
        moves = np.empty((len(factor.levels) + len(factor.head), head_moves.shape[1]))
        moves[factor.head] = head_moves
        moves[factor.levels] = -self.pulls[:, None] * (factor.means[:-1] @ head_moves)
        return moves


class LevelGeometry(Geometry):
    """Of the loss and the L2 penalty together. It takes any constraint but a simplex."""

    def __init__(
        self, factor: LevelFactor, centre: Floats, pinned: tuple[int, ...], penalty: Penalty
    ) -> None:
        size = len(factor.levels) + len(factor.head)
        self.by_level = factor
        self.ridge = np.zeros(size)
        self.ridge[factor.levels] = penalty.l2
        squares = self.ridge.copy()
        squares[factor.levels] += factor.masses[:-1]
        squares[factor.head] += factor.masses @ factor.means**2 + (factor.within**2).sum(axis=0)
        super().__init__(Metric(centre, np.zeros((0, size)), squares, pinned), penalty)
        self.dense = True

    @cached_property
    def inverse(self) -> Elimination:
        return self._invert(self.movable.nonzero()[0])

    @property
    def null(self) -> Floats:
        return self.inverse.with_levels(self.inverse.head.null)

    @property
    def rank(self) -> int:
        return int(self.inverse.head.root.shape[1] + np.count_nonzero(self.inverse.inverse_masses))

    def times(self, move: Floats) -> Floats:
        factor = self.by_level
        weighted = factor.masses * self._mean_scores(move)
        product = self.ridge * move
        product[factor.levels] += weighted[:-1]
        product[factor.head] += weighted @ factor.means + (factor.within @ move[factor.head]) @ factor.within
        return product

    def length(self, move: Floats) -> float:
        factor = self.by_level
        within = factor.within @ move[factor.head]
        between = factor.masses @ self._mean_scores(move) ** 2
        return math.sqrt(between + within @ within + self.ridge @ move**2)

    def solve(self, gradient: Floats) -> Floats:
        return self._solve_with(self.inverse, gradient)

    def solver(self, multiplier: float) -> Solve:
        ridge = self.penalty.on_coefficients(multiplier, self.size)
        return partial(self._solve_with, self._invert(self.movable.nonzero()[0], ridge))

    def dependent(self) -> list[int]:
        levels = self.by_level.levels
        is_empty = self.movable[levels] & (self.inverse.inverse_masses == 0)
        return sorted({*super().dependent(), *levels[is_empty].tolist()})

    def spreads(self) -> Floats:
        variances = (self._root() ** 2).sum(axis=1)
        variances[self.by_level.levels] += self.inverse.inverse_masses
        return np.asarray(np.sqrt(variances))

    def sandwich_spreads(self, scatter: LevelFactor) -> Floats:
        """`scatter` is of the outer products of the rows' gradients."""
        factor, inverse, root = self.by_level, self.inverse, self._root()
        pulls = np.append(inverse.pulls, 0.0)[:, None]
        roots = np.sqrt(scatter.masses)
        between = (roots[:, None] * (scatter.means - pulls * factor.means)) @ inverse.head.root
        within = scatter.within @ inverse.head.root
        variances = np.einsum("ij,ij->i", root @ (between.T @ between + within.T @ within), root)
        # A level's own rows move it directly, as well as through the head.
        through_head = np.einsum("ij,ij->i", root[factor.levels], between[:-1])
        directly = roots[:-1] * inverse.inverse_masses
        variances[factor.levels] += directly * (directly + 2 * through_head)
        return np.asarray(np.sqrt(variances.clip(0)))

    def _root(self) -> Floats:
        return self.uncentred(self.inverse.with_levels(self.inverse.head.root))

    def _mean_scores(self, move: Floats) -> Floats:
        factor = self.by_level
        return np.asarray(factor.means @ move[factor.head] + np.append(move[factor.levels], 0.0))

    def _solve_with(self, inverse: Elimination, gradient: Floats) -> Floats:
        move = np.zeros(self.size)
        move[inverse.free] = inverse.solve(gradient[inverse.free])
        return move

    def _inverse_on(self, index: Integers, row: Floats | None) -> Elimination:
        return self._invert(index)

    def _invert(self, index: Integers, more_ridge: Floats | float = 0.0) -> Elimination:
        levels, head, masses, means, within = self.by_level
        is_free = np.zeros(self.size, dtype=bool)
        is_free[index] = True
        ridge = self.ridge + more_ridge
        if not self.penalty.smooth:
            ridge[levels] += _LEAST_MASS * masses.sum() * (masses[:-1] <= _VANISHED)
        whole = masses[:-1] + ridge[levels]
        moves = is_free[levels] & (whole > _VANISHED)
        inverse_masses = moves / np.where(moves, whole, 1.0)
        kept = masses * np.append(np.where(moves, ridge[levels] * inverse_masses, 1.0), 1.0)
        stacked = np.vstack((within, np.sqrt(kept[kept > 0, None]) * means[kept > 0]))
        columns = is_free[head]
        found = whiten(stacked[:, columns], ridge[head[columns]], self.norms[head[columns]])
        return Elimination(index, self.by_level, inverse_masses, found.placed(columns))
