"""Data-parallel subgradient descent with PyTorch: one gloo all-reduce a round, in its default float32."""

import argparse
import itertools
import time

import numpy as np
import torch
import torch.distributed as dist

from benchmarks.peers.forking import forked_workers
from benchmarks.peers.options import fit_parser
from benchmarks.peers.recording import TraceRecord, WorkerRecord


def subgradient(loss: str, features: torch.Tensor, target: torch.Tensor, model: torch.Tensor) -> torch.Tensor:
    scores = (features @ model[:-1]).add_(model[-1])
    slopes = scores.sub_(target).sign_() if loss == "lad" else scores.sigmoid_().sub_(target)
    return torch.cat([slopes @ features, slopes.sum(0, keepdim=True)]) / len(target)


def work(rank: int, options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    workers = len(options.shards)
    # A file store, because the TCP store listens on every interface.
    store = (options.out / "rendezvous").resolve().as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=workers)
    record, trace = WorkerRecord(rank), TraceRecord()
    features, target = map(torch.from_numpy, record.load(options.shards[rank], np.float32))
    batches = itertools.cycle(
        zip(features.chunk(options.batches), target.chunk(options.batches), strict=True)
    )
    model = torch.zeros(features.shape[1] + 1)
    velocity = torch.zeros_like(model)
    dist.barrier()  # so that no work is done before "data loaded"

    for rounds_done in range(options.rounds):
        began = time.perf_counter()
        gradient = subgradient(options.loss, *next(batches), model)
        record.count_subgradient()
        if rank == 0 and options.slowdown > 1:
            time.sleep((options.slowdown - 1) * (time.perf_counter() - began))
        if options.delay:
            # Once a round, though an all-reduce over a real link would pay it on every hop.
            time.sleep(options.delay)
        dist.all_reduce(gradient)
        velocity.mul_(options.schedule.momentum)
        velocity.add_(gradient, alpha=options.schedule.step_at(rounds_done) / workers)
        model -= velocity
        if rank == 0:
            trace.add(rounds_done + 1, model.numpy())

    if options.memory:
        dist.barrier()
        record.measure_memory()
    dist.barrier()
    record.save(options.out)
    if rank == 0:
        trace.save(options.out)
    dist.destroy_process_group()


def main() -> None:
    parser = fit_parser(__doc__)
    parser.add_argument("--loss", choices=["lad", "logistic"], default="lad")
    parser.add_argument("--rank", type=int, help="be this one worker; without it, fork them all")
    parser.add_argument("--batches", type=int, default=1, help="mini-batches in one pass over a shard")
    parser.add_argument("--slowdown", type=float, default=1.0, help="how many times slower worker 0 is")
    parser.add_argument("--delay", type=float, default=0.0, help="seconds added to each exchange")
    options = parser.parse_args()
    if options.rank is not None:
        work(options.rank, options)
        return
    with forked_workers(work, len(options.shards), options):
        pass


if __name__ == "__main__":
    main()
