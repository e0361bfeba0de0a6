"""The mean loss over pooled rows, for many models at once."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

BLOCK_VALUES = 100_000  # rows are taken in blocks whose scores stay in the processor's cache


@dataclass(frozen=True)
class Objective:
    """A model is the coefficients followed by the intercept; `design` ends with a column of ones."""

    loss: str
    design: np.ndarray
    target: np.ndarray

    @classmethod
    def from_shards(cls, loss: str, shards: list[Path]) -> "Objective":
        designs, targets = [], []
        for shard in shards:
            with np.load(shard) as arrays:
                targets.append(arrays["y"])
                designs.append(np.column_stack([arrays["X"], np.ones(len(targets[-1]))]))
        return cls(loss, np.concatenate(designs), np.concatenate(targets))

    def subset(self, rows: slice | np.ndarray) -> "Objective":
        return Objective(self.loss, np.ascontiguousarray(self.design[rows]), self.target[rows])

    def values(self, models: np.ndarray) -> np.ndarray:
        """One mean loss for each row of `models`."""
        totals = np.zeros(len(models))
        for block in self.blocks(len(models)):
            scores, target = models @ self.design[block].T, self.target[block]
            if self.loss == "lad":
                totals += np.abs(scores - target).sum(axis=1)
            else:
                softplus = np.maximum(scores, 0.0) + np.log1p(np.exp(-np.abs(scores)))
                totals += softplus.sum(axis=1) - scores @ target
        return totals / len(self.target)

    def gradients(self, models: np.ndarray) -> np.ndarray:
        totals = np.zeros_like(models)
        for block in self.blocks(len(models)):
            scores, target = models @ self.design[block].T, self.target[block]
            slopes = np.sign(scores - target) if self.loss == "lad" else sigmoid(scores) - target
            totals += slopes @ self.design[block]
        return totals / len(self.target)

    def blocks(self, values_in_row: int) -> list[slice]:
        size = max(1, BLOCK_VALUES // values_in_row)
        return [slice(start, start + size) for start in range(0, len(self.target), size)]


def sigmoid(scores: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * scores)
