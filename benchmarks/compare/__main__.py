"""Runs daeron and its peers side by side on the same data, and judges them against the exact optimum."""

import argparse
import itertools
import json
import os
import platform
import signal
import sys
from pathlib import Path

from benchmarks.compare import report
from benchmarks.compare.cache import default_cache
from benchmarks.compare.contender import Contender
from benchmarks.compare.contenders import all_contenders
from benchmarks.compare.environment import PeerEnvironment
from benchmarks.compare.jobs import SUITES, Job
from benchmarks.compare.measure import measure
from benchmarks.compare.problem import Problem


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--repeats", type=int, default=5, help="runs of each contender (default: 5)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every run's figures here too")
    parser.add_argument("--jobs", nargs="+", metavar="NAME", help="only these jobs of the suite")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these contenders")
    parser.add_argument(
        "--peers-python",
        type=Path,
        metavar="PYTHON",
        help="an interpreter with benchmarks/peers/requirements.txt (default: .venv-peers, made on demand)",
    )
    parser.add_argument(
        "--cache",
        type=Path,
        default=default_cache(),
        metavar="DIR",
        help="for data (2.6 GB with the heavy jobs), optima and tuned steps (default: %(default)s)",
    )
    return parser


def choose(parser: argparse.ArgumentParser, offered: list, names: list[str] | None) -> list:
    known = [item.name for item in offered]
    for name in names or []:
        if name not in known:
            parser.error(f"{name!r} is not one of: {', '.join(known)}")
    return [item for item in offered if names is None or item.name in names]


def compare(jobs: list[Job], contenders: list[Contender], options: argparse.Namespace) -> bool:
    """Returns whether every run reached the gap."""
    cores = len(os.sched_getaffinity(0))
    machine = f"{cores} cores, {platform.machine()}, Python {platform.python_version()}"
    print(f"{machine}. Runs of each contender: {options.repeats}.\n", flush=True)
    document = {"machine": machine, "repeats": options.repeats, "jobs": []}
    succeeded = True
    for dataset, its_jobs in itertools.groupby(jobs, key=lambda job: job.dataset):
        print(f"{dataset.name}: preparing the data and its optimum", file=sys.stderr)
        problem = Problem(dataset, options.cache)
        for job in its_jobs:
            entrants = [contender for contender in contenders if contender.enters(job)]
            results = measure(job, problem, entrants, options.repeats)
            succeeded &= not any(result.failures for result in results)
            print(report.as_text(job, problem.optimum, results), flush=True)
            document["jobs"].append(report.as_json(job, problem.optimum, results))
            if options.json:
                options.json.write_text(json.dumps(document, indent=1) + "\n")
    return succeeded


def main() -> int:
    parser = build_parser()
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.peers_python and not options.peers_python.is_file():
        parser.error(f"no interpreter at {options.peers_python}")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"no folder for {options.json}")
    contenders = choose(parser, all_contenders(PeerEnvironment(options.peers_python)), options.only)
    jobs = choose(parser, SUITES[options.suite], options.jobs)
    jobs = [job for job in jobs if any(contender.enters(job) for contender in contenders)]
    if not jobs:
        parser.error("none of these contenders enters these jobs")
    # Ending through an exception takes the contenders' processes down too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return 0 if compare(jobs, contenders, options) else 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
