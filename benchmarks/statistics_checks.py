"""Whether intervals cover the truth, and what cross-validation costs beside scikit-learn's.

python -m benchmarks.statistics_checks coverage
python -m benchmarks.statistics_checks ties
python -m benchmarks.statistics_checks penalties
"""

import argparse
import statistics
import sys
import time
import warnings

import numpy as np
from scipy import stats
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.metrics import log_loss, mean_squared_error

import daeron
from tests.programs.sites import model_of
from tests.support.null_effects import KINDS, p_values

NOISES = (stats.norm(), stats.t(3), stats.laplace(), stats.gamma(3))


def covered(seed, level):
    """For each coefficient. Half of the data sets have noise that grows with the first feature."""
    chance = np.random.default_rng([seed, 14])
    rows, noise, growth = chance.choice([200, 500, 2000]), NOISES[seed // 2 % len(NOISES)], seed % 2
    X = np.column_stack((chance.uniform(0, 2, rows), chance.normal(size=rows), chance.random(rows) < 0.4))
    y = 1 + X @ [2, -1, 0.5] + (1 + growth * X[:, 0]) * noise.rvs(rows, random_state=chance)
    truth = np.array([1, 2, -1, 0.5]) + noise.ppf(level) * np.array([1, growth, 0, 0])
    sites = [(X[part], y[part]) for part in np.array_split(np.argsort(y), 2)]
    table = model_of(sites, loss="quantile", quantile=level).to_frame()
    return (table.lower.to_numpy() <= truth) & (truth <= table.upper.to_numpy())


def coverage(args):
    missed = False
    for level in (0.5, 0.9):
        hits = np.array([covered(seed, level) for seed in range(args.count)])
        shares = hits.mean(axis=0)
        print(
            f"quantile {level}: {', '.join(f'{share:.1%}' for share in shares)} by coefficient; "
            f"{hits[::2].mean():.1%} with equal noise and {hits[1::2].mean():.1%} with unequal"
        )
        missed |= not (0.92 <= shares.min() <= shares.max() <= 0.98)
    return missed


def ties(args):
    tails = np.array([p_values(KINDS[seed % len(KINDS)], seed)[0] for seed in range(args.count)])
    given, false = ~np.isnan(tails), tails < 0.05
    print(f"of {args.count} null trials, {given.sum()} have a p-value, and {false.sum()} one under 0.05")
    return false.mean() > 0.07


def timed(fit):
    began = time.perf_counter()
    return fit(), time.perf_counter() - began


def penalties(args):
    """daeron's time is all of `daeron.fit` on 8 nodes. scikit-learn has the pooled rows, and its defaults."""
    warnings.simplefilter("ignore", FutureWarning)
    chance, missed = np.random.default_rng(0), False
    X = chance.normal(size=(200_000, 100)) + 0.5 * chance.normal(size=(200_000, 1))
    scores = X @ (chance.normal(size=100) * (np.arange(100) < 20)) / 3
    (X, new_X), rivals = np.split(X, 2), {}
    rivals["squared", "l1"] = LassoCV(), scores + chance.normal(size=len(scores))
    rivals["logistic", "l2"] = LogisticRegressionCV(), 1.0 * (scores > chance.logistic(size=len(scores)))
    for (loss, penalty), (rival, target) in rivals.items():
        (y, new_y), times = np.split(target, 2), []
        for _ in range(args.runs):
            ours, our_time = timed(lambda: daeron.fit(X, y, loss=loss, **{penalty: "auto"}))  # noqa: B023
            times.append((our_time, timed(lambda: rival.fit(X, y))[1]))  # noqa: B023
        if loss == "squared":
            errors = [mean_squared_error(new_y, model.predict(new_X)) for model in (ours, rival)]
        else:
            errors = [log_loss(new_y, it) for it in (ours.probability(new_X), rival.predict_proba(new_X))]
        our_time, their_time = map(statistics.median, zip(*times, strict=True))
        print(
            f"--{penalty} auto beside {type(rival).__name__}: {errors[0] / errors[1]:.4f} times its error "
            f"on new rows, in {our_time:.1f} s against {their_time:.1f} s ({our_time / their_time:.1f} times)"
        )
        missed |= errors[0] > 1.02 * errors[1] or our_time > 3 * their_time
    return missed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("check", choices=("coverage", "ties", "penalties"))
    parser.add_argument("--count", type=int, default=1000, help="data sets for each quantile")
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    return {"coverage": coverage, "ties": ties, "penalties": penalties}[args.check](args)


if __name__ == "__main__":
    sys.exit(int(main()))
