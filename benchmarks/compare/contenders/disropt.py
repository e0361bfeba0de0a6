"""DISROPT, on the MPICH that is installed beside it."""

from collections.abc import Mapping

from benchmarks.compare.contender import Contender
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import WORKERS, Job
from benchmarks.compare.peer import TunedPeer
from benchmarks.compare.processes import Command
from benchmarks.compare.tuning import Iteration


class Disropt(TunedPeer):
    iteration = Iteration(momentum=False, answers_locally=True)
    variables: Mapping[str, str] = {
        "MPIR_CVAR_CH4_NETMOD": "ucx",
        "UCX_TLS": "self,sm",  # shared memory only
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # or waiting workers spin on the cores that the others need
    }
    sustained_rounds = 60

    def commands(self, job: Job, arguments: list[object]) -> list[Command]:
        python = self.environment.python
        launcher = python.with_name("mpiexec.gforker")  # the default launcher listens on every interface
        return [[launcher, "-n", WORKERS, python, "-m", "benchmarks.peers.disropt_fit", *arguments]]


def contenders(environment: PeerEnvironment) -> list[Contender]:
    return [Disropt("disropt", environment)]
