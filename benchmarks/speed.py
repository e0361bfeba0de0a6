"""Fits of tables in memory beside the usual libraries, as medians of alternating runs.

    python -m benchmarks.speed [CASE ...]

It needs the `test` extra, and for the heavy job glum. Exits with status 1 if a case misses its aim, in time
or in loss.
"""

import argparse
import importlib.util
import logging
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import numpy as np
from sklearn.linear_model import LassoCV, LogisticRegression

import daeron
from benchmarks.exact import differing_shards
from daeron.api.in_process import InProcessFit
from daeron.api.inputs import read_site
from daeron.sklearn import DaeronClassifier
from daeron_node.protocol.settings import Settings
from tests.support import reference


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def in_turns(runs, **fits):
    """Each fit's last result and median time, after one run each that warms it up."""
    rounds = [{name: timed(fit) for name, fit in fits.items()} for _ in range(runs + 1)][1:]
    return {name: (rounds[-1][name][0], median(each[name][1] for each in rounds)) for name in fits}


def vector(estimator):
    return np.append(estimator.intercept_, estimator.coef_)


def report(title, ours, theirs, peer, most, excess):
    """`excess` is our loss over the peer's, less 1."""
    ratio = ours / theirs
    print(
        f"{title}: {ours:.3g} s, {ratio:.2f} times {peer}'s {theirs:.3g} s (aim: at most {most:.2f}); "
        f"our loss is {excess:+.0e} off",
        flush=True,
    )
    return ratio <= most


def small(args):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(5000, 20))
    y = 1 * (X @ chance.normal(size=20) / 2 > chance.logistic(size=len(X)))
    found = in_turns(
        args.runs,
        ours=lambda: DaeronClassifier().fit(X, y),
        theirs=lambda: LogisticRegression(C=1e4 / len(X), solver="newton-cholesky").fit(X, y),
    )
    (ours, our_time), (theirs, their_time) = found.values()
    losses = [reference.objective(X, y, vector(it), loss="logistic", l2=1e-4) for it in (ours, theirs)]
    excess = losses[0] / losses[1] - 1
    return report("classifier, 5,000 x 20", our_time, their_time, "scikit-learn", 3, excess) and excess < 1e-9


def lasso(args):
    """The loss is on new rows, since each library chooses its own penalty."""
    chance = np.random.default_rng(0)
    X = chance.normal(size=(args.rows + 50_000, 100)) + 0.5 * chance.normal(size=(args.rows + 50_000, 1))
    y = X @ (chance.normal(size=100) * (np.arange(100) < 20)) / 3 + chance.normal(size=len(X))
    (X, new_X), (y, new_y) = np.split(X, [args.rows]), np.split(y, [args.rows])
    found = in_turns(
        args.runs,
        ours=lambda: daeron.fit(X, y, loss="squared", l1="auto"),
        theirs=lambda: LassoCV().fit(X, y),
    )
    (ours, our_time), (theirs, their_time) = found.values()
    excess = np.mean((ours.predict(new_X) - new_y) ** 2) / np.mean((theirs.predict(new_X) - new_y) ** 2) - 1
    return (
        report(f"l1 auto, {args.rows:,} x 100", our_time, their_time, "LassoCV", 1, excess) and excess < 1e-3
    )


def floor(sites):
    """The seconds that one read of all rows takes, and one Gram matrix of them, on all cores."""
    blocks = [block for X, _ in sites for block in np.array_split(X, len(X) // 1300 + 1)]
    ones = np.ones(blocks[0].shape[1])
    with ThreadPoolExecutor() as pool:
        read = min(timed(lambda: list(pool.map(lambda site: site[0] @ ones, sites)))[1] for _ in range(3))
        gram = min(timed(lambda: list(pool.map(lambda it: it.T @ it, blocks)))[1] for _ in range(3))
    return read, gram


def heavy(args):
    """Our time is from the sites' having their rows to the proof and the standard errors."""
    X, y = differing_shards("logistic", args.rows)
    sites, settings = (
        list(zip(np.split(X, 8), np.split(y, 8), strict=True)),
        Settings(loss="logistic", tol=1e-9),
    )
    job = InProcessFit(settings, [read_site(*site, settings) for site in sites], are_parts=True)
    peers = {"scikit-learn": LogisticRegression(C=np.inf, solver="newton-cholesky")}
    if importlib.util.find_spec("glum"):
        from glum import GeneralizedLinearRegressor

        peers["glum"] = GeneralizedLinearRegressor(family="binomial", alpha=0)
    fits = {name: lambda peer=peer: peer.fit(X, y) for name, peer in peers.items()}
    whole = {"whole": lambda: daeron.fit(*map(list, zip(*sites, strict=True)), loss="logistic", tol=1e-9)}
    found = in_turns(args.runs, ours=lambda: job.run()[0], **whole, **fits)
    (model, our_time), met = found["ours"], "glum" in peers
    least = reference.objective(X, y, np.append(model.intercept, model.coef), loss="logistic")
    for name in peers:
        excess = least / reference.objective(X, y, vector(found[name][0]), loss="logistic") - 1
        met &= report(f"logistic, 8 x {args.rows:,} x 50", our_time, found[name][1], name, 1 / 3, excess)
        met &= excess < 1e-9
    read, gram = floor(sites)
    passes = job.objectives[0].passes / (args.runs + 1)
    print(
        f"  all of daeron.fit: {found['whole'][1]:.3g} s. One read of the rows takes {read:.3g} s "
        f"({X.nbytes / read / 1e9:.0f} GB/s) and one Gram matrix {gram:.3g} s, so the floor for our "
        f"{passes:.1f} passes and the errors is {passes * read + gram:.2g} s"
    )
    return met and model.details["gap_proven"] and "errors" in model.details


CASES = {case.__name__: case for case in (small, lasso, heavy)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    warnings.simplefilter("ignore")
    logging.getLogger("daeron").setLevel(logging.ERROR)
    missed = [name for name in args.cases or CASES if not CASES[name](args)]
    print(f"missed: {', '.join(missed)}" if missed else "every aim is met")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
