"""Writes the benchmark's shards. It shares no code with daeron, so a fault there can't hide here."""

from pathlib import Path

import numpy as np

from benchmarks.compare.jobs import WORKERS, Dataset

SEED = 0
MOST_CORRUPTED = 0.6
CORRUPTED_DEVIATION = 5.0
LOGISTIC_SCALE = 0.1  # scores then have a deviation near 2, so the classes overlap
FEATURE_MEAN_DEVIATION = 0.5
FEATURE_LOG_SCALE_DEVIATION = 0.5


def write_shards(dataset: Dataset, folder: Path) -> list[Path]:
    """One .npz file for each worker, with arrays X and y (0 or 1 for logistic). Existing ones are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"shard-{worker}.npz" for worker in range(WORKERS)]
    for worker, path in enumerate(paths):
        if not path.exists():
            features, target = _shard(dataset, worker)
            partial = folder / "partial.npz"
            np.savez(partial, X=features, y=target)
            partial.replace(path)
    return paths


def _shard(dataset: Dataset, worker: int) -> tuple[np.ndarray, np.ndarray]:
    rows, width = dataset.rows, dataset.features
    model = np.random.default_rng([SEED, 0]).uniform(-5.0, 5.0, width)
    random = np.random.default_rng([SEED, 1 + worker])
    features = random.standard_normal((rows, width))
    if dataset.shards != "like":
        model += random.standard_normal(width)
    if dataset.shards == "differing":
        features *= random.lognormal(0.0, FEATURE_LOG_SCALE_DEVIATION, width)
        features += random.normal(0.0, FEATURE_MEAN_DEVIATION, width)
    scores = features @ model
    if dataset.loss == "logistic":
        return features, (LOGISTIC_SCALE * scores > random.logistic(size=rows)).astype(float)

    target = scores + random.standard_normal(rows)
    most = round(MOST_CORRUPTED * rows)
    count = most // 2 if dataset.shards == "like" else random.integers(0, most, endpoint=True)
    target[random.choice(rows, count, replace=False)] = random.normal(0.0, CORRUPTED_DEVIATION, count)
    return features, target
