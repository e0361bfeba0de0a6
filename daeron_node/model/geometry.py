"""From a sum of subgradients to a model: the projection of dual averaging, in a metric.

A Newton step is the same projection of one gradient, in the metric of the Hessian.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats, Integers
from daeron_node.model.active_set import ActiveSet, Inverse
from daeron_node.model.factors import RESOLUTION, Whitening, recentred, shifted, whiten
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import Penalty, soft_threshold


def euclidean(size: int, intercept: bool) -> Metric:
    return Metric(NO_VECTOR, np.zeros((0, size)), np.ones(size), () if intercept else (0,))


class Geometry:
    """`point(a, z, w)` minimises z.x + w * l1 * |coefficients|_1 + |x - a|_H^2 / 2 over the allowed set.

    All other methods take moves and gradients for features less the metric's centre.
    """

    def __init__(self, metric: Metric, penalty: Penalty) -> None:
        self.centre, self.factor, self.diagonal = metric.centre, metric.factor, metric.diagonal
        self.penalty, self.resolution = penalty, metric.resolution or RESOLUTION
        self.size, self.dense = len(self.diagonal), bool(len(self.factor))
        self.movable = np.ones(self.size, dtype=bool)
        self.movable[list(metric.pinned)] = False
        self.squares: Floats = np.einsum("ij,ij->j", self.factor, self.factor) + self.diagonal
        self.active_set: ActiveSet | None = None
        self.multiplier = 0.0  # the ball's, where its last search ended

    @cached_property
    def norms(self) -> Floats:
        """The columns' sizes before centring, which is what their rounding is a share of."""
        if not len(self.centre):
            return np.sqrt(self.squares)
        heads = np.sqrt(self.squares[: self.penalty.intercepts])
        offsets = np.outer(np.append(0.0, self.centre), heads).ravel()
        return np.asarray(np.hypot(np.sqrt(self.squares), offsets))

    @cached_property
    def whitening(self) -> Whitening:
        return self._whiten_all(0.0)

    @property
    def null(self) -> Floats:
        return self.whitening.null

    @property
    def rank(self) -> int:
        return int(self.whitening.root.shape[1])

    @cached_property
    def inverse_diagonal(self) -> Floats:
        usable = self.movable & (self.diagonal > (self.resolution * self.norms) ** 2)
        if not self.penalty.smooth and usable.any():  # a penalty also moves what the loss doesn't hold
            return self.movable / np.where(usable, self.diagonal, 1e-6 * self.diagonal[usable].min())
        return usable / np.where(usable, self.diagonal, 1.0)

    def point(self, anchor: Floats, dual: Floats, weight: float) -> Floats:
        return self.after(anchor, self.move(anchor, recentred(dual, -self.centre), weight))

    def after(self, anchor: Floats, move: Floats) -> Floats:
        return self.penalty.snap(anchor + shifted(move, -self.centre))

    def move(self, anchor: Floats, gradient: Floats, weight: float) -> Floats:
        if self.penalty.smooth:
            return -self.solve(gradient)
        lower, upper, total, radius = self.penalty.constraint
        if radius is not None:
            return self._onto_ball(anchor, gradient, radius)
        costs = self.penalty.on_coefficients(weight * self.penalty.l1, self.size)
        if self.dense:
            self.active_set = self.active_set or self._make_active_set(anchor)
            self.active_set.x[: self.penalty.intercepts] = anchor[: self.penalty.intercepts]
            return self.active_set.solve(anchor, gradient, costs)
        goal, rest = anchor - self.solve(gradient), self.penalty.coefficients
        if total is None:
            goal[rest] = np.clip(soft_threshold(goal, costs * self.inverse_diagonal)[rest], lower, upper)
        else:
            goal[rest] = _onto_simplex(goal[rest], self.inverse_diagonal[rest], total)
        return goal - anchor

    def solve(self, gradient: Floats) -> Floats:
        return self.whitening.solve(gradient) if self.dense else gradient * self.inverse_diagonal

    def solver(self, multiplier: float) -> Callable[[Floats], Floats]:
        """As `solve`, with this much more curvature on each coefficient."""
        if self.dense:
            return self._whiten_all(multiplier).solve
        give = self.inverse_diagonal
        return partial(np.multiply, give / (1 + self.penalty.on_coefficients(multiplier, self.size) * give))

    def spreads(self) -> Floats:
        """The roots of the inverse's diagonal, in the user's own features."""
        if not self.dense:
            return shifted(np.sqrt(self.inverse_diagonal), np.abs(self.centre))
        return np.asarray(np.linalg.norm(self.uncentred(self.whitening.root), axis=1))

    def times(self, move: Floats) -> Floats:
        return (self.factor @ move) @ self.factor + self.diagonal * move

    def length(self, move: Floats) -> float:
        scores = self.factor @ move
        return math.sqrt(scores @ scores + self.diagonal @ (move * move))

    def whitened(self, gradient: Floats) -> Floats:
        """A vector whose length is that of `gradient` in the inverse metric."""
        return gradient @ self.whitening.root if self.dense else gradient * np.sqrt(self.inverse_diagonal)

    def uncentred(self, moves: Floats) -> Floats:
        """Columns of moves, in the user's own features."""
        if not len(self.centre):
            return moves
        shaped = moves.reshape(len(self.centre) + 1, self.penalty.intercepts * moves.shape[1])
        return np.vstack((shaped[0] - self.centre @ shaped[1:], shaped[1:])).reshape(moves.shape)

    def dependent(self) -> list[int]:
        """The coordinates that take part in a combination of columns that is zero in every row."""
        parts = np.abs(self.uncentred(self.null)) * np.where(self.norms > 0, self.norms, 1.0)[:, None]
        return list((parts > 1e-9 * parts.max(axis=0, initial=0.0)).any(axis=1).nonzero()[0].tolist())

    def _whiten(self, index: Integers, ridge: Floats | float = 0.0, row: Floats | None = None) -> Whitening:
        factor = self.factor if row is None else np.vstack((self.factor, row))
        norms = self.norms if row is None else np.hypot(self.norms, row)
        return whiten(factor[:, index], (self.diagonal + ridge)[index], norms[index], self.resolution)

    def _whiten_all(self, multiplier: float) -> Whitening:
        index = self.movable.nonzero()[0]
        found = self._whiten(index, self.penalty.on_coefficients(multiplier, self.size))
        return found if len(index) == self.size else found.placed(self.movable)

    def _inverse_on(self, index: Integers, row: Floats | None) -> Inverse:
        return self._whiten(index, row=row)

    def _make_active_set(self, anchor: Floats) -> ActiveSet:
        penalty, (lower, upper, total, _) = self.penalty, self.penalty.constraint
        low = np.where(self.movable, penalty.on_coefficients(lower, self.size, -np.inf), anchor)
        high = np.where(self.movable, penalty.on_coefficients(upper, self.size, np.inf), anchor)
        weights, row, start = None, None, penalty.snap(anchor).copy()
        if total is not None:
            weights = penalty.on_coefficients(1.0, self.size)
            # No move changes the sum, so this row changes no solution. It holds null directions to it.
            held = np.sqrt(self.squares[penalty.coefficients])
            row = weights * (held[held > 0].min() if held.any() else 1.0)
            if not anchor[penalty.coefficients].any():
                start[penalty.coefficients] = total * (np.arange(len(held)) == held.argmin())
        return ActiveSet(
            self.times, partial(self._inverse_on, row=row), np.sqrt(self.squares), (low, high),
            start, weights,
        )  # fmt: skip

    def _onto_ball(self, anchor: Floats, gradient: Floats, radius: float) -> Floats:
        """Moré and Sorensen's search for the multiplier: Newton on 1 / length, nearly linear in it."""
        inside = self.penalty.on_coefficients(1.0, self.size)
        for _ in range(60):
            solve = self.solver(self.multiplier) if self.multiplier else self.solve
            move: Floats = -solve(gradient + self.multiplier * inside * anchor)
            x = inside * (anchor + move)
            length = float(x @ x) ** 0.5
            if abs(length / radius - 1) < 1e-14 or (length < radius and not self.multiplier):
                break
            change = (length / radius - 1) * length**2 / (float(x @ solve(x)) or 1e-300)
            if abs(change) < 1e-14 * self.multiplier:
                break
            self.multiplier = max(self.multiplier + change, 0.0)
        return move


def _onto_simplex(goal: Floats, give: Floats, total: float) -> Floats:
    """The nearest point in the metric whose inverse is diag(give)."""
    heights = goal / give
    heights -= heights.max()
    order = np.argsort(-heights)
    levels = (np.cumsum((heights * give)[order]) - total) / np.cumsum(give[order])
    return np.asarray(np.maximum(heights - levels.max(), 0) * give)
