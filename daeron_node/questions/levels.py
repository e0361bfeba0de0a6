"""The curvature of a job with one long text column, in as many numbers as it has cells that aren't 0.

A row has one level, so the Gram matrix of the levels is diagonal. What is left is each level's sums of the
other features, and the Gram matrix of those. They are taken of the deviations from the levels' means so far,
along axes that whiten them, so that no digit is lost when the means are taken off.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers, Matrix
from daeron_node.model.linear import LinearObjective
from daeron_node.questions.base import expect, from_triangle, to_triangle, triangle_length
from daeron_node.questions.outline import WeightedColumns

_BLOCK_CELLS = 2**17
_SPARSE = 0.25


class LevelSums(NamedTuple):
    """Each has a last line for the rows without a level, as at a site that lacks the column."""

    masses: Floats
    sums: Floats  # a line for each level
    gram: Floats


class ByLevel(NamedTuple):
    """Part of a question, which then gives its curvature as flat `LevelSums`."""

    first: int  # the feature of the column's first level
    means: Matrix  # of the other features less the question's centre, with a line for each level and one more
    axes: Matrix  # each line is a move of those features
    is_plain: bool = False  # the means are 0, and each axis is its own feature or 0

    @property
    def level_count(self) -> int:
        return len(self.means) - 1

    @property
    def others(self) -> Integers:
        others = np.arange(len(self.axes))
        return np.where(others < self.first, others, others + self.level_count)

    def length(self) -> int:
        return len(self.means) + self.means.size + triangle_length(len(self.axes))

    def check(self, size: int, classes: int) -> None:
        side = len(self.axes)
        is_square = self.axes.shape[1] == self.means.shape[1] == side
        fits = (
            classes == 1
            and self.level_count > 0
            and self.first <= side
            and 1 + side + self.level_count == size
        )
        expect(is_square and fits, "the levels don't fit the model")

    def split(self, flat: Floats) -> LevelSums:
        masses, sums, triangle = np.split(flat, np.cumsum([len(self.means), self.means.size]))
        return LevelSums(masses, sums.reshape(self.means.shape), from_triangle(triangle))

    def add_up(self, site: LinearObjective, weights: Floats, centre: Floats) -> Floats:
        """`weights` has one for each of all the site's rows. The centre is 0 for the levels."""
        groups, side = self.means.shape
        if self.is_plain and site.cells < _SPARSE * site.rows * side:
            return self._add_sparsely(site, weights, centre)
        codes = self._codes(site)
        slots = np.full(self.level_count + side, -1)
        slots[site.positions] = np.arange(len(site.positions))
        own = slots[self.others]
        offset = site.offset_from(centre)
        offset = offset[self.others] if len(offset) else np.zeros(side)
        sums = np.zeros((side, groups))
        gram = np.zeros((side, side))
        stride = max(_BLOCK_CELLS // (side + 1), groups)
        for start in range(0, site.rows, stride):
            part = slice(start, start + stride)
            features = np.tile(offset, (len(codes[part]), 1))
            features[:, own >= 0] += site.all.design.take(part).dense(own[own >= 0])
            if self.is_plain:
                deviations = (features * self.axes.diagonal()).T
            else:
                deviations = self.axes @ (features - self.means[codes[part]]).T
            weighted = deviations * weights[part]
            gram += weighted @ deviations.T
            for total, values in zip(sums, weighted, strict=True):
                total += np.bincount(codes[part], values, groups)
        return np.concatenate((np.bincount(codes, weights, groups), sums.T, to_triangle(gram)), axis=None)

    def _add_sparsely(self, site: LinearObjective, weights: Floats, centre: Floats) -> Floats:
        """As where the other features are mostly the levels of further text columns."""
        codes, others, is_used = self._codes(site), 1 + self.others, self.axes.diagonal()
        columns = WeightedColumns(site, weights, centre)
        by_level = columns.cross(1 + self.first + np.arange(self.level_count), others)
        rest = WeightedColumns(site, weights * (codes == self.level_count), centre).sums()[others]
        gram = columns.cross(others, others) * is_used * is_used[:, None]
        masses = np.bincount(codes, weights, len(self.means))
        return np.concatenate((masses, by_level * is_used, rest * is_used, to_triangle(gram)), axis=None)

    def _codes(self, site: LinearObjective) -> Integers:
        key = (ByLevel, self.first, self.level_count)
        if key not in site.memory:
            levels = site.positions - self.first
            numbers = np.where((levels >= 0) & (levels < self.level_count), levels - self.level_count, 0.0)
            found = site.all.design.times(numbers) + (site.centre @ numbers if len(site.centre) else 0.0)
            site.memory[key] = np.clip(found.round() + self.level_count, 0, self.level_count).astype(np.int64)
        codes: Integers = site.memory[key]
        return codes
