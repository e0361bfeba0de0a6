"""A quadratic programme with an L1 penalty and bounds, solved again and again from its last solution."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.factors import Whitening


class Inverse(Protocol):
    """Of a curvature matrix."""

    @property
    def null(self) -> Floats:
        """Columns along which there is no curvature."""

    def solve(self, gradient: Floats) -> Floats: ...


class ActiveSet:
    """Minimises g.d + d.H.d / 2 + costs.|a + d| over the moves d that keep a + d within the bounds.

    With `weights`, weights.(a + d) must also stay what it is at `start`. While the coordinates that rest on a
    bound or at zero stay the same, as they mostly do from one round to the next, nothing is factored.
    """

    def __init__(
        self,
        times: Callable[[Floats], Floats],
        whiten: Callable[[Integers], Inverse],
        norms: Floats,
        bounds: tuple[Floats, Floats],
        start: Floats,
        weights: Floats | None = None,
    ) -> None:
        """`times` multiplies by H, `whiten` inverts a block of it, and `norms` squared are its diagonal."""
        self.times, self.whiten, (self.lower, self.upper) = times, whiten, bounds
        self.norms, self.weights, self.x = np.where(norms > 0, norms, 1.0), weights, start
        self.index = np.zeros(0, dtype=np.int64)
        self.whitening: Inverse = Whitening(np.zeros((0, 0)), np.zeros((0, 0)))

    def solve(self, anchor: Floats, gradient: Floats, costs: Floats) -> Floats:
        """Returns the move, which has more digits than the difference of two points would."""
        x, move = self.x.copy(), self.x - anchor
        signs = np.sign(x)
        free = ((x != 0) | (costs == 0)) & (x > self.lower) & (x < self.upper)
        if self.weights is not None:
            free |= x * self.weights > 0
        refused = np.zeros(len(x), dtype=bool)  # those that rounding alone had offered a gain
        freed = refused.copy()
        for _ in range(10 * len(x) + 20):
            pull = gradient + self.times(move) + costs * signs
            direction, length, multiplier = self._direction(free.nonzero()[0], pull, costs * signs)
            floor = np.where((signs > 0) & (costs > 0), np.maximum(self.lower, 0), self.lower)
            roof = np.where((signs < 0) & (costs > 0), np.minimum(self.upper, 0), self.upper)
            stops = np.where(direction > 0, roof, floor)
            room = np.divide(stops - x, direction, out=np.full(len(x), np.inf), where=direction != 0)
            if (reach := max(float(room.min()), 0.0)) < length:
                if reach and length == 1 and self.weights is None:
                    reach = self._best_reach(direction, room, reach, pull)
                blocked = room <= reach
                # Of those just freed, one may turn back because of the others, but not the last.
                freed &= ~blocked
                refused = np.zeros_like(refused) if reach else refused | (blocked & (not freed.any()))
                move = np.where(blocked, stops - anchor, move + reach * direction)
                x = np.where(blocked, stops, x + reach * direction)
                free &= ~blocked
                continue
            if length == 1:
                move, x = move + direction, np.clip(x + direction, floor, roof)
            slope = gradient + self.times(move)
            noise = 1e-13 * (np.abs(gradient) + np.abs(slope - gradient) + costs)
            if self.weights is not None:
                slope += multiplier * self.weights
            rise = (-slope - np.where(x >= 0, costs, -costs) - noise) * (x < self.upper)
            fall = (slope - np.where(x <= 0, costs, -costs) - noise) * (x > self.lower)
            gains = np.where(free | refused, 0.0, np.maximum(rise, fall)) / self.norms
            if gains.max() <= 0:
                break
            chosen = np.argsort(-gains)[: min(int((gains > 0).sum()), 4 + int(free.sum()) // 4)]
            freed[:] = False
            free[chosen] = freed[chosen] = True
            signs[chosen] = np.where(x != 0, np.sign(x), np.where(rise > fall, 1.0, -1.0))[chosen]
        self.x = x
        return move

    def _direction(self, index: Integers, pull: Floats, costs: Floats) -> tuple[Floats, float, float]:
        """The way to the least on the free coordinates, how far to go, and the equation's multiplier."""
        direction, multiplier = np.zeros(len(pull)), 0.0
        if not len(index):
            return direction, 1.0, multiplier
        if not np.array_equal(index, self.index):
            self.index, self.whitening = index, self.whiten(index)
        null = self.whitening.null
        if null.size and self.weights is None:
            # Where the loss is flat, the L1 penalty falls until a coefficient reaches zero.
            falls = costs[index] @ null
            falls[np.abs(falls) <= 1e-7 * (np.abs(costs[index]) @ np.abs(null))] = 0
            if falls.any():
                direction[index] = -null @ (falls / np.abs(falls).max())
                return direction, np.inf, multiplier
        direction[index] = -self.whitening.solve(pull[index])
        if self.weights is not None:
            weights = self.weights[index]
            along = self.whitening.solve(weights)
            reach = float(weights @ along) or 1.0
            multiplier = float(weights @ direction[index]) / reach
            # Solved again without the multiplier's share, which would cancel all the digits of a short move.
            direction[index] = -self.whitening.solve(pull[index] + multiplier * weights)
            direction[index] -= float(weights @ direction[index]) / reach * along
        return direction, 1.0, multiplier

    def _best_reach(self, direction: Floats, room: Floats, least: float, pull: Floats) -> float:
        """A longer step, with each coordinate stopped at its bound, fixes many of them for one factoring."""

        def change(reach: float) -> float:
            clipped = direction * np.minimum(room, reach)
            return float(clipped @ (pull + self.times(clipped) / 2))

        stops = np.sort(room[room < 1])
        if len(stops) < 2:
            return least
        doublings = stops[2 ** np.arange(1, len(stops).bit_length()) - 1]
        return min((least, *doublings.tolist(), 1.0), key=change)
