"""Parts of a Hessian that is too large to send whole, at the point of the last expansion."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_INDICES, NO_VECTOR, Floats, Indices, Integers, Matrix, Vector
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.splits import FOLDS
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length
from daeron_node.questions.walk import Walk

MOST_NUMBERS = 2**23  # in a block or a sketch


class Parts(NamedTuple):
    """As in an expansion: means over all rows, without the penalty, for features less the centre."""

    masses: Matrix  # the curvature among the intercepts
    sums: Vector  # between each coordinate and the intercept of its own class
    diagonal: Vector
    among_new: Vector  # a triangle
    new_by_known: Matrix
    sketch: Matrix  # the curvature among the features, times `probes`


def probes(scales: Floats, rank: int) -> Floats:
    """Random signs, the same at every site, with a row for each feature."""
    signs = np.random.default_rng(rank).integers(2, size=(len(scales), rank), dtype=np.int8)
    return np.asarray((2 * signs - 1) * scales[:, None])


class Outline(NamedTuple):
    weight: float  # of all sites
    centre: Vector
    classes: int
    fold: int = 0
    size: int = 0  # the model's, to get `sums` and `diagonal`
    new: Indices = NO_INDICES  # coordinates to give the curvature among
    known: Indices = NO_INDICES  # others, to give it between them and the new
    rank: int = 0  # of the sketch, which is only for a model of one class
    scales: Vector = NO_VECTOR  # of its probes

    def blank(self) -> Parts:
        return Parts(
            masses=np.zeros((self.classes, self.classes)),
            sums=np.zeros(self.size),
            diagonal=np.zeros(self.size),
            among_new=np.zeros(triangle_length(len(self.new))),
            new_by_known=np.zeros((len(self.new), len(self.known))),
            sketch=np.zeros((len(self.scales), self.rank)),
        )

    def check(self, size: int, classes: int) -> None:
        features = size // classes - 1
        block = np.append(self.new, self.known)
        expect(self.weight > 0 and self.fold <= FOLDS, "no such rows")
        expect(self.classes == classes and self.size in (0, size), "an outline doesn't fit the model")
        expect(len(self.centre) in (0, features), "a centre doesn't fit the model")
        expect(block.max(initial=0) < size and len(np.unique(block)) == len(block), "no such coordinates")
        expect(len(self.scales) == (features if self.rank else 0), "a sketch doesn't fit the model")
        expect(not self.rank or classes == 1, "a sketch is for one class")
        numbers = triangle_length(len(self.new)) + len(self.new) * len(self.known) + features * self.rank
        expect(numbers <= MOST_NUMBERS, "an outline is too large")

    def answer(self, objective: Objective) -> Parts:
        site = linear(objective)
        last = Walk.of(site, self.fold).last
        if last is None:
            raise ValueError("an outline follows an expansion")
        site.passes += 1

        def between(first: int, second: int) -> WeightedColumns:
            weights = last.rows.weights_between(last.derivatives.second, first, second)
            return WeightedColumns(site, weights * (site.weight / self.weight), self.centre)

        parts = self.blank()
        block = np.append(self.new, self.known)
        products = np.zeros((len(self.new), len(block)))
        for first, second in product(range(self.classes), repeat=2):
            columns = between(first, second)
            parts.masses[first, second] = columns.mass
            if self.size and first == second:
                parts.sums[first :: self.classes] = columns.sums()
                parts.diagonal[first :: self.classes] = columns.squares()
            left = np.flatnonzero(self.new % self.classes == first)
            right = np.flatnonzero(block % self.classes == second)
            if len(left) and len(right):
                found = columns.cross(self.new[left] // self.classes, block[right] // self.classes)
                products = found if self.classes == 1 else _with_block(products, left, right, found)
            if self.rank:
                parts = parts._replace(sketch=columns.gram_times(probes(self.scales, self.rank)))
        count = len(self.new)
        return parts._replace(among_new=to_triangle(products[:, :count]), new_by_known=products[:, count:])


def _with_block(matrix: Floats, rows: Integers, columns: Integers, block: Floats) -> Floats:
    matrix[np.ix_(rows, columns)] = block
    return matrix


class WeightedColumns:
    """Weighted sums over a site's rows, of a column of ones and then the job's features less a centre.

    Each such column is a constant plus, if the site has the feature, a column of its own design.
    """

    def __init__(self, site: LinearObjective, weights: Floats, centre: Floats) -> None:
        self.site = site
        self.design = site.all.design
        self.weights = weights
        self.centre = centre
        self.mass = float(weights.sum())

    @cached_property
    def constants(self) -> Floats:
        offset = self.site.offset_from(self.centre)
        return np.append(1.0, offset if len(offset) else np.zeros(self.site.size // self.site.classes - 1))

    @cached_property
    def own_sums(self) -> Floats:
        return self._placed(self.design.transposed_times(self.weights))

    def sums(self) -> Floats:
        return self.own_sums + self.mass * self.constants

    def squares(self) -> Floats:
        own_squares = self._placed(self.design.square_sums(self.weights))
        return own_squares + self.constants * (self.own_sums + self.sums())

    def cross(self, left: Integers, right: Integers) -> Floats:
        slots = np.full(len(self.constants), -1)
        slots[self.site.positions + 1] = np.arange(len(self.site.positions))
        has_left = slots[left] >= 0
        has_right = slots[right] >= 0
        own = self.design.cross(self.weights, slots[left[has_left]], slots[right[has_right]])
        products = np.zeros((len(left), len(right)))
        if own.size:  # taking columns is several times quicker than placing them
            products[has_left] = own.take(np.cumsum(has_right) - 1, axis=1)
            products[:, ~has_right] = 0.0
        rows = np.flatnonzero(self.constants[left])
        products[rows] += np.outer(self.constants[left[rows]], self.sums()[right])
        columns = np.flatnonzero(self.constants[right])
        products[:, columns] += np.outer(self.own_sums[left], self.constants[right[columns]])
        return products

    def gram_times(self, moves: Floats) -> Floats:
        """Among the features alone."""
        constants = self.constants[1:]
        scores = self.design.times(moves[self.site.positions]) + constants @ moves
        weighted = scores * self.weights[:, None]
        products = np.outer(constants, weighted.sum(axis=0))
        products[self.site.positions] += self.design.transposed_times(weighted)
        return products

    def _placed(self, own: Floats) -> Floats:
        placed = np.zeros(len(self.constants))
        placed[self.site.positions + 1] = own
        return placed
