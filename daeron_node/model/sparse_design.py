"""A design matrix in compressed sparse rows. This module needs SciPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from daeron_node.arrays import Floats, Integers
from daeron_node.model.design import Design, Rows


class SparseDesign(Design):
    """Row i has `values[starts[i]:starts[i + 1]]` in those `columns`, of which none comes twice."""

    def __init__(self, starts: NDArray[Any], columns: NDArray[Any], values: Floats, width: int) -> None:
        index = np.int32 if max(len(values), width) < 2**31 else np.int64
        self.starts: NDArray[Any] = starts.astype(index, copy=False)
        self.columns: NDArray[Any] = columns.astype(index, copy=False)
        self.values, self.shape, self.stored = values, (len(starts) - 1, width), len(values)
        self.matrix = csr_array((self.values, self.columns, self.starts), shape=self.shape)
        # SciPy copies a small slice of a large array, and one copy is enough.
        self.values, self.columns = self.matrix.data, self.matrix.indices
        self._transposed = self.matrix.T

    def times(self, coefficients: Floats) -> Floats:
        return np.asarray(self.matrix @ coefficients)

    def transposed_times(self, values: Floats) -> Floats:
        return np.asarray(self._transposed @ values)

    def square_sums(self, weights: Floats) -> Floats:
        return np.asarray(self._squares().T @ weights)

    def square_times(self, weights: Floats) -> Floats:
        return np.asarray(self._squares() @ weights)

    def cross(self, weights: Floats, left: Integers, right: Integers) -> Floats:
        transposed = self.matrix[:, left].T.tocsr()
        transposed.data *= weights.take(transposed.indices)
        return np.asarray((transposed @ self.matrix[:, right]).toarray())

    def take(self, rows: Rows) -> "SparseDesign":
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        part = self.matrix[rows]
        return SparseDesign(part.indptr, part.indices, part.data, self.shape[1])

    def dense(self, columns: Integers | None = None) -> Floats:
        return np.asarray((self.matrix if columns is None else self.matrix[:, columns]).toarray())

    def _squares(self) -> Any:
        return csr_array((self.values**2, self.columns, self.starts), shape=self.shape)
