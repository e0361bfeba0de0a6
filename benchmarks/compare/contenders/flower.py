"""Flower: a server and a process for each client."""

from collections.abc import Mapping

from benchmarks.compare.contender import Contender
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import WORKERS, Job
from benchmarks.compare.peer import TunedPeer
from benchmarks.compare.processes import Command, free_port


class Flower(TunedPeer):
    variables: Mapping[str, str] = {
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_LOG_LEVEL": "ERROR",
        "no_grpc_proxy": "127.0.0.1",
    }

    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        program = self.program(job, arguments)
        return [[*program, "--server"], *([*program, "--rank", rank] for rank in range(WORKERS))]

    def program(self, job: Job, arguments: list[object]) -> Command:
        return [
            *(self.environment.python, "-m", "benchmarks.peers.flower_fit", *arguments),
            *("--port", free_port(), "--features", job.dataset.features),
        ]


class ForkedFlower(Flower):
    """Imports Flower once and forks the clients."""

    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        return [self.program(job, arguments)]


def contenders(environment: PeerEnvironment) -> list[Contender]:
    return [Flower("flower", environment), ForkedFlower("flower-forked", environment)]
