"""A small quadratic programme, solved again and again from its last solution."""

import numpy as np

from daeron_node.arrays import Floats


class ActiveSet:
    """Minimises x.H.x / 2 - b.x + sum(costs * |x|) within bounds, and with weights.x = 1 if given.

    H must be positive definite. While the set of coordinates that rest on a bound or at zero stays
    the same, as it mostly does from one round to the next, a solution costs two matrix products.
    """

    def __init__(
        self, matrix: Floats, lower: Floats, upper: Floats, start: Floats, weights: Floats | None = None
    ) -> None:
        self.matrix, self.lower, self.upper, self.weights = matrix, lower, upper, weights
        self.x = start.copy()
        self.signs = np.sign(start)
        self.free = (start != 0) & (start > lower) & (start < upper)
        self._factor()

    def _factor(self) -> None:
        self.index = index = np.flatnonzero(self.free)
        self.block = self.matrix[np.ix_(index, index)]
        self.inverse = np.linalg.inv(self.block)
        self.resting = self.matrix[index] @ np.where(self.free, 0.0, self.x)
        signs = self.signs[index]
        self.floor = np.where(signs > 0, np.maximum(self.lower[index], 0), self.lower[index])
        self.roof = np.where(signs < 0, np.minimum(self.upper[index], 0), self.upper[index])
        self.rise_sign = np.where(self.x >= 0, 1.0, -1.0)
        self.fall_sign = np.where(self.x <= 0, 1.0, -1.0)
        self.may_rise = ~self.free & (self.x < self.upper)
        self.may_fall = ~self.free & (self.x > self.lower)

    def _solve_free(self, pull: Floats) -> Floats:
        # One round of refinement, since an explicit inverse loses digits where columns are collinear.
        solution = self.inverse @ pull
        return solution + self.inverse @ (pull - self.block @ solution)

    def solve(self, linear: Floats, costs: Floats) -> Floats:
        slack = 1e-12 * float(np.abs(linear).max())
        for _ in range(10 * len(linear) + 20):
            goal = self._solve_free((linear - costs * self.signs)[self.index] - self.resting)
            multiplier = 0.0
            if self.weights is not None:
                weights = self.weights[self.index]
                along = self._solve_free(weights)
                multiplier = float((weights @ goal - 1) / (weights @ along))
                goal = goal - multiplier * along
            if ((goal < self.floor) | (goal > self.roof)).any():
                self._advance_to_first_bound(goal)
                continue
            self.x[self.index] = goal
            slope = self.matrix @ self.x - linear
            if self.weights is not None:
                slope += multiplier * self.weights
            rise = (slope + costs * self.rise_sign) * self.may_rise
            fall = (costs * self.fall_sign - slope) * self.may_fall
            worst = int(np.minimum(rise, fall).argmin())
            if min(rise[worst], fall[worst]) >= -slack:
                break
            self.free[worst] = True
            self.signs[worst] = np.sign(self.x[worst]) or (1.0 if rise[worst] < fall[worst] else -1.0)
            self._factor()
        return self.x

    def _advance_to_first_bound(self, goal: Floats) -> None:
        here = self.x[self.index]
        reachable = np.clip(goal, self.floor, self.roof)
        blocked = np.flatnonzero(reachable != goal)
        shares = (reachable - here)[blocked] / (goal - here)[blocked]
        first = blocked[shares.argmin()]
        self.x[self.index] = np.clip(here + shares.min() * (goal - here), self.floor, self.roof)
        self.x[self.index[first]] = reachable[first]
        self.free[self.index[first]] = False
        self._factor()


def on_simplex(matrix: Floats, weights: Floats) -> ActiveSet:
    """The programme over x >= 0 with weights.x = 1, started at a corner."""
    size = len(weights)
    start = np.zeros(size)
    start[-1] = 1 / weights[-1]
    return ActiveSet(matrix, np.zeros(size), np.full(size, np.inf), start, weights)
