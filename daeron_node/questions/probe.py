"""The loss and a subgradient at each of a few models."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Matrix
from daeron_node.model.custom import CustomObjective
from daeron_node.model.objective import LARGEST_LOSS, Objective
from daeron_node.questions.base import expect

_MOST_POINTS = 8


class Probed(NamedTuple):
    """Values and subgradients are weighted by the sites' weights."""

    weight: float
    values: Floats
    subgradients: Floats
    overflows: Floats  # for each point, the sites that have no finite answer there

    def means(self) -> tuple[Floats, Floats]:
        """The values, which are infinite where they overflow, and the subgradients."""
        values = np.where(self.overflows > 0.5, np.inf, self.values / self.weight)
        return values, self.subgradients / self.weight


class Probe(NamedTuple):
    points: Matrix
    is_start: bool = False  # a custom objective must be finite at the first point, as no step led there

    def blank(self) -> Probed:
        count = len(self.points)
        return Probed(0.0, np.zeros(count), np.zeros(self.points.shape), np.zeros(count))

    def check(self, size: int, classes: int) -> None:
        count, length = self.points.shape
        expect(0 < count <= _MOST_POINTS and length == size, "the points don't fit the model")

    def answer(self, objective: Objective) -> Probed:
        found = self.blank()._replace(weight=objective.weight)
        if self.is_start:
            objective.memory[Probe] = self.points[0]
        for at, point in enumerate(self.points):
            value, subgradient = objective.subgradient(point)
            if _is_finite(value, subgradient):
                found.values[at] = objective.weight * value
                found.subgradients[at] = objective.weight * subgradient
            else:
                found.overflows[at] = 1.0
        if found.overflows.any() and isinstance(objective, CustomObjective):
            # A step that overflows is taken back. If the start fails too, the objective is broken.
            start = objective.memory.get(Probe)
            if start is not None and not _is_finite(*objective.subgradient(start)):
                raise objective.overflow_at(start)
        return found


def _is_finite(value: float, subgradient: Floats) -> bool:
    return bool(abs(value) < LARGEST_LOSS and np.abs(subgradient).max() < LARGEST_LOSS)
