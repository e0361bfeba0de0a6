"""Runs the contenders of one job in turn, and turns each run into figures."""

import math
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np

from benchmarks.compare.contender import Contender, Fit
from benchmarks.compare.jobs import Job
from benchmarks.compare.judge import first_within_tolerance
from benchmarks.compare.problem import Problem
from benchmarks.compare.processes import RunFailed
from benchmarks.peers.memory import Memory

Figures = dict[str, float]


@dataclass
class Result:
    name: str
    role: str
    settings: str
    runs: list[Figures] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def measure(job: Job, problem: Problem, contenders: list[Contender], repeats: int) -> list[Result]:
    entries = []
    for contender in contenders:
        print(f"{job.name}: preparing {contender.name}", file=sys.stderr)
        entries.append((contender, Result(contender.name, contender.role, contender.prepare(job, problem))))
    for repeat in range(repeats):
        first = repeat % len(entries)  # nobody always runs first
        for contender, result in entries[first:] + entries[:first]:
            print(f"{job.name}: {contender.name}, run {repeat + 1} of {repeats}", file=sys.stderr)
            try:
                figures = _run_once(contender, job, problem)
            except RunFailed as failure:
                result.failures.append(f"run {repeat + 1}: {failure}")
                continue
            result.runs.append(figures)
            if math.inf in figures.values():
                result.failures.append(f"run {repeat + 1}: never reached the gap")
    return [result for _, result in entries]


def _run_once(contender: Contender, job: Job, problem: Problem) -> Figures:
    figures: Figures = {}
    with tempfile.TemporaryDirectory(prefix="daeron-benchmark-") as folder:
        fit = contender.fit(job, problem, Path(folder))
    if job.is_small:
        with tempfile.TemporaryDirectory(prefix="daeron-benchmark-") as folder:
            load = contender.sustain(job, problem, Path(folder))
        if load is not None:
            figures = {"subgradients_per_second": load.subgradients_per_second, **_memory(load.memory)}
    return figures if fit is None else {**_fit_figures(fit, problem), **figures}


def _fit_figures(fit: Fit, problem: Problem) -> Figures:
    """A run that misses the gap counts as endless, so that missing can't improve a median."""
    point = first_within_tolerance(fit.trace, problem)
    last = max(fit.trace, key=lambda point: point.time, default=None)
    return {
        "launch_to_gap": point.time - fit.launched if point else math.inf,
        "launch_to_exit": fit.exited - fit.launched if point else math.inf,
        "loaded_to_gap": point.time - fit.loaded if point else math.inf,
        "rounds": point.round if point else math.inf,
        "passes": point.passes if point else math.inf,
        "final_gap": float(problem.gaps(np.array([last.model], dtype=float))[0]) if last else math.inf,
        **_memory(fit.memory),
    }


def _memory(workers: Sequence[Memory]) -> Figures:
    return {name: fmean(getattr(worker, name) for worker in workers) for name in Memory._fields if workers}
