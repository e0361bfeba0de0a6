"""What the contenders behind the programs in benchmarks/peers have in common."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

from benchmarks.compare.contender import Contender, Fit, Load, Point
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import Job
from benchmarks.compare.problem import Problem
from benchmarks.compare.processes import ONE_BLAS_THREAD, Command, Span, run_together
from benchmarks.compare.tuning import Iteration, tune
from benchmarks.peers.memory import Memory


class TunedPeer(Contender, ABC):
    """Runs with its best schedule, for just the rounds that it needs."""

    iteration = Iteration()
    variables: Mapping[str, str] = {}
    sustained_rounds = 200

    def __init__(self, name: str, environment: PeerEnvironment) -> None:
        self.name, self.environment = name, environment

    @abstractmethod
    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        """The processes to start, given the arguments that every peer's program takes."""

    def enters(self, job: Job) -> bool:
        return job.is_small

    def prepare(self, job: Job, problem: Problem) -> str:
        self.commands(job, [])  # installs the environment
        schedule, rounds = tune(problem, self.iteration)
        settings = ", ".join(f"{name} {value:.3g}" for name, value in schedule._asdict().items())
        return f"{rounds} rounds, {settings}"

    def fit(self, job: Job, problem: Problem, folder: Path) -> Fit:
        rounds = tune(problem, self.iteration).rounds
        span = self._run(job, problem, folder, rounds, measure_memory=not job.is_small)
        workers = _read_workers(folder)
        trace = [
            Point(time, round_number, model, passes=round_number / self.iteration.batches)
            for time, round_number, model in json.loads((folder / "trace.json").read_text())
        ]
        loaded = max(worker["loaded"] for worker in workers)
        return Fit(span.launched, loaded, span.exited, trace, _memory(workers))

    def sustain(self, job: Job, problem: Problem, folder: Path) -> Load:
        self._run(job, problem, folder, self.sustained_rounds, measure_memory=True)
        return read_load(folder)

    def _run(self, job: Job, problem: Problem, folder: Path, rounds: int, measure_memory: bool) -> Span:
        schedule = ",".join(map(repr, tune(problem, self.iteration).schedule))
        arguments = [*problem.shards, "--out", folder, "--rounds", rounds, "--schedule", schedule]
        if measure_memory:
            arguments.append("--memory")
        return run_together(self.commands(job, arguments), folder, {**ONE_BLAS_THREAD, **self.variables})


def read_load(folder: Path) -> Load:
    workers = _read_workers(folder)
    # From when the last worker got going, so that start-up is left out.
    began = max(worker["first_subgradient"] for worker in workers)
    ended = max(worker["last_subgradient"] for worker in workers)
    return Load(sum(worker["subgradients"] - 1 for worker in workers) / (ended - began), _memory(workers))


def _read_workers(folder: Path) -> list[dict]:
    return [json.loads(path.read_text()) for path in folder.glob("worker-*.json")]


def _memory(workers: list[dict]) -> list[Memory]:
    return [Memory(*worker["memory"]) for worker in workers if worker["memory"]]
