"""What the flags of `daeron run` ask for, checked before any process starts."""

import argparse
from collections.abc import Iterable
from typing import NamedTuple

from daeron.churn.models import BUSY_SHARE
from daeron.churn.trace import Change, of_nodes
from daeron.cli.console import say
from daeron.cli.flags import settings_from
from daeron.cli.run_faults import churn_from
from daeron.cli.run_sites import Site, can_generate, plan_sites
from daeron.text.graphs import Graph, check_names, read_topology, split_warning
from daeron_node.errors import InputError
from daeron_node.protocol.checks import ONLY_AGENTS
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import hint_at_labels

EXTRA = "extra"  # the name in the command for one more node


class RunPlan(NamedTuple):
    settings: Settings
    sites: list[Site]
    present: list[str]  # when the job begins
    changes: Iterable[Change]


def run_settings(args: argparse.Namespace) -> tuple[Settings, Graph]:
    graph = read_topology(Settings().topology if args.topology is None else args.topology)
    settings = settings_from(args, topology=graph.kind, links=graph.links)
    if settings.loss == "external":
        raise InputError(ONLY_AGENTS)
    if (settings.loss == "custom") != bool(args.objective):
        raise InputError("--loss custom and --objective module:name go together")
    if args.hubs and settings.method not in ("auto", "plain"):
        raise InputError("--hubs needs --method auto or plain")
    if (args.seconds is not None or args.dashboard) and args.max_rounds is None:
        settings = settings._replace(max_rounds=0)
    return settings, graph


def plan_run(args: argparse.Namespace, busy_share: float = BUSY_SHARE) -> RunPlan:
    """Generated churn fills `busy_share` of the run's seconds."""
    settings, graph = run_settings(args)
    sites = plan_sites(args, settings)
    if args.slow > len(sites):
        raise InputError(f"--slow {args.slow} is more than the {len(sites)} nodes")
    hint_at_labels([site.shard for site in sites], settings, say)
    names = [site.name for site in sites]
    present, changes = churn_from(args, names, lambda name: can_generate(args, name), busy_share)
    if graph.links:
        later = [change.node for change in of_nodes(changes)] if args.churn else []
        check_names(graph, dict.fromkeys([*names, *later, EXTRA]))
        edges = {site.name for site in sites if site.edge}
        if warning := split_warning(graph.links, {*names, *later} - edges):
            say(warning)
    return RunPlan(settings._replace(min_nodes=len(present)), sites, present, changes)
