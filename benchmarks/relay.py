"""What it costs to send all of a job's traffic through the coordinator. Needs the `test` extra.

    python -m benchmarks.relay

Four encrypted sites fit the same rows twice in turn: listening, and then outbound with a relay. The time
runs from the last join to the first converged model. Processor time and peak memory are the coordinator's.
"""

import argparse
import os
import signal
import statistics
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers.memory import peak_mib
from benchmarks.scale import cpu_seconds
from daeron.environment.threads import ONE_THREAD
from daeron_node.runtime.security import write_secret
from tests.support.processes import Job, read_log, wait_until

NAMES = "abcd"
MEASURES = ("seconds to converge", "processor seconds", "peak MiB")


def write_sites(folder: Path, features: int) -> None:
    chance = np.random.default_rng(0)
    for shift, name in enumerate(NAMES):
        X = chance.normal(shift, 1, (2000, features))
        np.savez(
            folder / f"{name}.npz", X=X, y=X @ chance.normal(1, 0.1, features) + chance.laplace(size=2000)
        )


def fit(data: Path, relayed: bool) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        job, secret = Job(folder), Path(folder) / "secret"
        write_secret(secret)
        try:
            pid = job.coordinator("--min-nodes", 4, "--secret-file", secret, *["--relay"] * relayed).pid
            wait_until(lambda: job.status(secret))
            at_rest = cpu_seconds(pid)
            for name in NAMES:
                job.node(name, data / f"{name}.npz", "--secret-file", secret, *["--outbound"] * relayed)
            # Asking the coordinator would add to its work.
            wait_until(lambda: "converged on 4" in job.output("coordinator"), 600, "the fit")
            used, peak = cpu_seconds(pid) - at_rest, peak_mib(pid)
            job.end("coordinator", number=signal.SIGTERM)
        finally:
            job.close()
        log = job.out / "coordinator.jsonl"
        ended = next(
            line["time"] for line in read_log(log, "model") if line["verdict"] and line["nodes"] == 4
        )
        return ended - read_log(log, "join")[-1]["time"], used, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--features", type=int, nargs="+", default=[20, 300])
    args = parser.parse_args()
    os.environ.update(ONE_THREAD)
    print(f"{'features':>8}  {'median of':22}{'direct':>9}{'relayed':>9}{'ratio':>7}")
    for features in args.features:
        with tempfile.TemporaryDirectory() as data:
            write_sites(Path(data), features)
            pairs = np.array([[fit(Path(data), way) for way in (False, True)] for _ in range(args.repeats)])
        for place, measure in enumerate(MEASURES):
            direct, relayed = map(statistics.median, pairs[:, :, place].T)
            print(f"{features:8}  {measure:22}{direct:9.2f}{relayed:9.2f}{relayed / direct:7.2f}", flush=True)


if __name__ == "__main__":
    main()
