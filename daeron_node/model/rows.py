"""Some of a site's rows behind a column of ones, and the weighted means that are taken over them."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, Self

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.design import DenseDesign, Design
from daeron_node.model.factors import recentred

_CACHED_CELLS = 2**16  # a block this large is still in cache when it is multiplied
_SMALL_CELLS = 2**17


def gram_of(blocks: Iterable[Floats], size: int, axes: Floats | None = None) -> Floats:
    """B'B for the blocks B stacked, or for their products with the rows of `axes`."""
    gram = np.zeros((size if axes is None else len(axes),) * 2)
    for block in blocks:
        turned = block if axes is None else block @ axes.T
        gram += turned.T @ turned
    return gram


class FollowUp(NamedTuple):
    """A row is at risk after its entry and up to its time, among the rows of its stratum."""

    time: Floats
    entry: Floats | None = None
    strata: Integers | None = None


class Rows:
    def __init__(
        self,
        design: Design,
        target: Floats,
        shares: Floats,
        offset: Floats | None,
        follow_up: FollowUp | None = None,
    ) -> None:
        """`design` is centred already, and `shares` add up to 1."""
        self.design = design
        self.target = target
        self.shares = shares
        self.offset = offset
        self.follow_up = follow_up  # only for rows that are never sampled
        self.size = design.shape[1] + 1
        # With the ones in place, a step on a small shard makes half as many calls.
        is_small = isinstance(design, DenseDesign) and design.stored <= _SMALL_CELLS
        self.matrix: Floats | None = None
        if is_small:
            self.matrix = np.ones((len(design), self.size), order="F")  # NumPy's loops then run down columns
            self.matrix[:, 1:] = design.dense()

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: slice | Integers) -> Self:
        shares = self.shares[rows]
        offset = None if self.offset is None else self.offset[rows]
        return type(self)(self.design.take(rows), self.target[rows], shares / (shares.sum() or 1.0), offset)

    def times(self, move: Floats) -> Floats:
        if self.matrix is not None:
            return self.matrix @ move
        products: Floats = self.design.times(move[1:]) + move[0]
        return products

    def scores(self, model: Floats) -> Floats:
        return self.times(model) if self.offset is None else self.times(model) + self.offset

    def gradient(self, derivatives: Floats) -> Floats:
        weighted = derivatives * self.shares
        if self.matrix is not None:
            return weighted @ self.matrix
        return np.append(weighted.sum(), self.design.transposed_times(weighted))

    def magnitude(self, derivatives: Floats) -> Floats:
        """The root mean square of the terms that `gradient` adds up."""
        unit = float(np.abs(derivatives).max()) or 1.0  # the square of a product of two numbers may overflow
        weights = self.shares * (derivatives / unit) ** 2
        return unit * np.sqrt(np.append(weights.sum(), self.design.square_sums(weights)))

    def mass(self, curvature: Floats) -> float:
        """The curvature along an intercept."""
        return float(curvature @ self.shares)

    def weights_between(self, curvature: Floats, first: int, second: int) -> Floats:
        """What each row adds to the curvature between the intercepts of two classes."""
        return curvature * self.shares

    def gram(self, curvature: Floats, offset: Floats, axes: Floats | None) -> Floats:
        """The Hessian for the features plus `offset`, which may be empty, or along the rows of `axes`."""
        if axes is None and isinstance(self.design, CodedDesign):
            return self._gram_by_counting(curvature, offset)
        rows = self
        roots = np.sqrt(curvature * self.shares)
        if self.matrix is None and self.size < np.count_nonzero(roots) < len(roots) // 4:
            used = roots.nonzero()[0]
            rows, roots = self.take(used), roots[used]
        stride = max(_CACHED_CELLS // self.size, self.size, 256)
        return gram_of((block for _, block in rows.blocks(roots, offset, stride)), self.size, axes)

    def _gram_by_counting(self, curvature: Floats, offset: Floats) -> Floats:
        """Written out, the levels would cost their number's square in each row."""
        columns = np.arange(self.size - 1)
        gram = np.empty((self.size, self.size))
        gram[0] = gram[:, 0] = self.gradient(curvature)
        gram[1:, 1:] = self.design.cross(curvature * self.shares, columns, columns)
        return recentred(recentred(gram, offset).T, offset)

    def scatter(self, derivatives: Floats, offset: Floats, axes: Floats | None) -> Floats:
        """As `gram`, for the mean outer product of the rows' gradients."""
        return self.gram(derivatives**2, offset, axes)

    def row_gradients(
        self, first: Floats, second: Floats, offset: Floats, parts: Iterable[Integers]
    ) -> Iterator[Floats]:
        """For each part of the rows, a line for each row: what it adds to the gradient, for a share of 1."""
        for part in parts:
            features = self.design.take(part).dense()
            block = np.column_stack((np.ones(len(part)), features + offset if len(offset) else features))
            yield (block[:, :, None] * first[part].reshape(len(part), 1, -1)).reshape(len(part), -1)

    def blocks(self, roots: Floats, offset: Floats, stride: int) -> Iterator[tuple[slice, Floats]]:
        """The rows written out, with `offset` added to their features, and each times its root.

        Each block overwrites the last, since fresh memory is slow, above all on Dask's workers.
        """
        order: Literal["C", "F"] = "C" if self.matrix is None else "F"
        space = np.empty((min(stride, len(roots)), self.size), order=order)
        for start in range(0, len(roots), stride):
            part = slice(start, start + stride)
            block = space[: len(roots[part])]
            self._write_out(part, offset, block)
            block *= roots[part, None]
            yield part, block

    def _write_out(self, part: slice, offset: Floats, block: Floats) -> None:
        if self.matrix is not None:
            np.add(self.matrix[part], np.append(0.0, offset) if len(offset) else 0.0, out=block)
        else:
            block[:, 0] = 1.0
            np.add(self.design.take(part).dense(), offset if len(offset) else 0.0, out=block[:, 1:])
