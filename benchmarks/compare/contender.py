"""What the harness asks of a contender, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from benchmarks.compare.jobs import Job
from benchmarks.compare.problem import Problem
from benchmarks.peers.memory import Memory


class Point(NamedTuple):
    time: float  # Unix seconds, like every time here
    round: int
    model: Sequence[float]  # the coefficients, then the intercept
    passes: float  # rows used so far by all workers, over the rows in the data


@dataclass(frozen=True)
class Fit:
    """A run that ends once it has the answer."""

    launched: float
    loaded: float  # when the last worker had its shard in memory
    exited: float
    trace: Sequence[Point]
    memory: Sequence[Memory] = ()  # one for each worker; the small job takes it from `Load` instead


@dataclass(frozen=True)
class Load:
    """A run kept at full speed for a few seconds."""

    subgradients_per_second: float  # of all workers together, without start-up
    memory: Sequence[Memory]


class Contender:
    """`folder` is always new and empty, and is removed afterwards."""

    name: str
    role: Literal["ours", "peer", "reference"] = "peer"

    def enters(self, job: Job) -> bool:
        return True

    def prepare(self, job: Job, problem: Problem) -> str:
        """Does untimed work, such as installing and tuning. Returns the settings, for the report."""
        return ""

    def fit(self, job: Job, problem: Problem, folder: Path) -> Fit | None:
        return None

    def sustain(self, job: Job, problem: Problem, folder: Path) -> Load | None:
        """Called for the small job only."""
        return None
