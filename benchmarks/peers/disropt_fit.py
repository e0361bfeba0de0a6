"""LAD with DISROPT's distributed subgradient method on a complete graph. Run it under mpiexec."""

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import SubgradientMethod
from disropt.functions import AffineForm, Norm, Variable
from disropt.problems import Problem
from mpi4py import MPI

from benchmarks.peers.options import fit_parser
from benchmarks.peers.recording import TraceRecord, WorkerRecord


class RecordedMethod(SubgradientMethod):
    """DISROPT's own log has no times."""

    def __init__(self, agent: Agent, start: np.ndarray, record: WorkerRecord) -> None:
        super().__init__(agent, start)
        self.record, self.trace = record, TraceRecord()

    def iterate_run(self, **settings: object) -> None:
        super().iterate_run(**settings)
        self.record.count_subgradient()
        if self.agent.id == 0:
            self.trace.add(self.record.subgradients, self.x)


def main() -> None:
    parser = fit_parser(__doc__)
    options = parser.parse_args()
    world = MPI.COMM_WORLD
    if options.schedule.momentum:
        parser.error("DISROPT's subgradient method has no momentum")
    if world.size != len(options.shards):
        parser.error(f"{len(options.shards)} shards for {world.size} MPI processes")

    record = WorkerRecord(world.rank)
    features, target = record.load(options.shards[world.rank])
    rows = len(target)
    design = np.column_stack([features, np.ones(rows)])
    residuals = AffineForm(Variable(design.shape[1]), design.T / rows, -target[:, None] / rows)

    others = [rank for rank in range(world.size) if rank != world.rank]
    agent = Agent(in_neighbors=others, out_neighbors=others, in_weights=[1 / world.size] * world.size)
    agent.set_problem(Problem(Norm(residuals, order=1)))
    method = RecordedMethod(agent, np.zeros((design.shape[1], 1)), record)
    method.run(iterations=options.rounds, stepsize=options.schedule.step_at)

    if options.memory:
        record.measure_memory()
        world.Barrier()
    record.save(options.out)
    if world.rank == 0:
        method.trace.save(options.out)


if __name__ == "__main__":
    main()
