"""Sites that visit in turn, and rows that change, on real processes. Needs the `test` extra.

python -m benchmarks.sites [visits] [appended] [drifting]
"""

import argparse
import os
import statistics
import tempfile
import time

import numpy as np

from daeron.environment.threads import ONE_THREAD
from tests.processes.helpers import COLUMNS, Sites, stored_model
from tests.support.processes import Job, read_log, wait_until, write_csv
from tests.support.reference import gap, model_vector, objective, optimum, solve

NAMES = "abcdefgh"


def by_class(sites):
    """Makes the target a class, and gives each site rows of only one."""
    X, y = sites.pooled(NAMES)
    y = 1.0 * (y > np.median(y))
    for name, rows in zip(NAMES, np.array_split(np.argsort(y, kind="stable"), len(NAMES)), strict=True):
        sites.rows[name] = X[rows], y[rows]
        write_csv(sites.path(name), *sites.rows[name])


def visits(job, loss):
    """The coordinator is killed before each visit."""
    sites, gaps = Sites(job.folder, NAMES), []
    if loss == "logistic":
        by_class(sites)
    job.coordinator("--keep-departed", "--loss", loss)
    for _ in range(8):
        for name in NAMES:
            job.end("coordinator")
            job.start("coordinator")
            assert job.node(name, sites.path(name), "--once", out=job.folder / name).wait(60) == 0
        model = stored_model(job.out)
        true_gap = gap(*sites.pooled(NAMES), model_vector(model, COLUMNS), loss=loss)
        gaps.append(f"{true_gap:.0e}{'*' * model['converged']}")
    print(f"{loss}, the true gap after 1 to 8 visits each, with * for converged:", *gaps)


def following(job):
    sites = Sites(job.folder, "abcd")
    job.coordinator("--min-nodes", 4)
    for name in "abcd":
        job.node(name, sites.path(name), "--follow")
    job.converged("abcd")
    return sites


def published(job):
    return read_log(job.out / "coordinator.jsonl", "model")


def appended(job):
    sites, seconds = following(job), []
    rows, first = len(sites.pooled("abcd")[1]), len(published(job))
    for number in range(20):
        began, rows = time.monotonic(), rows + 10
        with open(sites.path("abcd"[number % 4]), "a") as file:
            file.writelines(f"{number},{row},0.1,{row * number}\n" for row in range(10))
        wait_until(lambda rows=rows: (model := stored_model(job.out))["converged"] and model["rows"] == rows)
        seconds.append(time.monotonic() - began)
    lacking = sum(line["nodes"] < 4 for line in published(job)[first:])
    print(
        f"from appending rows to a converged model: median {statistics.median(seconds):.2f} s, "
        f"worst {max(seconds):.2f} s; {lacking} models lacked a site"
    )


def drifting(job):
    """One site's rows are replaced each second. The ratio is to the best model that ignores the changes."""
    sites, periods = following(job), []
    for seed in range(10, 30):
        sites.write("d", seed)
        periods.append((time.time(), sites.pooled("abcd")))
        time.sleep(1)
    models = published(job)
    fixed = solve(*(np.concatenate(parts) for parts in zip(*(rows for _, rows in periods), strict=True)))
    gaps = []
    for began, rows in periods:
        least = optimum(*rows)
        for moment in began + np.linspace(0, 1, 100, endpoint=False):
            model = [line["model"] for line in models if line["time"] <= moment][-1]
            gaps.append([objective(*rows, each) / least - 1 for each in (model, fixed)])
    ours, theirs = np.mean(gaps, axis=0)
    print(f"rows that drift each second: mean true gap {ours:.1e}, tracking ratio {ours / theirs:.2f}")


def main():
    trials = {
        "visits": [lambda job: visits(job, "lad"), lambda job: visits(job, "logistic")],
        "appended": [appended],
        "drifting": [drifting],
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trials", nargs="*", default=list(trials))
    os.environ.update(ONE_THREAD)
    if unknown := set(chosen := parser.parse_args().trials) - trials.keys():
        parser.error(f"there is no trial {unknown.pop()!r}")
    for trial in (each for name in chosen for each in trials[name]):
        with tempfile.TemporaryDirectory() as folder:
            job = Job(folder)
            try:
                trial(job)
            finally:
                job.close()


if __name__ == "__main__":
    main()
