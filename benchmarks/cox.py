"""Cox regression over sites, beside lifelines and R's coxph on the pooled rows with a stratum for each site.

    python -m benchmarks.cox --sites 8 --rows 100000 --features 20 --runs 3

Each time is that of the fit with its standard errors, from rows in memory. daeron's is given both in the
caller's process and on node processes, with their start. R skips its concordance, as daeron has none.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import daeron

SCRIPT = """
library(survival)
given <- commandArgs(TRUE); width <- as.integer(given[2])
rows <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), ncol=width + 3, byrow=TRUE)
X <- rows[, 1:width]; y <- Surv(rows[, width + 1], rows[, width + 2]); site <- rows[, width + 3]
assignInNamespace("concordancefit", function(...) list(count=rep(0, 5), concordance=0, var=0), "survival")
seconds <- system.time(fit <- coxph(y ~ X + strata(site)))[["elapsed"]]
cat(format(c(seconds, coef(fit), sqrt(diag(vcov(fit)))), digits=15))
"""


def make_sites(count, rows, features):
    """Times in whole days, so that most are tied."""
    chance, sites = np.random.default_rng(0), []
    effects = chance.normal(size=features) / np.sqrt(features)
    for number in range(count):
        X = chance.normal(size=(rows, features)) + 0.1 * number
        death, loss = chance.exponential(1000 * np.exp(-X @ effects)), chance.uniform(0, 3000, rows)
        frame = pd.DataFrame(X).add_prefix("x")
        sites.append(frame.assign(time=np.ceil(np.minimum(death, loss)), died=1 * (death < loss)))
    return sites


def pooled(sites):
    return pd.concat([site.assign(site=number) for number, site in enumerate(sites)], ignore_index=True)


def by_daeron(sites, **options):
    began = time.perf_counter()
    model = daeron.fit(sites, loss="cox", time="time", target="died", **options)
    return time.perf_counter() - began, model.coef, model.std_error


def by_lifelines(sites):
    from lifelines import CoxPHFitter

    frame = pooled(sites)
    began = time.perf_counter()
    fit = CoxPHFitter().fit(frame, "time", "died", strata="site")
    return time.perf_counter() - began, fit.params_.to_numpy(), fit.standard_errors_.to_numpy()


def by_r(sites):
    with tempfile.TemporaryDirectory() as folder:
        pooled(sites).to_numpy(float).tofile(rows := Path(folder, "rows"))
        (script := Path(folder, "fit.R")).write_text(SCRIPT)
        command = ["Rscript", script, rows, str(sites[0].shape[1] - 2)]
        seconds, *numbers = map(float, subprocess.check_output(command, text=True).split())
    return seconds, *np.reshape(numbers, (2, -1))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for flag, default in (("--sites", 8), ("--rows", 100_000), ("--features", 20), ("--runs", 3)):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    sites = make_sites(args.sites, args.rows, args.features)
    contenders = {
        "daeron": by_daeron,
        "daeron on nodes": lambda sites: by_daeron(sites, nodes=len(sites)),
        "lifelines": by_lifelines,
        "R coxph": by_r,
    }
    runs = [{name: fit(sites) for name, fit in contenders.items()} for _ in range(args.runs)]
    seconds = {name: statistics.median(run[name][0] for run in runs) for name in contenders}
    _, coef, errors = runs[0]["daeron"]
    for name, (_, their_coef, their_errors) in runs[0].items():
        print(
            f"{name:16} {seconds[name]:7.2f} s, {seconds[name] / seconds['daeron']:5.1f} times daeron's; "
            f"coefficients within {np.abs((their_coef - coef) / errors).max():.0e} errors, "
            f"errors within {np.abs(their_errors / errors - 1).max():.0e}"
        )


if __name__ == "__main__":
    main()
