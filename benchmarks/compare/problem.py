"""A data set made ready: its shards on disk, its exact optimum, and the gap of any model."""

from pathlib import Path

import numpy as np

from benchmarks.compare.cache import VERSION, cached_json
from benchmarks.compare.data import write_shards
from benchmarks.compare.jobs import Dataset
from benchmarks.compare.objective import Objective
from benchmarks.compare.optimum import Optimum, find_optimum

SAMPLE_ROWS = 20_000


class Problem:
    def __init__(self, dataset: Dataset, cache: Path) -> None:
        self.dataset = dataset
        self.folder = cache.resolve() / VERSION / dataset.name
        self.shards = write_shards(dataset, self.folder)
        self.objective = Objective.from_shards(dataset.loss, self.shards)
        self.optimum = Optimum(
            **cached_json(self.folder / "optimum.json", lambda: find_optimum(self.objective)._asdict())
        )
        stride = max(1, len(self.objective.target) // SAMPLE_ROWS)
        self._sample = self.objective.subset(slice(None, None, stride))
        # A linear term moves the sample's optimum onto the exact one, which removes most sampling error.
        self._best = np.array([self.optimum.model])
        self._tilt = (self.objective.gradients(self._best) - self._sample.gradients(self._best))[0]
        self._sample_least = self._sample.values(self._best)[0]

    def gaps(self, models: np.ndarray) -> np.ndarray:
        """The relative gap of each row of `models`, over all the data."""
        return self.objective.values(models) / self.optimum.value - 1

    def estimated_gaps(self, models: np.ndarray) -> np.ndarray:
        """The same from a sample of the rows; exact where the sample is all of them."""
        excess = self._sample.values(models) - self._sample_least + (models - self._best) @ self._tilt
        return excess / self.optimum.value

    def estimated_gradients(self, models: np.ndarray) -> np.ndarray:
        return self._sample.gradients(models) + self._tilt
