"""The design matrix: a node's features behind the few products that the solvers need."""

from abc import ABC, abstractmethod

import numpy as np

from daeron_node.arrays import Floats, Integers

Rows = slice | Integers


class Design(ABC):
    """One row for each observation, and no column for the intercept. It is never changed."""

    shape: tuple[int, int]
    stored: int  # the numbers that one product reads

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def times(self, coefficients: Floats) -> Floats:
        """X @ coefficients, for a vector, or for a matrix with one column for each model."""

    @abstractmethod
    def transposed_times(self, values: Floats) -> Floats:
        """X.T @ values, for a vector or a matrix."""

    @abstractmethod
    def square_sums(self, weights: Floats) -> Floats:
        """For each column, the sum over the rows of weight * value ** 2."""

    @abstractmethod
    def square_times(self, weights: Floats) -> Floats:
        """For each row, the sum over the columns of weight * value ** 2."""

    @abstractmethod
    def cross(self, weights: Floats, left: Integers, right: Integers) -> Floats:
        """X[:, left].T @ diag(weights) @ X[:, right]. Neither names a column twice."""

    @abstractmethod
    def take(self, rows: Rows) -> "Design":
        """Some rows. A slice may share this design's memory, and an array of indices never does."""

    @abstractmethod
    def dense(self, columns: Integers | None = None) -> Floats:
        """All columns, or the given ones, written out. The caller must not change the result."""


class DenseDesign(Design):
    def __init__(self, values: Floats) -> None:
        self.values, self.shape, self.stored = values, (values.shape[0], values.shape[1]), values.size

    def times(self, coefficients: Floats) -> Floats:
        return self.values @ coefficients

    def transposed_times(self, values: Floats) -> Floats:
        return self.values.T @ values

    def square_sums(self, weights: Floats) -> Floats:
        sums, stride = np.zeros(self.shape[1]), 2**15 // (self.shape[1] + 1) + 1
        space = np.empty((stride, self.shape[1]))  # it stays in cache, and fresh memory is slow
        for start in range(0, len(weights), stride):
            block = self.values[start : start + stride]
            sums += weights[start : start + stride] @ np.square(block, out=space[: len(block)])
        return sums

    def square_times(self, weights: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij,j->i", self.values, self.values, weights))

    def cross(self, weights: Floats, left: Integers, right: Integers) -> Floats:
        products = np.zeros((len(left), len(right)))
        stride = max(2**20 // (len(left) + len(right) + 1), len(left))
        for start in range(0, len(weights), stride):
            block = self.values[start : start + stride]
            weighted = block.take(left, axis=1) * weights[start : start + stride, None]
            products += weighted.T @ block.take(right, axis=1)
        return products

    def take(self, rows: Rows) -> "DenseDesign":
        return DenseDesign(self.values[rows])

    def dense(self, columns: Integers | None = None) -> Floats:
        return self.values if columns is None else self.values[:, columns]


def as_design(features: Floats | Design) -> Design:
    return features if isinstance(features, Design) else DenseDesign(features)
