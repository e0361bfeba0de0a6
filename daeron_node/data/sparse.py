"""Sparse rows while they are read, which needs no SciPy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.protocol.indices import locate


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
        products = self.values * coefficients[self.columns]
        return np.bincount(self.entry_rows(), products, self.rows).astype(float)

    def dense(self, width: int) -> Floats:
        values = np.zeros((self.rows, width))
        values[self.entry_rows(), self.columns] = self.values
        return values
