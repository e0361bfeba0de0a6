"""A design matrix of numeric columns and of text columns, whose one-hot blocks are held as codes."""

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.design import DenseDesign, Design, Rows


class CodedDesign(Design):
    """`numbers` fills the columns `places`. Row i also has a 1 in each of the columns `codes[:, i]`."""

    def __init__(self, numbers: Floats, places: Integers, codes: Integers, width: int) -> None:
        self.numbers, self.places, self.codes = numbers, places, codes
        self.shape, self.stored = (len(numbers), width), numbers.size + codes.size

    def times(self, coefficients: Floats) -> Floats:
        scores = self.numbers @ coefficients[self.places]
        for codes in self.codes:
            scores += coefficients.take(codes, axis=0)
        return scores

    def transposed_times(self, values: Floats) -> Floats:
        if values.ndim == 1:
            sums = self._level_sums(values)
        else:
            sums = np.empty((self.shape[1], values.shape[1]))
            for model in range(values.shape[1]):
                sums[:, model] = self._level_sums(values[:, model])
        sums[self.places] = self.numbers.T @ values
        return sums

    def square_sums(self, weights: Floats) -> Floats:
        sums = self._level_sums(weights)
        sums[self.places] = DenseDesign(self.numbers).square_sums(weights)
        return sums

    def square_times(self, weights: Floats) -> Floats:
        sums = DenseDesign(self.numbers).square_times(weights[self.places])
        for codes in self.codes:
            sums += weights.take(codes)
        return sums

    def cross(self, weights: Floats, left: Integers, right: Integers) -> Floats:
        left_slots = self._slots(left)
        right_slots = self._slots(right)
        products = np.zeros((len(left), len(right)))
        for first in left_slots[self.codes]:
            rows = np.flatnonzero(first >= 0)
            for second in right_slots[self.codes[:, rows]]:
                both = rows[second >= 0]
                np.add.at(products.ravel(), first[both] * len(right) + second[second >= 0], weights[both])
        for values, place in zip(self.numbers.T, self.places, strict=True):
            if max(left_slots[place], right_slots[place]) >= 0:
                sums = self.transposed_times(weights * values)
                if left_slots[place] >= 0:
                    products[left_slots[place]] = sums[right]
                if right_slots[place] >= 0:
                    products[:, right_slots[place]] = sums[left]
        return products

    def take(self, rows: Rows) -> "CodedDesign":
        codes = self.codes[:, rows] if isinstance(rows, slice) else self.codes.take(rows, axis=1)
        return CodedDesign(self.numbers[rows], self.places, codes, self.shape[1])

    def dense(self, columns: Integers | None = None) -> Floats:
        every = np.arange(self.shape[1])
        wanted, order = (every, None) if columns is None else np.unique(every[columns], return_inverse=True)
        slots = self._slots(wanted)
        values = np.zeros((len(self), len(wanted)))
        shown = slots[self.places] >= 0
        values[:, slots[self.places[shown]]] = self.numbers[:, shown]
        for codes in self.codes:
            rows = np.flatnonzero(slots[codes] >= 0)
            values[rows, slots[codes[rows]]] = 1.0
        return values if order is None else values.take(order, axis=1)

    def _slots(self, wanted: Integers) -> Integers:
        """For each column, its place among the wanted ones, or -1."""
        slots = np.full(self.shape[1], -1)
        slots[wanted] = np.arange(len(wanted))
        return slots

    def _level_sums(self, values: Floats) -> Floats:
        sums = np.zeros(self.shape[1])
        for codes in self.codes:
            sums += np.bincount(codes, values, self.shape[1])
        return sums
