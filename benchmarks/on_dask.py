"""A logistic fit of a Dask frame beside dask-glm, on one local cluster, as medians of alternating runs.

    python -m benchmarks.on_dask [--solver admm]

It needs the `test` extra and dask-glm. Exits with status 1 unless daeron is 5 times sooner at no worse a
loss, with under 300 MiB in the client.
"""

import argparse
import resource
import sys
import time
from statistics import median

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, wait

import daeron

FEATURES = [f"x{at}" for at in range(50)]


def partition(seed, rows):
    chance = np.random.default_rng([seed, 24])
    X = chance.normal(size=(rows, len(FEATURES))) + 0.5 * chance.normal(size=(rows, 1))
    scores = X @ np.random.default_rng(0).normal(0, 0.2, len(FEATURES))
    return pd.DataFrame(X, columns=FEATURES).assign(y=1.0 * (scores > chance.logistic(size=rows)))


def timed(fit):
    began = time.perf_counter()
    return fit(), time.perf_counter() - began


def compare(args):
    frame = dd.from_map(partition, range(8), rows=args.rows, meta=partition(0, 0)).persist()
    wait(frame)

    def ours():
        model = daeron.fit(frame, target="y", loss="logistic")
        return model.intercept, model.coef

    ours()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # before the peer's imports

    from dask_glm.estimators import LogisticRegression

    X, y = (it.to_dask_array(lengths=True).persist() for it in (frame[FEATURES], frame.y))
    wait([X, y])

    def theirs():
        model = LogisticRegression(solver=args.solver, lamduh=0.0).fit(X, y)
        return model.intercept_, model.coef_

    rounds = [(timed(ours), timed(theirs)) for _ in range(args.runs)]
    our_time, their_time = (median(seconds for _, seconds in runs) for runs in zip(*rounds, strict=True))
    margins = ((X @ coef + intercept) * (1 - 2 * y) for (intercept, coef), _ in rounds[-1])
    our_loss, their_loss = (float(np.logaddexp(0, each).mean()) for each in margins)
    print(f"{8 * args.rows * 51 * 8 / 2**20:.0f} MiB on 2 workers: {our_time:.2f} s")
    print(f"{their_time / our_time:.1f} times sooner than {args.solver}: {their_time:.1f} s (aim 5)")
    print(f"our loss is {our_loss / their_loss - 1:+.0e} off; the client peaks at {peak:.0f} MiB (aim 300)")
    return their_time >= 5 * our_time and our_loss <= their_loss * (1 + 1e-9) and peak < 300


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=205_000, help="in each of the 8 partitions")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--solver", default="newton", help="dask-glm's; its own default is admm")
    args = parser.parse_args()
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
        return not compare(args)


if __name__ == "__main__":
    sys.exit(main())
