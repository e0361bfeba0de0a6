"""Sparse rows while they are read. Only a large design matrix needs SciPy."""

import importlib.util
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_cells, usable_memory
from daeron_node.errors import InputError
from daeron_node.extras import how_to_install
from daeron_node.limits import MAX_NONZEROS
from daeron_node.model.design import Design
from daeron_node.protocol.indices import locate

_SMALL = 2**18  # cells that aren't worth SciPy's import
_ALWAYS_FITS = 2**21
_PEAK_BYTES = 48  # for each non-zero, while the rows are read and dealt out


class SparseRows(NamedTuple):
    """Compressed sparse rows: row i is `values[starts[i]:starts[i + 1]]`, in those `columns`."""

    starts: NDArray[Any]
    columns: NDArray[Any]
    values: Floats

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    def row_of(self, entries: Any) -> Any:
        return np.searchsorted(self.starts, entries, side="right") - 1

    def entry_rows(self) -> Integers:
        return np.repeat(np.arange(self.rows), np.diff(self.starts))

    def select(self, columns: Integers) -> "SparseRows":
        """Only these columns, numbered from 0 in the given order."""
        places = locate(self.columns, columns).astype(np.int32)
        if (kept := places >= 0).all():
            return self._replace(columns=places)
        before = np.concatenate([[0], np.cumsum(kept)])
        return SparseRows(before[self.starts], places[kept], self.values[kept])

    def column(self, number: int) -> Floats:
        return self.select(np.array([number])).dense(1).ravel()

    def keep(self, rows: NDArray[np.bool_]) -> "SparseRows":
        if rows.all():
            return self
        lengths = np.diff(self.starts)
        kept = np.repeat(rows, lengths)
        return SparseRows(
            np.concatenate([[0], np.cumsum(lengths[rows])]), self.columns[kept], self.values[kept]
        )

    def times(self, coefficients: Floats) -> Floats:
        return np.bincount(self.entry_rows(), self.values * coefficients[self.columns], self.rows).astype(
            float
        )

    def dense(self, width: int) -> Floats:
        values = np.zeros((self.rows, width))
        values[self.entry_rows(), self.columns] = self.values
        return values

    def features(self, width: int) -> Floats | Design:
        """An array where that is small or mostly filled, or where SciPy is missing."""
        if self.rows * width <= max(_SMALL, 2 * len(self.values)):
            return self.dense(width)
        if importlib.util.find_spec("scipy") is None:
            try:
                check_cells(self.rows, width, ", held dense,")
            except InputError as error:
                raise InputError(
                    f"{error}. With SciPy they stay sparse: {how_to_install('sparse')}"
                ) from None
            return self.dense(width)
        from daeron_node.model.sparse_design import SparseDesign

        return SparseDesign(*self, width)


def most_nonzeros() -> int:
    return max(min(MAX_NONZEROS, usable_memory() // _PEAK_BYTES), _ALWAYS_FITS)


def check_nonzeros(count: int) -> None:
    """A row's label counts as one of its non-zeros."""
    if count <= _ALWAYS_FITS or count <= (most := most_nonzeros()):
        return
    memory = f"that fit in the {usable_memory() / 2**30:.1f} GiB that this process may use"
    raise InputError(
        f"the data has {count:,} non-zeros or more, past the limit of {most:,} "
        f"{'on one node' if most == MAX_NONZEROS else memory}; spread the rows over more machines"
    )
