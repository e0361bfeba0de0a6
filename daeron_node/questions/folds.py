"""Each fold's own part of the loss, the gradient and the curvature. For a quadratic loss that is all."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Matrix, Vector
from daeron_node.model.objective import Objective
from daeron_node.model.splits import FOLDS
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length
from daeron_node.questions.walk import fold_shares


class FoldParts(NamedTuple):
    """A row for each fold. They add up to the means over all rows."""

    losses: Vector
    gradients: Matrix
    grams: Matrix  # triangles


class ExpandFolds(NamedTuple):
    point: Vector
    weight: float  # of all sites
    centre: Vector
    axes: Matrix | None  # as in `Expand`

    def blank(self) -> FoldParts:
        length = triangle_length(len(self.point if self.axes is None else self.axes))
        return FoldParts(np.zeros(FOLDS), np.zeros((FOLDS, len(self.point))), np.zeros((FOLDS, length)))

    def check(self, size: int, classes: int) -> None:
        fits = classes == 1 and len(self.point) == size and len(self.centre) in (0, size - 1)
        expect(fits and self.weight > 0, "a point doesn't fit the model")
        expect(self.axes is None or 0 < len(self.axes) <= self.axes.shape[1] == size, "the axes don't fit")

    def answer(self, objective: Objective) -> FoldParts:
        site, answer = linear(objective), self.blank()
        site.passes += 1
        for fold in range(FOLDS):
            shares = fold_shares(site, fold + 1)
            if not len(own := shares.nonzero()[0]):
                continue
            rows = site.all.take(own)
            rows.shares = shares[own] * (site.weight / self.weight)
            losses, derivatives = site.family.at(site.scores(rows, self.point), rows.target)
            answer.losses[fold] = losses @ rows.shares
            answer.gradients[fold] = site.to_centre(rows.gradient(derivatives), self.centre)
            answer.grams[fold] = to_triangle(site.gram(rows.gram, np.ones(len(own)), self.centre, self.axes))
        return answer
