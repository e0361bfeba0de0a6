"""`daeron run` with its defaults. Like a peer's, its trace is the model that the first worker holds."""

import compileall
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.compare.contender import Contender, Fit, Load, Point
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import WORKERS, Job
from benchmarks.compare.problem import Problem
from benchmarks.compare.processes import ROOT, Command, run_together
from benchmarks.peers.memory import memory_of
from daeron.results.logs import read_events

SUSTAINED_SECONDS = 3.0


def _events(folder: Path, worker: int, event: str) -> list[dict]:
    lines = read_events(folder / "out" / "logs" / f"node-{worker}.jsonl")
    return [line for line in lines if line["event"] == event]


class Daeron(Contender):
    name = "daeron"
    role = "ours"

    def _command(self, job: Job, problem: Problem, folder: Path) -> Command:
        words = [sys.executable, "-m", "daeron", "run", *problem.shards, "--loss", job.dataset.loss]
        words += ["--slow", 1, "--slowdown", job.slowdown] if job.slowdown > 1 else []
        words += ["--delay-ms", 1000 * job.delay] if job.delay else []
        return [*words, "--out", folder / "out"]

    def prepare(self, job: Job, problem: Problem) -> str:
        # pip compiles the peers when it installs them, and leaves a checkout as it is.
        for package in ("daeron", "daeron_node", "coordinator"):
            compileall.compile_dir(ROOT / package, quiet=1)
        return "its defaults"

    def fit(self, job: Job, problem: Problem, folder: Path) -> Fit:
        span = run_together([self._command(job, problem, folder)], folder, {})
        loaded = max(_events(folder, worker, "start")[0]["time"] for worker in range(WORKERS))
        trace = [
            Point(line["time"], line["round"], [*line["model"][1:], line["model"][0]], line["passes"])
            for line in _events(folder, 0, "loss")
        ]
        return Fit(span.launched, loaded, span.exited, trace)

    def sustain(self, job: Job, problem: Problem, folder: Path) -> Load:
        # With no aim, the job never comes to rest.
        command = [*self._command(job, problem, folder), "--tol", 0, "--seconds", SUSTAINED_SECONDS]
        with ThreadPoolExecutor(1) as background:
            running = background.submit(run_together, [command], folder, {})
            time.sleep(SUSTAINED_SECONDS)
            memory = [memory_of(_events(folder, worker, "start")[0]["pid"]) for worker in range(WORKERS)]
            running.result()
        rate = 0.0
        for worker in range(WORKERS):
            first, *_, last = _events(folder, worker, "loss")
            rate += (last["steps"] - first["steps"]) / (last["time"] - first["time"])
        return Load(rate, memory)


def contenders(environment: PeerEnvironment) -> list[Contender]:
    return [Daeron()]
