"""PyTorch's all-reduce: as it is usually run, and in the faster ways that it allows."""

from collections.abc import Mapping

from benchmarks.compare.contender import Contender
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import WORKERS, Job
from benchmarks.compare.peer import TunedPeer
from benchmarks.compare.processes import Command
from benchmarks.compare.tuning import Iteration

MINI_BATCHES = 16  # 100,000 rows a round: few enough to be cheap, enough for their noise to be under the gap


class Gloo(TunedPeer):
    """One process started for each worker, as torchrun would, but without torchrun's own start-up."""

    variables: Mapping[str, str] = {"GLOO_SOCKET_IFNAME": "lo"}

    def enters(self, job: Job) -> bool:
        return True

    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        if not job.is_small:  # start-up is not part of the heavy figures, and forking saves waiting for it
            return [self.program(job, arguments)]
        return [[*self.program(job, arguments), "--rank", rank] for rank in range(WORKERS)]

    def program(self, job: Job, arguments: list[object]) -> Command:
        return [
            *(self.environment.python, "-m", "benchmarks.peers.gloo_fit", *arguments),
            *("--loss", job.dataset.loss, "--batches", self.iteration.batches),
            *("--slowdown", job.slowdown, "--delay", job.delay),
        ]


class ForkedGloo(Gloo):
    """Imports torch once and forks the workers."""

    def enters(self, job: Job) -> bool:
        return job.is_small

    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        return [self.program(job, arguments)]


class MiniBatchGloo(Gloo):
    iteration = Iteration(batches=MINI_BATCHES)

    def enters(self, job: Job) -> bool:
        return not job.is_small


def contenders(environment: PeerEnvironment) -> list[Contender]:
    return [
        Gloo("gloo", environment),
        ForkedGloo("gloo-forked", environment),
        MiniBatchGloo("gloo-minibatch", environment),
    ]
