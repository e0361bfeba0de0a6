"""Whether some row stands so far apart in its features that a model can fit it on its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Matrix, Vector
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.rows import gram_of
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length

_BLOCK_CELLS = 2**16


def _weighted_blocks(site: LinearObjective, weight: float, centre: Floats) -> Iterator[Floats]:
    """A one and the job's features less `centre`, times the root of each row's share of all the weight."""
    offset, width = site.offset_from(centre), 1 + len(centre)
    roots = np.sqrt(site.all.shares * (site.weight / weight))
    stride = max(_BLOCK_CELLS // width, 256)
    for start in range(0, site.rows, stride):
        part = slice(start, start + stride)
        features = site.all.design.take(part).dense()
        block = np.empty((len(features), width))
        block[:, 0] = 1.0
        if site.index is None:
            np.add(features, offset, out=block[:, 1:])
        else:
            block[:, 1:] = offset
            block[:, 1 + site.positions] += features
        block *= roots[part, None]
        yield block


class Products(NamedTuple):
    gram: Vector  # a triangle


class CrossProducts(NamedTuple):
    """Of the features, whatever the loss."""

    weight: float  # of all sites
    centre: Vector  # with a number for each feature
    axes: Matrix | None  # as in `Expand`, for a model of one class

    def blank(self) -> Products:
        side = 1 + len(self.centre) if self.axes is None else len(self.axes)
        return Products(np.zeros(triangle_length(side)))

    def check(self, size: int, classes: int) -> None:
        width = size // classes
        expect(self.weight > 0 and len(self.centre) == width - 1, "a centre doesn't fit the model")
        expect(self.axes is None or 0 < len(self.axes) <= self.axes.shape[1] == width, "the axes don't fit")

    def answer(self, objective: Objective) -> Products:
        blocks = _weighted_blocks(linear(objective), self.weight, self.centre)
        return Products(to_triangle(gram_of(blocks, 1 + len(self.centre), self.axes)))


class Outliers(NamedTuple):
    rows: Vector  # for the intercept and each feature: those rows in which it stands out the most


class Leverage(NamedTuple):
    """Counts the rows whose leverage reaches a limit."""

    weight: float
    centre: Vector
    axes: Matrix  # along which the pooled cross-products are the identity
    norms: Vector  # of the column of ones, and of each centred feature
    limit: float

    def blank(self) -> Outliers:
        return Outliers(np.zeros(len(self.norms)))

    def check(self, size: int, classes: int) -> None:
        CrossProducts(self.weight, self.centre, self.axes).check(size, classes)
        expect(len(self.norms) == size // classes and self.norms.min() > 0, "the norms don't fit the model")
        expect(self.limit > 0.4, "a limit on leverage is too low")

    def answer(self, objective: Objective) -> Outliers:
        found = self.blank()
        for block in _weighted_blocks(linear(objective), self.weight, self.centre):
            whitened = block @ self.axes.T
            apart = block[np.einsum("ij,ij->i", whitened, whitened) >= self.limit]
            np.add.at(found.rows, np.abs(apart / self.norms).argmax(axis=1), 1.0)
        return found
