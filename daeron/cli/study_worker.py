"""The process that runs trials. It reads each as a line of JSON, and answers with one."""

import argparse
import contextlib
import io
import json
import os
import re
import signal
import sys
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from daeron.churn.trace import Plan
from daeron.cli.console import say
from daeron.cli.run_plan import plan_run
from daeron.cli.run_sites import added_site
from daeron.cli.study_file import arguments, trial_parser
from daeron.lab.driver.in_lock_step import run_in_lock_step
from daeron.lab.driver.on_processes import run_on_processes
from daeron.lab.driver.scenario import Participant, Scenario
from daeron.lab.driver.simulated import simulate
from daeron.lab.gap.judge import Judge, NoTrueGap
from daeron.lab.study.trial import Result, diverged, result_of
from daeron_node.errors import DaeronError, InputError

_DIVERGED = re.compile(r"no longer (a )?finite")  # a node's failure reaches us only as text


def _scenario(args: argparse.Namespace) -> Scenario:
    plan = plan_run(args, busy_share=1.0)
    changes = list(takewhile(lambda change: change.time < args.seconds, plan.changes))
    sites = {site.name: site for site in plan.sites}
    for change in changes:
        for name in sorted(set(change.ends) - sites.keys()):
            sites[name] = added_site(args, plan.settings, name, "", say)
    slow = {site.name for site in plan.sites[len(plan.sites) - args.slow :]}
    nodes = {
        name: Participant(site.shard, site.source, site.edge, args.slowdown if name in slow else 1.0)
        for name, site in sites.items()
    }
    return Scenario(
        plan.settings,
        nodes,
        Plan(plan.present, changes),
        args.seconds,
        args.seed,
        step_time=args.step_ms / 1000,
        delay=args.delay_ms / 1000,
        lose=args.lose,
        method=args.method or "",
    )


class Worker:
    def __init__(self) -> None:
        self.parser = trial_parser()
        self.judge: tuple[object, Judge] | None = None  # its optima serve every method of a case and seed

    def run(self, case: str, flags: dict[str, Any], files: list[str], seed: int, folder: str) -> Result:
        """On processes if there is a `folder` for their logs."""
        args = arguments(self.parser, flags, files, seed)
        scenario = _scenario(args)
        if self.judge is None or self.judge[0] != (case, seed):
            shards = {name: node.shard for name, node in scenario.nodes.items()}
            try:
                self.judge = (case, seed), Judge(shards, scenario.settings)
            except NoTrueGap as error:
                raise InputError(f"a study needs the true gap, but {error}") from None
        judge = self.judge[1]
        try:
            if folder:
                recording = run_on_processes(scenario, judge, Path(folder), say)
            elif args.lock_step:
                recording = run_in_lock_step(scenario, judge, in_pairs=args.lock_step == "pairs")
            else:
                recording = simulate(scenario, judge)
        except DaeronError as error:
            if _DIVERGED.search(str(error)):
                return diverged()
            raise
        with np.errstate(all="ignore"):
            return result_of(recording, judge, args.seconds)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the study ends its workers itself
    answers, worker = open(os.dup(1), "w"), Worker()  # noqa: SIM115
    os.dup2(2, 1)  # for what a user's method prints
    for line in sys.stdin:
        notices = io.StringIO()
        try:
            with contextlib.redirect_stderr(notices):
                answer: dict[str, Any] = {"result": worker.run(**json.loads(line))}
        except DaeronError as error:
            answer = {"error": str(error), "status": error.exit_status}
        except MemoryError:
            answer = {"error": "out of memory", "status": 1}
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(answer | {"notices": notices.getvalue()}), file=answers, flush=True)
