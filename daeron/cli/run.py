"""daeron run"""

import argparse
import contextlib
import importlib.util
import math
import signal
from collections.abc import Mapping
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.dashboard import add_port_flag
from daeron.cli.flags import (
    add_job_flag,
    add_monitor_flag,
    add_objective_flag,
    add_secret_flags,
    add_settings_flags,
    add_split_flags,
    bounded,
)
from daeron.cli.run_faults import add_fault_flags
from daeron.cli.run_nodes import Nodes, program
from daeron.cli.run_plan import RunPlan, plan_run
from daeron.cli.run_watch import Outcome, Terminated, Watcher, raise_terminated
from daeron.local.cluster import LocalCluster
from daeron.local.folders import claim_folder, holds_results, release_if_unused
from daeron.results.summary import SEPARABLE, describe_model, gap_text
from daeron.text.read_flags import add_site_flags
from daeron_node.errors import DaeronError, InputError
from daeron_node.limits import MAX_NODES
from daeron_node.protocol.names import listed
from daeron_node.protocol.settings import Settings, missing_from
from daeron_node.protocol.state import Snapshot
from daeron_node.records import layout
from daeron_node.records.model import read_model
from daeron_node.records.result import PROVISIONAL, SUCCESSES, cautions, write_model
from daeron_node.shards.shard import Shard
from daeron_node.system import command_line

UNCONVERGED = 3
_TRACKING_PATIENCE = 2.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="one to split, or one for each node (default: the paper's problem)",
    )
    add("--nodes", type=bounded(int, 1, MAX_NODES), metavar="N", help="how many share one file (default: 8)")
    add_split_flags(parser)
    add("--seconds", type=bounded(float, 0), metavar="S", help="run for this long, converged or not")
    add("--out", metavar="DIR", help="a folder for the results (default: a new daeron-out)")
    add("--resume", action="store_true", help="go on with the job in --out")
    add("--dashboard", action="store_true", help="serve a live page, and run until Ctrl-C or --seconds")
    add_port_flag(parser)
    add_objective_flag(parser)
    add_job_flag(parser)
    add_settings_flags(parser)
    add_fault_flags(parser)
    network = parser.add_argument_group("the network")
    add = network.add_argument
    add(
        "--hubs",
        type=bounded(int, 1),
        metavar="N",
        help="make the first N nodes hubs, and the rest their edges",
    )
    add("--bind", default="127.0.0.1:0", metavar="HOST:PORT", help="the coordinator's address")
    add_secret_flags(network, listens=True)
    add_monitor_flag(network)
    add_site_flags(parser.add_argument_group("how the files were saved"))


def main(args: argparse.Namespace) -> int:
    if args.resume and args.out is None:
        raise InputError("--resume needs --out, the folder of the run to go on with")
    plan = plan_run(args)
    if args.dashboard:
        from daeron.dashboard.server import plotly_script

        plotly_script()  # before any work, if it is missing
        args.seconds = math.inf if args.seconds is None else args.seconds
    out = claim_folder(args.out, args.resume)
    if args.resume and not holds_results(out):
        say(f"{out} holds no earlier run, so this one starts afresh")
    signal.signal(signal.SIGTERM, raise_terminated)
    try:
        outcome, shards = _fit(args, plan, out)
        return _conclude(outcome, plan.settings, out, shards)
    except Terminated:
        return Terminated.status
    finally:
        if args.out is None:
            release_if_unused(out)


def _fit(args: argparse.Namespace, plan: RunPlan, out: Path) -> tuple[Outcome, Mapping[str, Shard]]:
    settings, shards = plan.settings, {site.name: site.shard for site in plan.sites}
    with (
        LocalCluster(
            settings, out, say, shards, args.bind, args.secret_file, args.insecure, args.monitor
        ) as cluster,
        contextlib.ExitStack() as page,
    ):
        nodes = Nodes(args, cluster, plan.sites)
        watcher = Watcher(nodes, nodes.launch(plan), args.seconds)
        if args.dashboard:
            from daeron.cli.run_page import serve_page

            watcher.between_looks = page.enter_context(serve_page(args, watcher))
        nodes.introduce()
        nodes.note(plan.sites)
        outcome = watcher.watch()
        page.close()
        cluster.stop_job()
    return outcome, nodes.shards


def _tracking(out: Path, shards: Mapping[str, Shard]) -> str:
    from daeron.lab.gap.judge import MAX_CELLS, QUICK_CELLS, TooLarge
    from daeron.lab.gap.logged import logged_gap
    from daeron.report.run import load_run

    try:
        gap = logged_gap(out, load_run(out, ""), shards, _TRACKING_PATIENCE, False, QUICK_CELLS)[1]
    except TooLarge as error:
        return f"not measured here, since {error}; the report's limit is {MAX_CELLS:,}"
    except DaeronError as error:
        return f"no true gap, since {error}"
    tracking = gap.tracking()
    return tracking.describe() if tracking else "no true gap could be measured while the nodes changed"


def _report_advice(out: Path) -> str:
    command = command_line([*program(), "report", str(out)])
    if importlib.util.find_spec("matplotlib"):
        return f"see it with: {command}"
    from daeron.environment.install import install_command

    return f"see it with: {install_command('report')} && {command}"


def _conclude(outcome: Outcome, settings: Settings, out: Path, shards: Mapping[str, Shard]) -> int:
    started = len(shards)
    snapshot = outcome.overview.snapshot if outcome.overview else None
    if snapshot is None or snapshot.incumbent.loss is None:
        say(f"daeron: {outcome.stopped_by or 'the time was up'} before there was a model")
        return outcome.status or UNCONVERGED
    verdict = snapshot.incumbent.verdict if outcome.settled else ""
    snapshot = snapshot._replace(incumbent=snapshot.incumbent._replace(verdict=verdict))
    if missing := missing_from(snapshot.covered, settings):
        status = _conclude_without(missing, settings, out)
        return outcome.status or status
    try:
        write_model(layout.model_file(out), settings, snapshot)
    except OSError as error:
        show(describe_model(settings, snapshot))
        raise DaeronError(f"can't write {layout.model_file(out)}: {error.strerror}") from None
    aimless = not (settings.aim or verdict or outcome.stopped_by)
    if verdict == "separable":
        say(f"warning: {SEPARABLE}")
    for caution in cautions(settings, snapshot):
        say(f"warning: {caution}")
    if len(snapshot.covered) < started:
        say(
            f"warning: the model is of {snapshot.process_count} of the {started} nodes: those live at the end"
        )
    show(
        f"ran for {outcome.seconds:.2f} s, {gap_text(snapshot)}"
        if aimless
        else _ending(outcome, settings, snapshot)
    )
    show(describe_model(settings, snapshot))
    if outcome.churned:
        show(f"\ntracking: {_tracking(out, shards)}")
    show(f"\nmodel  {layout.model_file(out)}\nlogs   {out / 'logs'}")
    show(_report_advice(out))
    return outcome.status or (0 if verdict in SUCCESSES or aimless else UNCONVERGED)


def _conclude_without(missing: list[str], settings: Settings, out: Path) -> int:
    """The last model lacks required nodes, so the result is the one that the coordinator last wrote."""
    path, lacks = layout.model_file(out), f"lacks {listed(missing, 12)}, which --require names"
    kept = read_model(path).details if path.exists() else {}
    if missing_from([*kept.get("members", ()), *kept.get("replicas", ())], settings):
        say(f"daeron: the job never had all the required nodes: its last model {lacks}")
        return UNCONVERGED
    state = "converged" if kept.get("converged") else "not converged"
    say(f"warning: the last model {lacks}, so model.json stays an earlier one")
    show(f"{state}: loss {kept.get('objective')} over {kept.get('rows')} rows\n\nmodel  {path}")
    return 0 if kept.get("converged") else UNCONVERGED


def _ending(outcome: Outcome, settings: Settings, snapshot: Snapshot) -> str:
    gap, verdict = snapshot.incumbent.gap, snapshot.incumbent.verdict
    estimate = gap_text(snapshot) + ("" if settings.tol is None else f" (aim {settings.tol:g})")
    if verdict == "converged":
        return f"converged in {outcome.seconds:.2f} s, {estimate}"
    if verdict == PROVISIONAL:
        return f"provisional after {outcome.seconds:.2f} s, {estimate}: it needs the nodes that have gone"
    if verdict == "separable":
        return f"finished in {outcome.seconds:.2f} s"
    reason = outcome.stopped_by or "the time was up"
    if verdict:
        reason = "gave up" + " at --max-rounds" * (0 < settings.max_rounds <= snapshot.round)
    if gap is not None and gap <= settings.aim and not verdict:
        estimate = "the fit of the present nodes had not ended"
    return (
        f"{reason} after {outcome.seconds:.2f} s, short of the aim: {estimate}. This is the best model so far"
    )
