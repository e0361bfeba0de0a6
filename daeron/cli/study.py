"""daeron study"""

import argparse
import contextlib
import json
import os
import signal
import sys
from pathlib import Path

from daeron.cli.commands import command_parser, flags_of
from daeron.cli.console import say, show
from daeron.cli.flags import bounded
from daeron.cli.parser import converted
from daeron.cli.study_file import read_study
from daeron.lab.study import summary
from daeron.lab.study.pool import run_trials
from daeron.lab.study.store import Store
from daeron.lab.study.trial import Result, Trial
from daeron.text.table import counted
from daeron.text.terminal import printable
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.records.files import write_atomically


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the study: flags of `run`, seeds, and a table for each method")
    add("--json", action="store_true", help="print the measures as JSON")
    add("--processes", action="store_true", help="run real nodes, in place of the simulator")
    add("--out", metavar="DIR", help="for the results, and to go on from (default: daeron-out-NAME)")
    add(
        "--workers",
        type=bounded(int, 1, 1024),
        metavar="N",
        help="trials at a time (default: one for each core, or 1 with --processes)",
    )


def main(args: argparse.Namespace) -> int:
    trials, own = read_study(args.file)
    actions = flags_of(command_parser("study")[1])
    for flag, (source, value) in own.items():
        setattr(args, flag, getattr(args, flag) or converted(actions[flag], value, source))
    if args.processes and any("lock-step" in trial.flags for trial in trials):
        raise InputError(
            f"{args.file} has lock-step, and real nodes keep none; leave out that or --processes"
        )
    for library in ("matplotlib", "tqdm"):
        require(library, "study")
    store = Store(Path(args.out or f"daeron-out-{Path(args.file).stem}"), args.processes)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    results = _results(trials, store, args.workers or (1 if args.processes else _cores()))
    done = [(trial, results[trial[:4]]) for trial in trials]
    cases = summary.gather(done)
    as_json, as_text = json.dumps(summary.as_json(cases)), summary.describe(cases)
    show(as_json if args.json else as_text)
    for note in summary.untuned(cases):
        say(note)
    from daeron.lab.study.figures import write_figures

    write_atomically(store.out / "summary.json", f"{as_json}\n".encode())
    write_atomically(store.out / "summary.txt", f"{printable(as_text)}\n".encode())
    summary.write_tables(done, cases, store)
    write_figures(cases, store.out)
    say(f"the tables and figures are in {store.out}")
    return 0


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _results(trials: list[Trial], store: Store, workers: int) -> dict[object, Result]:
    from tqdm import tqdm

    results: dict[object, Result] = {trial[:4]: it for trial in trials if (it := store.load(trial))}
    if results:
        say(f"{store.out} already holds {len(results):,} of the {counted(len(trials), 'trial')}")
    missing = [trial for trial in trials if trial[:4] not in results]
    # On a terminal a bar, and in a pipe a line for each trial.
    with tqdm(total=len(trials), initial=len(results), unit="trial", disable=None, leave=False) as bar:

        def notify(text: str) -> None:
            bar.write(printable(text), sys.stderr)

        try:
            finished = run_trials(missing, "daeron.cli.study_worker", workers, store.folder, notify)
            with contextlib.closing(finished):
                for trial, result in finished:
                    store.save(trial, result)
                    results[trial[:4]] = result
                    bar.update()
                    if bar.disable:
                        say(f"trial {len(results):,} of {len(trials):,}: {trial.title}")
        except KeyboardInterrupt:
            notify(f"interrupted after {counted(len(results), 'trial')}; the same command goes on from there")
            raise
    return results
