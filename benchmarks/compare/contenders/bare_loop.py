"""The bare ZeroMQ loop: not a rival, but a yardstick for what daeron's own loop adds."""

import sys
from pathlib import Path

from benchmarks.compare.contender import Contender, Load
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import Job
from benchmarks.compare.peer import read_load
from benchmarks.compare.problem import Problem
from benchmarks.compare.processes import ONE_BLAS_THREAD, run_together


class BareLoop(Contender):
    role = "reference"

    def __init__(self, name: str, *flags: str) -> None:
        self.name, self.flags = name, flags

    def enters(self, job: Job) -> bool:
        return job.is_small

    def sustain(self, job: Job, problem: Problem, folder: Path) -> Load:
        command = [sys.executable, "-m", "benchmarks.peers.bare_loop", *problem.shards, "--out", folder]
        run_together([[*command, *self.flags]], folder, ONE_BLAS_THREAD)
        return read_load(folder)


def contenders(environment: PeerEnvironment) -> list[Contender]:
    # With fewer cores than workers the queues are mostly full, so the lossy loop skips most of its sends.
    return [BareLoop("bare-loop"), BareLoop("bare-loop-lossy", "--lossy")]
