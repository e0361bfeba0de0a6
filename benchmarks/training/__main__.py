"""Trains a network on four workers. Needs Linux, and the `test` and `torch` extras.

    python -m benchmarks.training speed [--peers-python VENV/bin/python]   # see requirements.txt
    python -m benchmarks.training accuracy
    python -m benchmarks.training cost

speed: seconds from the first step until every running worker is at the target, on digits sorted by label.
accuracy: every worker's after kills, beside one process that is trained on as many samples.
cost: bytes, memory and a newcomer's wait, with 10^6 and 10^7 parameters.

torchrun and torchft listen on all interfaces, so `speed` moves into a network namespace with only loopback.
The delay is added to each of daeron's messages, but only once to a step of the others, which flatters them.
"""

import argparse
import math
import os
import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.training import cost, worker
from benchmarks.training.job import WORKERS, Job, write_digits
from daeron.environment.threads import ONE_THREAD

CONDITIONS = {"calm": [], "kills": [], "slow": ["--slow", "0.01"], "delay": ["--delay", "0.025"]}
_KILL_EVERY = 5.0
_LEAST_CALM = 2.0  # seconds with all workers, between two kills
_FIRST_KILL = 0.25  # or the fastest would finish before it
_OFFLINE = {"TORCHFT_USE_OTEL": "false", "GLOO_SOCKET_IFNAME": "lo", "RUST_LOG": "error"}


def kill_if_due(job: Job, kill_at: float, now: float) -> float:
    """Returns when the next is due. A slow restart puts it off, or the job could never advance."""
    if len(job.latest()) < WORKERS:
        return max(kill_at, now + _LEAST_CALM)
    return now + _KILL_EVERY if now >= kill_at and job.kill_one() else kill_at


def time_to_target(contender: str, condition: str, seed: int, args: argparse.Namespace) -> tuple[float, int]:
    """Also gives the steps of all workers. The time is infinite if the limit came first."""
    with tempfile.TemporaryDirectory() as folder:
        write_digits(Path(folder), by_label=not args.shuffled)
        flags = [*CONDITIONS[condition], "--method", args.method, "--seed", str(seed)]
        with Job(contender, Path(folder), flags, args.peers_python) as job:
            began = job.wait_for_start()
            kill_at = began + _FIRST_KILL if condition == "kills" else math.inf
            while (now := time.monotonic()) < began + args.limit:
                latest = job.latest()
                if min(line.accuracy for line in latest) >= args.target:
                    return max(line.time for line in latest) - began, job.steps()
                kill_at = kill_if_due(job, kill_at, now)
                time.sleep(0.04)
            return math.inf, job.steps()


def speed(args: argparse.Namespace) -> None:
    contenders = args.contenders or ["daeron", "ddp", *["torchft"] * bool(args.peers_python)]
    print(f"seconds to {args.target:g}% with {args.method} (steps of all workers); inf: over {args.limit:g}")
    for condition in args.conditions:
        found = {}
        for name in contenders:
            runs = sorted(time_to_target(name, condition, seed, args) for seed in range(args.repeats))
            found[name] = runs[len(runs) // 2]
        cells = [f"{name} {seconds:6.2f} ({steps:5})" for name, (seconds, steps) in found.items()]
        peers = [seconds for name, (seconds, _) in found.items() if name != "daeron"]
        if peers and "daeron" in found:
            cells.append(f"speed over the best peer's: {min(peers) / found['daeron'][0]:.2f}")
        print(f"{condition:6}", *cells, sep="   ", flush=True)


def accuracy(args: argparse.Namespace) -> None:
    for method, settings in worker.SETTINGS.items():
        with tempfile.TemporaryDirectory() as place:
            write_digits(folder := Path(place), by_label=True)
            with Job("daeron", folder, ["--method", method]) as job:
                kill_at = job.wait_for_start() + _KILL_EVERY
                # It ends when the next kill would be due.
                while (now := time.monotonic()) < kill_at or len(job.killed) < args.kills:
                    kill_at = kill_if_due(job, kill_at, now)
                    time.sleep(0.05)
                ends, steps = [line.accuracy for line in job.latest()], job.steps()
            model, digits = worker.make_model(), worker.Digits(folder)
        optimizer = getattr(torch.optim, method)(model.parameters(), **settings)
        for _ in range(steps):
            optimizer.zero_grad()
            digits.loss(model).backward()
            optimizer.step()
        workers = " ".join(f"{end:.1f}" for end in ends)
        print(
            f"{method}: {steps} steps; workers {workers}; one process {digits.accuracy(model):.1f}",
            flush=True,
        )


def costs(args: argparse.Namespace) -> None:
    for size in args.sizes:
        figures = cost.measure(args.method, int(size), args.steps)
        print(f"{args.method}, {size:g}:", "; ".join(f"{key} {value:.3g}" for key, value in figures.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    measures = {"speed": speed, "accuracy": accuracy, "cost": costs}
    parser.add_argument("measure", choices=measures)
    parser.add_argument("--method", default="SGD", choices=worker.SETTINGS)
    parser.add_argument("--peers-python", default="")
    parser.add_argument("--contenders", nargs="+", choices=worker.CONTENDERS)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--shuffled", action="store_true", help="deal the digits at random")
    parser.add_argument("--target", type=float, default=95.5)
    parser.add_argument("--limit", type=float, default=25.0, help="seconds for one run")
    parser.add_argument("--repeats", type=int, default=1, help="the median counts")
    parser.add_argument("--kills", type=int, default=4)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    os.environ.update(ONE_THREAD | _OFFLINE)
    torch.set_num_threads(1)
    if args.measure == "speed" and not args.isolated:
        shell = ["sh", "-ec", 'ip link set lo up; hostname localhost; exec "$@"', "sh"]
        again = [sys.executable, "-m", "benchmarks.training", *sys.argv[1:], "--isolated"]
        os.execvp("unshare", ["unshare", "--map-root-user", "--net", "--uts", *shell, *again])
    measures[args.measure](args)


if __name__ == "__main__":
    main()
