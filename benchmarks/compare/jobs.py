"""The problems that are fitted, and the conditions that they are fitted under."""

from dataclasses import dataclass

WORKERS = 8
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Dataset:
    name: str
    loss: str  # "lad" or "logistic", with an intercept and no penalty
    shards: str  # "paper", "like" or "differing"
    rows: int  # in each shard
    features: int


@dataclass(frozen=True)
class Job:
    name: str
    dataset: Dataset
    slowdown: float = 1.0  # worker 0 sleeps (slowdown - 1) times the wall time of each of its subgradients
    delay: float = 0.0  # seconds added to each exchange

    @property
    def is_small(self) -> bool:
        return self.dataset.shards == "paper"


def _heavy_jobs(loss: str, shards: str) -> list[Job]:
    name = f"{loss}-{shards}"
    dataset = Dataset(name, loss, shards, rows=200_000, features=50)
    return [
        Job(name, dataset),
        Job(f"{name}-slow", dataset, slowdown=5.0),
        Job(f"{name}-delay", dataset, delay=0.02),
    ]


SMALL = [Job("small", Dataset("small", "lad", "paper", rows=200, features=20))]
HEAVY = [
    job
    for loss in ("lad", "logistic")
    for shards in ("like", "differing")
    for job in _heavy_jobs(loss, shards)
]
SUITES = {"small": SMALL, "heavy": HEAVY, "all": SMALL + HEAVY}
