"""Sparse and wide fits, beside other libraries in the same run. Linux only.

    python -m benchmarks.wide [CASE ...] [--peers PYTHON] [--spark PYTHON]

`--peers` names an interpreter that has skglm, and `--spark` one that has pyspark.
daeron's time is all of `daeron.fit`: reading the rows, starting any processes, and the proof. The cases
text_column, exchanges and lasso run in this process and count CPU time. The others run on 8 nodes.
Exits with status 1 if a case misses its aim.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse

import daeron
from benchmarks.peers.memory import memory_of, peak_mib

GAP = 1e-6
PEER = Path(__file__).parent / "peers/wide_fit.py"


def hashed_texts(rows, columns=2**20, seed=0):
    """Counts of words and of pairs of words, and a noisy linear score.

    Words follow Zipf's law, and half of a text's are its topic's. Topics, pairs and the texts' uneven
    lengths make the columns correlated, as those of real texts are.
    """
    chance, vocabulary, topics = np.random.default_rng(seed), 30_000, 20
    lengths = 2 + chance.lognormal(2.4, 0.8, rows).astype(int)
    text = np.repeat(np.arange(rows), lengths)
    shares = 1 / (np.arange(vocabulary) + 2.7) ** 1.75
    words = chance.choice(vocabulary, len(text), p=shares / shares.sum())
    topical = chance.random(len(text)) < 0.5
    words = (words + topical * 700 * (1 + chance.integers(topics, size=rows))[text]) % vocabulary
    terms = (
        np.concatenate((words, words + vocabulary * (1 + np.roll(words, 1))))
        * 2_654_435_761
        % 4_294_967_291
        % columns
    )
    X = sparse.csr_array((np.ones(len(terms)), (np.tile(text, 2), terms)), shape=(rows, columns))
    X = sparse.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), shape=X.shape)
    scores = X @ (0.4 * chance.normal(size=columns))
    return X, scores - np.median(scores) + chance.logistic(size=rows)


def descendants(pid):
    with suppress(OSError):
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                yield from (child, *descendants(child))


def largest_process():
    return max(map(peak_mib, descendants("self")), default=0)


def all_processes():
    """Reading this slows the processes down."""
    return sum(memory_of(pid).pss_mib for pid in ("self", *descendants("self")))


class Fit(NamedTuple):
    model: daeron.Model
    seconds: float
    mib: float

    @property
    def exchanges(self):
        """Of a fit in this process."""
        return self.model.history[-1]["round"]

    @property
    def is_exact(self):
        return self.model.converged and self.model.gap_proven and self.model.estimated_gap <= GAP


def fit(title, data, y=None, memory=largest_process, **options):
    readings, done = [0], threading.Event()

    def watch():
        while not done.wait(0.2):
            with suppress(OSError, LookupError):  # a process has just ended
                readings.append(memory())

    (watcher := threading.Thread(target=watch)).start()
    began, cpu = time.perf_counter(), sum(os.times()[:4])
    try:
        model = daeron.fit(data, y, nodes=8, tol=GAP, seconds=600, **options)
        found = Fit(model, time.perf_counter() - began, max(readings))
    finally:
        done.set()
        watcher.join()
    print(
        f"{title}: {found.seconds:.1f} s ({sum(os.times()[:4]) - cpu:.1f} s of CPU), "
        f"{'a proven' if model.gap_proven else 'an estimated'} gap of {model.estimated_gap:.1e}, "
        f"{found.mib:.0f} MiB in {memory.__name__.replace('_', ' ')}",
        flush=True,
    )
    return found


def fit_here(data, y=None, **options):
    """In this process. Its seconds are of CPU time, and its `mib` is not measured."""
    began = time.process_time()
    model = daeron.fit(data, y, **options)
    return Fit(model, time.process_time() - began, 0.0)


def ratio_to(name, python, X, y, penalty, ours):
    """Our time over the peer's. Its goal is GAP above our loss, and so no harder than GAP above the least."""
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(f"{folder}/X.npz", sparse.csr_matrix(X), compressed=False)
        np.save(f"{folder}/y.npy", y)
        goal = ours.model.loss * (1 + GAP)
        command = [python, PEER, name, folder, str(penalty), str(goal)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if done.returncode:
        sys.exit(f"{name} failed: {done.stderr[-2000:]}")
    seconds, iterations, value = json.loads(done.stdout.splitlines()[-1])
    outcome = f"daeron takes {ours.seconds / seconds:.2f} times that" + ", and it fell short" * (value > goal)
    print(f"  {name}: {seconds:.1f} s for {iterations:.0f} iterations; {outcome}", flush=True)
    return ours.seconds / seconds


def logistic(args):
    X, scores = hashed_texts(args.rows)
    y, met = (scores > 0).astype(float), True
    print(f"{args.rows:,} texts, {X.nnz:,} non-zeros in {len(np.unique(X.indices)):,} columns")
    for l2 in (1e-3, 1 / args.rows):  # the second is scikit-learn's default
        ours = fit(f"logistic, l2 {l2:g}", X, y, loss="logistic", l2=l2)
        met &= ours.is_exact and ours.mib <= 500
        met &= ratio_to("sklearn", sys.executable, X, y, l2, ours) <= 1
        if args.spark:
            met &= ratio_to("spark", args.spark, X, y, l2, ours) <= 0.5
    return met


def lasso_strength(X, y):
    return np.abs(X.T @ (y - y.mean())).max() / len(y) / 1000


def lasso(args):
    X, y = hashed_texts(args.rows)
    l1, ratios = lasso_strength(X, y), []
    for _ in range(args.runs):
        ours = fit_here(X, y, loss="squared", l1=l1)
        print(f"lasso, l1 {l1:.2g}: {ours.seconds:.1f} s, {np.count_nonzero(ours.model.coef):,} in use")
        if args.peers:
            ratios.append(ratio_to("skglm", args.peers, X, y, l1, ours))
    if ratios:
        print(f"  the median ratio is {statistics.median(ratios):.2f}")
    return ours.is_exact and (not ratios or statistics.median(ratios) <= 1.5)


def correlated_rows(rows, columns):
    """Neighbouring columns are correlated at 0.99."""
    chance = np.random.default_rng(0)
    noise = chance.normal(size=(rows, columns + 1_000)) * (1 - 0.99**2) ** 0.5
    X = signal.lfilter([1], [1, -0.99], noise)[:, 1_000:].copy()
    return X, X[:, ::500] @ chance.normal(size=columns // 500) + chance.normal(size=rows)


def exchanges(args):
    """They hardly depend on the machine, or on how the rows are split."""

    def count(title, X, y, loss, **penalty):
        ours = fit_here(X, y > 0 if loss in ("logistic", "hinge") else y, loss=loss, **penalty)
        print(f"{title}, {loss}, {penalty}: {ours.exchanges} exchanges, {ours.seconds:.1f} s", flush=True)
        return ours.exchanges if ours.model.converged and ours.model.gap_proven else np.inf

    chance = np.random.default_rng(0)
    counts = [
        count("8 x 100,000", chance.normal(size=(8, 100_000)), chance.normal(size=8), "squared", l2=0.1)
    ]
    for rows, columns in ((600, 5_000), (args.rows // 20, 3_000)):
        X, y = correlated_rows(rows, columns)
        for loss, penalty in (
            ("squared", {"l2": 1e-3}),
            ("squared", {"l1": 0.05}),
            ("logistic", {"l2": 1e-3}),
        ):
            counts.append(count(f"{rows:,} x {columns:,} correlated", X, y, loss, **penalty))
    X, y = hashed_texts(args.rows)
    counts += [count(f"{len(y):,} texts", X, y, "logistic", l2=l2) for l2 in (1e-3, 1e-4, 5e-6)]
    counts.append(count(f"{len(y):,} texts", X, y, "squared", l1=float(lasso_strength(X, y))))
    X, y = hashed_texts(args.rows // 20)
    counts += [count(f"{len(y):,} texts", X, y, "hinge", l2=l2) for l2 in (1e-3, 1e-4, 1e-5)]
    counts += [count(f"{len(y):,} texts", X, y, "lad", l1=l1) for l1 in (1e-3, 3e-4)]
    return max(counts) <= 200


def text_column(args):
    """From one number of levels to the next, the cost of an exchange may change at most threefold."""
    chance, rows, met = np.random.default_rng(0), 30_000, True
    numbers = chance.normal(size=(5, rows))
    for loss in ("squared", "logistic", "lad"):
        costs = []
        for count in (200, 500, 1_200, 2_200, 3_000, 8_000, 20_000):
            codes = chance.permutation(rows) % count
            y = numbers.sum(axis=0) + chance.normal(size=count)[codes] + chance.normal(size=rows)
            table = {f"x{at}": column for at, column in enumerate(numbers)}
            table |= {"shop": np.char.add("s", codes.astype(str)), "y": y > 0 if loss == "logistic" else y}
            with warnings.catch_warnings(action="ignore"):  # of the levels that have only one label
                fits = [fit_here(table, loss=loss, target="y", text=["shop"]) for _ in range(args.runs)]
                tracemalloc.start()
                ours = fit_here(table, loss=loss, target="y", text=["shop"])
            mib = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            costs.append(statistics.median(it.seconds / it.exchanges for it in fits))
            seconds = statistics.median(it.seconds for it in fits)
            print(
                f"{loss}, {count:,} levels: {ours.exchanges} exchanges, {seconds:.2f} s, {mib:.0f} MiB",
                flush=True,
            )
            met &= ours.is_exact and mib < 100
        met &= all(1 / 3 < later / earlier < 3 for earlier, later in pairwise(costs))
    return met


def growth(args):
    times = []
    for rows in (args.rows // 10, args.rows):
        X, scores = hashed_texts(rows)
        times.append(fit(f"{X.nnz:,} non-zeros", X, scores > 0, loss="logistic", l2=1e-4).seconds)
    print(f"  ten times the non-zeros take {times[1] / times[0]:.1f} times as long")
    return times[1] <= 12 * times[0]


def levels(_):
    chance, rows = np.random.default_rng(0), 100_000
    slopes, effects = chance.normal(size=10), chance.normal(size=20_000)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("shop," + "".join(f"c{at}," for at in range(10)) + "y\n")
        for _ in range(10):
            numbers, codes = chance.normal(size=(rows, 10)), chance.integers(len(effects), size=rows)
            y = numbers @ slopes + effects[codes] + chance.normal(size=rows)
            np.savetxt(file, np.column_stack((codes, numbers, y)), "s%d" + ",%.5f" * 11)
        file.flush()
        ours = fit(
            "1,000,000 rows, 20,000 levels",
            file.name,
            memory=all_processes,
            target="y",
            loss="squared",
            l2=1e-6,
        )
    return ours.is_exact and ours.mib < 1024


def correlated(_):
    X, y = correlated_rows(2_000, 10_000)
    fits = [
        fit(f"2,000 x 10,000 correlated, {key} {size}", X, y, loss="squared", **{key: size})
        for key, size in (("l2", 0.1), ("l2", 0.001), ("l1", 0.05))
    ]
    return all(ours.is_exact and ours.seconds <= 30 for ours in fits)


def short(_):
    chance = np.random.default_rng(0)
    ours = fit(
        "8 x 100,000 ridge", chance.normal(size=(8, 100_000)), chance.normal(size=8), loss="squared", l2=0.1
    )
    return ours.is_exact and ours.seconds <= 5


# The case that counts the caller's memory comes first.
CASES = {
    case.__name__: case
    for case in (levels, short, correlated, logistic, growth, lasso, exchanges, text_column)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=200_000, help="of the texts")
    parser.add_argument("--runs", type=int, default=5, help="of lasso and text_column, for a median")
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--spark", metavar="PYTHON")
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    missed = [name for name in args.cases or CASES if not CASES[name](args)]
    print(f"missed: {', '.join(missed)}" if missed else "every aim is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
