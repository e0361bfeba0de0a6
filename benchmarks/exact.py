"""How soon daeron proves an answer, beside exact solvers in the same run. Needs the `test` extra.

    python -m benchmarks.exact [CASE ...] [--peers PYTHON] [--rscript RSCRIPT]

`--peers` names an interpreter with benchmarks/peers/exact-requirements.txt, and `--rscript` an R that has
quantreg. Exits with status 1 if a case misses its aim.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import daeron
from tests.support import reference
from tests.support.processes import read_log

ROOT = Path(__file__).parents[1]
PEERS = ROOT / "benchmarks" / "peers"
RELEASE = "7e18a62"
DELAY = 0.05


class Fit(NamedTuple):
    model: daeron.Model
    proven: float  # seconds from the last node's having its rows to the published proof
    loaded: float  # the same to the verdict, which also waits for the standard errors
    whole: float

    def proves(self, gap):
        return self.model.converged and self.model.gap_proven and self.model.estimated_gap <= gap

    @property
    def vector(self):
        return np.array([self.model.intercept, *self.model.coef])


def fit(data, y=None, **options):
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        model = daeron.fit(data, y, out=out, seconds=300, **options)
        whole = time.perf_counter() - began
        loaded = max(read_log(path, "start")[0]["time"] for path in Path(out).glob("logs/*.jsonl"))
        lines = read_log(Path(out, "coordinator.jsonl"), "model")
    times = (
        min((line["time"] for line in lines if line[key]), default=np.inf)
        for key in ("gap_proven", "verdict")
    )
    return Fit(model, *(when - loaded for when in times), whole)


def typical(runs, data, y=None, **options):
    return sorted((fit(data, y, **options) for _ in range(runs)), key=lambda it: it.loaded)[runs // 2]


def differing_shards(loss, rows, width=50, seed=0):
    """Raw columns: neighbours correlate at 0.8, scales span four powers of ten, and means are far from 0.
    Each of the 8 shards has its own means, spreads and coefficients."""
    chance = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(*[np.arange(width)] * 2))).T
    scales, means = 10 ** chance.uniform(-1, 3, width), chance.normal(0, 3, width)
    truth, X, y = chance.normal(0, 0.3, width), np.empty((8, rows, width)), np.empty((8, rows))
    for shard in range(8):
        plain = chance.normal(size=(rows, width)) @ mixing * chance.lognormal(0, 0.3, width)
        plain += chance.normal(0, 0.5, width)
        scores = plain @ (truth + chance.normal(0, 0.1, width))
        X[shard] = (plain + means) * scales
        y[shard] = (
            scores > chance.logistic(size=rows) if loss == "logistic" else scores + chance.laplace(size=rows)
        )
    return X.reshape(-1, width), y.ravel()


def beside_peers(args, loss, gap, commands):
    """Gives each peer's time over ours. A peer is given the pooled rows, and its loading doesn't count."""
    X, y = differing_shards(loss, args.rows, seed=args.seed)
    ours, ratios = typical(args.runs, X, y, loss=loss, tol=gap, split="contiguous"), {}
    least = reference.objective(X, y, ours.vector, loss=loss)
    print(
        f"{loss}, 8 x {args.rows:,} x 50: {ours.proven:.2f} s from data loaded to a proven "
        f"{ours.model.estimated_gap:.0e}, {ours.loaded:.2f} s with standard errors, "
        f"and {ours.whole:.2f} s for all of daeron.fit",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        X.tofile(f"{folder}/X.f8")
        y.tofile(f"{folder}/y.f8")
        for name, command in commands.items():
            done = subprocess.run(
                [*command, folder, str(args.runs)], capture_output=True, text=True, cwd=folder
            )
            if done.returncode:
                sys.exit(f"{name} failed: {done.stderr[-2000:]}")
            seconds, *model = json.loads(done.stdout.splitlines()[-1])
            excess = reference.objective(X, y, model, loss=loss) / least - 1
            ratios[name] = seconds / ours.proven if excess > -gap else 0.0  # a better model refutes our proof
            print(
                f"  {name}: {seconds:.2f} s, {ratios[name]:.1f} times ours; its loss is {excess:+.0e} off",
                flush=True,
            )
    return ours.proves(gap), ratios


def logistic(args):
    aims = {"sklearn": 3} | ({"glum": 3, "dask": 5, "spark": 5} if args.peers else {})
    commands = {name: [args.peers or sys.executable, PEERS / "exact_fit.py", name] for name in aims}
    proven, ratios = beside_peers(args, "logistic", 1e-9, commands)
    return proven and all(ratios[name] >= aim for name, aim in aims.items())


def lad(args):
    methods = ("pfn", "fn") if args.rscript else ()
    commands = {f"quantreg {name}": [args.rscript, PEERS / "quantreg.R", name] for name in methods}
    proven, ratios = beside_peers(args, "lad", 1e-9, commands)
    return proven and min(ratios.values(), default=3) >= 3


def trips(args):
    """Every message between nodes is late by DELAY, so a round trip takes twice that."""
    X, y = differing_shards("logistic", 2000, seed=args.seed)
    housing, met = reference.PUBLIC_DATA / "housing.csv", True
    for title, data, options, aim in (
        ("logistic, 8 x 2,000 x 50", (X, y), {"loss": "logistic", "tol": 1e-9, "split": "contiguous"}, 12),
        ("lad, housing.csv", (housing,), {"target": "median_house_value", "tol": 1e-6}, 35),
    ):
        ours = typical(args.runs, *data, delay_ms=1000 * DELAY, **options)
        count = ours.loaded / (2 * DELAY)
        print(f"{title}: {count:.0f} round trips to a proven {ours.model.estimated_gap:.0e} (aim {aim})")
        met &= ours.proves(options["tol"]) and count <= aim
    return met


def hard(args):
    chance, met = np.random.default_rng(args.seed), True
    X, wide = chance.normal(size=(100_000, 10)), chance.normal(size=(100, 1000))
    scores = X @ chance.normal(size=10) + 2 * chance.normal(size=len(X))
    target = wide[:, :10] @ chance.normal(size=10) + 0.1 * chance.normal(size=100)
    for title, data, options in (
        ("hinge, 10 positives in 100,000", (X, scores >= np.sort(scores)[-10]), {"loss": "hinge"}),
        ("lasso, 100 x 1,000", (wide, target), {"loss": "squared", "l1": 0.01}),
    ):
        ours = typical(args.runs, *data, **options)
        print(f"{title}: {ours.whole:.1f} s to a proven {ours.model.estimated_gap:.0e} (aim 10 s)")
        met &= ours.proves(1e-9) and ours.whole <= 10
    return met


def small(args):
    """`daeron run` from launch to exit, in turns with the first release's."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=release, check=True)
        times = {str(ROOT): [], release: []}
        for source in times:
            for package in ("daeron", "daeron_node", "coordinator"):
                compileall.compile_dir(Path(source, package), quiet=1)
        for source in [*times] * 7 * args.runs:
            with tempfile.TemporaryDirectory() as out:
                began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": source}
                command = [sys.executable, "-m", "daeron", "run"]
                subprocess.run(command, cwd=out, env=environment, capture_output=True, check=True)
                times[source].append(time.perf_counter() - began)
    ours, theirs = map(median, times.values())
    print(f"the small job: {ours:.2f} s, {ours / theirs:.2f} times the release's {theirs:.2f} s (aim 1.25)")
    return ours <= 1.25 * theirs


CASES = {case.__name__: case for case in (small, hard, trips, logistic, lad)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=200_000, help="in each of the 8 large shards")
    parser.add_argument("--runs", type=int, default=3, help="of which the median counts")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--rscript")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    missed = [name for name in args.cases or CASES if not CASES[name](args)]
    print(f"missed: {', '.join(missed)}" if missed else "every aim is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
