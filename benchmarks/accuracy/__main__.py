"""python -m benchmarks.accuracy public|losses|generated"""

import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import argparse
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.accuracy import cases
from daeron.lab.simulator.world import World
from daeron_node.data.options import ReadOptions
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import shard_from_memory
from tests.support import reference
from tests.support.processes import daeron, write_csv

AIM = 1e-8


def on_processes(case: cases.Case) -> tuple[bool, np.ndarray, int, float]:
    """Whether `daeron run` exited 0, its model, its rounds and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        files = [
            write_csv(Path(folder, f"{at}.csv"), case.X[rows], case.y[rows])
            for at, rows in enumerate(case.parts())
        ]
        flags = [f"--{name}={value}" for name, value in case.settings.items() if name != "intercept"]
        flags += ["--no-intercept"] * ("intercept" in case.settings) + ["--nodes", len(files)]
        began = time.monotonic()
        done = daeron("run", *files, "--target", "y", *flags, "--out", Path(folder, "out"), timeout=600)
        seconds = time.monotonic() - began
        if done.returncode not in (0, 3):
            sys.exit(f"{case.title}: {done.stderr}")
        record = json.loads(Path(folder, "out", "model.json").read_text())
    model = reference.model_vector(record, [f"x{column}" for column in range(case.X.shape[1])])
    return done.returncode == 0, model, record["round"], seconds


def simulated(case: cases.Case) -> tuple[bool, np.ndarray, int, float]:
    parts = case.parts()
    settings = Settings(min_nodes=len(parts), max_rounds=20_000, **case.settings)
    world = World(settings, case.seed, wire=False)
    world.start_coordinator(grace=0)
    for at, rows in enumerate(parts):
        options = read_options(settings, ReadOptions())
        world.add(f"node-{at}", shard_from_memory(case.X[rows], case.y[rows], options, lambda _: None))
    world.run(60, world.is_settled)
    snapshot = world.stored.snapshot
    return snapshot.incumbent.verdict == "converged", snapshot.incumbent.best, snapshot.round, world.now


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=("public", "losses", "generated"))
    parser.add_argument(
        "--data", type=Path, default=reference.PUBLIC_DATA, help="the folder of public data sets"
    )
    parser.add_argument(
        "--count", type=int, help="seeds for each public problem (5), or generated problems (100)"
    )
    parser.add_argument("--first", type=int, default=0, help="the seed of the first generated problem")
    parser.add_argument("--only", default="", help="run the cases whose line holds this text")
    parser.add_argument("--simulated", action="store_true", help="in the simulator, not on processes")
    args = parser.parse_args()
    if args.suite == "generated":
        chosen = cases.generated(args.data, args.count or 100, args.first)
    else:
        chosen = getattr(cases, args.suite)(args.data, args.count or 5)
    results, optima = [], {}
    for case in chosen:
        line = f"{case.title} {case.X.shape} {case.settings} {case.split} on {case.nodes}"
        if args.only not in line:
            continue
        ended, model, rounds, seconds = (simulated if args.simulated else on_processes)(case)
        key = case.title, str(case.settings)
        optima[key] = optima.get(key) or reference.optimum(case.X, case.y, **case.settings)
        gap = reference.objective(case.X, case.y, model, **case.settings) / optima[key] - 1
        flaw = "" if ended and gap < AIM else "FALSE ENDING" if ended else "GAVE UP"
        print(f"{gap:9.1e} {rounds:7} rounds {seconds:6.2f} s  {line} {flaw}", flush=True)
        results.append((ended, gap, rounds, seconds))
    ended, gaps, rounds, seconds = zip(*results, strict=True)
    worst = max(gap for gap, converged in zip(gaps, ended, strict=True) if converged)
    print(f"{sum(ended)} of {len(ended)} converged; their worst gap is {worst:.1e}")
    print(f"rounds: median {statistics.median(rounds):.0f}, most {max(rounds)}")
    print(f"seconds: median {statistics.median(seconds):.2f}, most {max(seconds):.2f}")
    return int(worst >= AIM or sum(ended) < len(ended) * (0.95 if args.suite == "generated" else 1))


sys.exit(main())
