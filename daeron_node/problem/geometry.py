"""From a sum of subgradients to a model: the projection of dual averaging, in a metric."""

from collections.abc import Callable

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.problem.active_set import ActiveSet, on_simplex
from daeron_node.problem.constraints import FREE, Constraint
from daeron_node.protocol.state import Metric

# Eigenvalues below this share of the largest are rounding: duplicated columns, or a full set of levels.
_NULL = 1e-13
# A penalty or a constraint does move the model along such directions, so there they get a little curvature.
_RIDGE = 1e-9

Projection = Callable[[Floats, Floats, float], Floats]


def euclidean(size: int, intercept: bool) -> Metric:
    return Metric(float(intercept), np.zeros(size - 1), np.ones((1, size - 1)))


class Geometry:
    """`point(a, z, w)` minimises z.x + w * l1 * |coefficients|_1 + |x - a|_H^2 / 2 over the allowed set."""

    def __init__(self, metric: Metric, l1: float, constraint: Constraint) -> None:
        self.level, self.centre, self.matrix = metric
        self.l1, self.constraint = l1, constraint
        self.free = not l1 and constraint == FREE
        self.dense = len(self.matrix) > 1
        self.give = 1 / self.level if self.level else 0.0
        diagonal = self.matrix.diagonal() if self.dense else self.matrix.ravel()
        varies = diagonal > 0
        stand_in = 1e-6 * float(diagonal[varies].min()) if varies.any() else 1.0
        self.diagonal = np.where(varies, diagonal, stand_in)
        self.scale = np.sqrt(self.diagonal)
        self.root = (varies if self.free else 1.0) / self.scale  # P = root @ root.T, on the coefficients
        if self.dense:
            self._factor()
        self.project = self._projection() if not self.free and len(diagonal) else None
        self.whole_root = self._whole_root() if self.free and self.dense else None

    def _factor(self) -> None:
        correlation = np.clip(self.matrix / np.outer(self.scale, self.scale), -1, 1)
        np.fill_diagonal(correlation, 1.0)
        values, vectors = np.linalg.eigh(correlation)
        if self.free:
            keep = values > _NULL * values[-1]
            values, vectors = values[keep], vectors[:, keep]
        else:
            values = np.maximum(values, _RIDGE)
            self.correlation = (vectors * values) @ vectors.T
        self.root = self.root[:, None] * vectors / np.sqrt(values)

    def _whole_root(self) -> Floats:
        whole = np.zeros((len(self.root) + 1, self.root.shape[1] + 1))
        whole[0, 0] = self.give**0.5
        whole[0, 1:] = -self.centre @ self.root
        whole[1:, 1:] = self.root
        return whole

    def point(self, anchor: Floats, dual: Floats, weight: float) -> Floats:
        if self.whole_root is not None:
            move: Floats = self.whole_root.dot(dual.dot(self.whole_root))
            return anchor - move
        pull = dual[1:] - self.centre * dual[0]
        model = np.empty_like(anchor)
        if self.project is None:
            model[1:] = anchor[1:] - self.root * self.root * pull
        else:
            model[1:] = self.project(anchor[1:], pull, weight * self.l1)
        model[0] = anchor[0] - self.give * dual[0] - self.centre @ (model[1:] - anchor[1:])
        return model

    def penalty(self, model: Floats) -> float:
        return self.l1 * float(np.abs(model[1:]).sum()) if self.l1 else 0.0

    def whiten(self, slope: Floats) -> Floats:
        """A vector whose length is that of `slope` in the inverse metric."""
        pull = slope[1:] - self.centre * slope[0]
        return np.append(pull @ self.root if self.dense else pull * self.root, slope[0] * self.give**0.5)

    def times(self, move: Floats) -> Floats:
        """H times `move`."""
        if self.dense and self.free:
            spread = self.matrix @ move[1:]
        elif self.dense:
            spread = self.scale * (self.correlation @ (self.scale * move[1:]))
        else:
            spread = self.diagonal * move[1:]
        shift = self.level * (move[0] + self.centre @ move[1:])
        return np.append(shift, spread + shift * self.centre)

    def length(self, move: Floats) -> float:
        return float(np.linalg.norm(self.whiten(self.times(move))))

    def _projection(self) -> Projection:
        if self.constraint.radius is not None:
            return self._onto_ball(self.constraint.radius)
        if self.dense:
            return self._by_active_set()
        return self._by_coordinate if self.constraint.total is None else self._onto_simplex

    def _by_coordinate(self, anchor: Floats, pull: Floats, cost: float) -> Floats:
        goal = anchor - pull / self.diagonal
        if cost:
            goal = np.sign(goal) * np.maximum(np.abs(goal) - cost / self.diagonal, 0) + 0.0
        return goal if self.constraint == FREE else self.constraint.snap(goal)

    def _onto_simplex(self, anchor: Floats, pull: Floats, cost: float) -> Floats:
        linear = self.diagonal * anchor - pull
        linear -= linear.max()
        order = np.argsort(-linear)
        give = 1 / self.diagonal[order]
        cuts = (np.cumsum(linear[order] * give) - (self.constraint.total or 0.0)) / np.cumsum(give)
        return self.constraint.snap(np.maximum(linear - cuts.max(), 0) / self.diagonal)

    def _by_active_set(self) -> Projection:
        scale, (lower, upper, total, _) = self.scale, self.constraint
        if total is None:
            low, high = lower * scale, upper * scale
            solver = ActiveSet(self.correlation, low, high, np.clip(0.0, low, high))
        else:
            solver = on_simplex(self.correlation, 1 / (scale * total))

        def project(anchor: Floats, pull: Floats, cost: float) -> Floats:
            linear = self.correlation @ (anchor * scale) - pull / scale
            solution = solver.solve(linear, cost / scale) / scale
            return solution if self.constraint == FREE else self.constraint.snap(solution)

        return project

    def _onto_ball(self, radius: float) -> Projection:
        values, vectors = self.diagonal, None
        if self.dense:
            # The singular values of a root keep the small eigenvalues that H itself would round away.
            _, roots, vectors = np.linalg.svd(np.linalg.cholesky(self.correlation).T * self.scale)
            values = np.maximum(roots, 1e-150) ** 2

        def project(anchor: Floats, pull: Floats, cost: float) -> Floats:
            linear = (
                values * anchor - pull if vectors is None else values * (vectors @ anchor) - vectors @ pull
            )
            shift = 0.0
            for _ in range(100):
                solution = linear / (values + shift)
                length = float(solution @ solution) ** 0.5
                if length <= radius * (1 + 1e-13):
                    break
                # Newton on 1 / length, which is nearly linear in the shift and never overshoots.
                shift += (length / radius - 1) * length**2 / float(solution @ (solution / (values + shift)))
            return self.constraint.snap(solution if vectors is None else solution @ vectors)

        return project
