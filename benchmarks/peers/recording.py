"""What a peer's processes note while they run. Nothing is written or judged until the fit has ended."""

import json
import time
from pathlib import Path

import numpy as np

from benchmarks.peers.memory import Memory, memory_of


class WorkerRecord:
    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.loaded = 0.0
        self.subgradients = 0
        self.first_subgradient = 0.0
        self.last_subgradient = 0.0
        self.memory: Memory | None = None

    def load(self, shard: Path, dtype: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        with np.load(shard) as arrays:
            features, target = (arrays[name].astype(dtype, copy=False) for name in ("X", "y"))
        self.loaded = time.time()
        return features, target

    def count_subgradient(self) -> None:
        self.last_subgradient = time.time()
        self.first_subgradient = self.first_subgradient or self.last_subgradient
        self.subgradients += 1

    def measure_memory(self) -> None:
        self.memory = memory_of()

    def save(self, folder: Path) -> None:
        (folder / f"worker-{self.rank}.json").write_text(json.dumps(vars(self)))


class TraceRecord:
    """(Unix time, round, model), where a model is the coefficients followed by the intercept."""

    def __init__(self) -> None:
        self.points: list[tuple[float, int, list[float]]] = []

    def add(self, round_number: int, model: np.ndarray) -> None:
        self.points.append((time.time(), round_number, model.ravel().tolist()))

    def save(self, folder: Path) -> None:
        (folder / "trace.json").write_text(json.dumps(self.points))
