"""The least that gossip over ZeroMQ costs: a LAD subgradient, one table sent and the inbox drained a step.

It has no pacing, liveness, validation or stopping rule, so it gives a rate and is not judged as a fit.
"""

import argparse
import contextlib
import multiprocessing
import random
import time
from collections.abc import MutableSequence
from multiprocessing.synchronize import Barrier

import msgpack
import numpy as np
import zmq

from benchmarks.peers.forking import forked_workers
from benchmarks.peers.options import shard_parser
from benchmarks.peers.recording import WorkerRecord

ADDRESS = "tcp://127.0.0.1"
HIGH_WATER_MARK = 8
STEP = 0.01
BARRIER_SECONDS = 60
RETRY_MILLISECONDS = 1


def connect(context: zmq.Context, port: int) -> zmq.Socket:
    outbox = context.socket(zmq.PUSH)
    outbox.setsockopt(zmq.IMMEDIATE, 1)
    outbox.setsockopt(zmq.SNDHWM, HIGH_WATER_MARK)
    outbox.connect(f"{ADDRESS}:{port}")
    return outbox


def send(outbox: zmq.Socket, table: bytes) -> bool:
    try:
        outbox.send(table, zmq.NOBLOCK)
    except zmq.Again:
        return False
    return True


def drain(inbox: zmq.Socket, counts: list[int], sums: np.ndarray) -> None:
    with contextlib.suppress(zmq.Again):
        while True:
            for row, (count, packed_sum) in enumerate(msgpack.unpackb(inbox.recv(zmq.NOBLOCK))):
                if count > counts[row]:
                    counts[row] = count
                    sums[row] = np.frombuffer(packed_sum)


def work(rank: int, options: argparse.Namespace, ports: MutableSequence[int], barrier: Barrier) -> None:
    record = WorkerRecord(rank)
    features, target = record.load(options.shards[rank])
    design = np.column_stack([features, np.ones(len(target))])
    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    inbox.setsockopt(zmq.RCVHWM, HIGH_WATER_MARK)
    ports[rank] = inbox.bind_to_random_port(ADDRESS)
    barrier.wait()
    outboxes = [connect(context, port) for other, port in enumerate(ports) if other != rank]
    counts, sums = [0] * len(ports), np.zeros((len(ports), design.shape[1]))
    barrier.wait()

    deadline = time.monotonic() + options.seconds
    while time.monotonic() < deadline:
        model = -STEP * sums.sum(axis=0)
        sums[rank] += np.sign(design @ model - target) @ design / len(target)
        counts[rank] += 1
        record.count_subgradient()
        table = msgpack.packb([(count, row.tobytes()) for count, row in zip(counts, sums, strict=True)])
        while not send(random.choice(outboxes), table) and not options.lossy and time.monotonic() < deadline:
            inbox.poll(RETRY_MILLISECONDS)
            drain(inbox, counts, sums)
        drain(inbox, counts, sums)

    record.measure_memory()
    barrier.wait()
    record.save(options.out)
    context.destroy(linger=0)


def main() -> None:
    parser = shard_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--lossy", action="store_true", help="skip the send when the queue is full")
    options = parser.parse_args()
    workers = len(options.shards)
    context = multiprocessing.get_context("fork")
    ports, barrier = context.RawArray("i", workers), context.Barrier(workers, timeout=BARRIER_SECONDS)
    with forked_workers(work, workers, options, ports, barrier):
        pass


if __name__ == "__main__":
    main()
