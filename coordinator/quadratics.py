"""The weighted sum of the sites' quadratic models, and the step to its minimum."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.problem.factors import apart, recentred, shifted, triangular
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.penalty import Penalty
from daeron_node.protocol.state import Metric
from daeron_node.protocol.summaries import Quadratic


def weighted_median(pairs: list[tuple[float, float]]) -> float:
    """Of (value, weight) pairs. One site's wild value doesn't move it."""
    left = sum(weight for _, weight in pairs) / 2
    for value, weight in sorted(pairs):
        if (left := left - weight) <= 0:
            return value
    return 0.0


class Direction(NamedTuple):
    geometry: Geometry
    loss: float  # at the origin, without the penalty
    move: Floats
    decrement: float  # what the move is forecast to gain


class Pool:
    def __init__(self, terms: list[tuple[float, Quadratic]]) -> None:
        """Each has its site's share, and is in the job's features."""
        self.terms = terms

    def at(self, point: Floats, centre: Floats = NO_VECTOR) -> tuple[float, Floats]:
        """The value and the gradient, for features less `centre`."""
        value, gradient = 0.0, np.zeros(len(point))
        for share, term in self.terms:
            move = shifted(point - term.point, term.centre)
            change = (term.factor @ move) @ term.factor
            value += share * (term.loss + float(move @ (term.gradient + change / 2)))
            gradient += share * recentred(term.gradient + change, apart(term.centre, centre))
        return value, gradient

    def newton_step(self, point: Floats, penalty: Penalty, pinned: tuple[int, ...]) -> Direction:
        centre = NO_VECTOR if 0 in pinned else self._centre()
        stacked = np.vstack(
            [share**0.5 * recentred(term.factor, apart(term.centre, centre)) for share, term in self.terms]
        )
        factor = triangular(lambda: [stacked], *stacked.shape)
        ridge = penalty.on_coefficients(penalty.l2, len(point))
        geometry = Geometry(Metric(centre, factor, ridge, pinned), penalty)
        loss, gradient = self.at(point, centre)
        move = geometry.move(point, penalty.with_ridge(gradient, point), 1.0)
        scores = factor @ move
        change = float(gradient @ move + scores @ scores / 2) + penalty.change(point, move)
        return Direction(geometry, loss, move, max(-change, geometry.length(move) ** 2 / 2))

    def _centre(self) -> Floats:
        """The features' mean, with each row weighted by its curvature."""
        parts = (
            recentred(share * term.factor[:, 0] @ term.factor, term.centre) for share, term in self.terms
        )
        sums = sum(parts, np.zeros(1))
        return np.asarray(sums[1:] / (sums[0] or 1.0))
