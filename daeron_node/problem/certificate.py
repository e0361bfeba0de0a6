"""The estimated gap to the optimum, from planes that lie under the objective.

Any mean of such planes lies under it too. The gap is the least, over those means, of how far the plane
is below the best loss at the best point, plus how far it falls within a radius of that point.
The planes are facts; the radius is a guess, which is why the gap is an estimate.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.problem.active_set import on_simplex
from daeron_node.problem.geometry import Geometry

_RECENT = 24
_MOST_WEIGHTED = 40


class Plane(NamedTuple):
    """Under the loss, and under the L1 penalty and the constraint. The values are those at the best point."""

    value: float
    slope: Floats
    penalty_value: float
    penalty_slope: Floats


class Certificate:
    def __init__(self, best: Floats) -> None:
        self.best = best
        self.planes: list[Plane] = []
        self.waiting: list[tuple[Floats, float, Floats]] = []
        self.gap = 0.0

    def add(self, point: Floats, value: float, slope: Floats) -> None:
        self.waiting.append((point, value, slope))

    def estimate(self, best: Floats, loss: float, ruler: Geometry, radius: float, aim: float) -> float:
        """The gap in the loss's units. `radius` is a length in `ruler`, and `aim` the hoped-for gap."""
        move, self.best = best - self.best, best
        aim = max(aim, 0.5 * self.gap, 1e-280)
        reach = radius**2 / aim
        planes = [
            Plane(value + float(slope @ move), slope, extra + float(tilt @ move), tilt)
            for value, slope, extra, tilt in self.planes
        ]
        for point, value, slope in self.waiting:
            planes.append(self._complete(value + float(slope @ (best - point)), slope, ruler, reach))
        self.waiting = []
        shortfalls = np.array([max(loss - plane.value - plane.penalty_value, 0.0) for plane in planes])
        slopes = np.array([ruler.whiten(plane.slope + plane.penalty_slope) for plane in planes])
        weights = _best_mean(shortfalls / aim, slopes * (radius / aim))
        gap = float(weights @ shortfalls + radius * np.linalg.norm(weights @ slopes))

        mean_value = float(weights @ [plane.value for plane in planes])
        mean = self._complete(mean_value, weights @ np.array([plane.slope for plane in planes]), ruler, reach)
        fall = radius * float(np.linalg.norm(ruler.whiten(mean.slope + mean.penalty_slope)))
        self.gap = min(gap, max(loss - mean.value - mean.penalty_value, 0.0) + fall)

        heaviest = {int(at) for at in np.argsort(-weights)[:_MOST_WEIGHTED] if weights[at] > 0}
        self.planes = [
            plane for at, plane in enumerate(planes) if at in heaviest or at >= len(planes) - _RECENT
        ]
        self.planes.append(mean)
        return self.gap

    def _complete(self, value: float, slope: Floats, ruler: Geometry, reach: float) -> Plane:
        """Adds the plane under the penalty and the constraint that cancels most of `slope`."""
        if ruler.free:
            return Plane(value, slope, 0.0, np.zeros_like(slope))
        touch = ruler.point(self.best, reach * slope, reach)
        tilt = ruler.times(self.best - touch) / reach - slope
        tilt[0] = 0.0
        return Plane(value, slope, ruler.penalty(touch) + float(tilt @ (self.best - touch)), tilt)


def _best_mean(shortfalls: Floats, slopes: Floats) -> Floats:
    """Weights that minimise w.shortfalls + |w.slopes|^2 / 2. Any weights would give a valid bound."""
    sizes = np.sqrt(1 + np.minimum(shortfalls, 1e100) + np.minimum(np.abs(slopes).max(axis=1), 1e100) ** 2)
    order = np.argsort(-sizes)  # the search starts at the last, so let that be the most promising
    sizes = sizes[order]
    scaled = np.clip(slopes[order] / sizes[:, None], -1, 1)
    solver = on_simplex(scaled @ scaled.T + 1e-10 * np.eye(len(sizes)), sizes[-1] / sizes)
    found = solver.solve(-np.minimum(shortfalls[order], 1e100) / sizes / sizes[-1], np.zeros(len(sizes)))
    weights = np.empty(len(sizes))
    weights[order] = np.maximum(found, 0) / sizes
    return weights / float(weights.sum())
