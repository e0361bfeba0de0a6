"""Starts the nodes of `daeron run`, at first and later, and says how a user would start each by hand."""

import argparse
import itertools
import os
import shutil
import sys
from pathlib import Path

from daeron.cli.console import say
from daeron.cli.run_plan import EXTRA, RunPlan
from daeron.cli.run_sites import Site, added_site
from daeron.local.churn import Churn
from daeron.local.cluster import COORDINATOR, LocalCluster
from daeron.local.sites import align
from daeron.results.sources import note_sources
from daeron.text.table import counted
from daeron_node.protocol.merging import merge
from daeron_node.protocol.shapes import check_capacity
from daeron_node.runtime.faults import Faults
from daeron_node.system import command_line

_MOST_LISTED = 16


def program() -> list[str]:
    """The words that start this daeron in the user's shell, where it may not be on the PATH."""
    script, found = Path(sys.executable).with_name("daeron"), shutil.which("daeron")
    if found and os.path.realpath(found) in (os.path.realpath(script), os.path.realpath(sys.argv[0])):
        return ["daeron"]
    return [str(script)] if script.exists() else [sys.executable, "-m", "daeron"]


class Nodes:
    def __init__(self, args: argparse.Namespace, cluster: LocalCluster, sites: list[Site]) -> None:
        """The cluster has inherited the sites' shards."""
        self.args, self.cluster, self.planned = args, cluster, list(sites)
        self.sites = {site.name: site for site in sites}
        self.shards = {site.name: site.shard for site in sites}
        self.inherited = set(self.sites)
        self.slow = {site.name for site in sites[len(sites) - args.slow :]}

    def launch(self, plan: RunPlan) -> Churn:
        """Starts the first nodes. The churn waits until their job has begun."""
        churn = Churn(self.cluster, self.start)
        for name in plan.present:
            self.start(name)
        for name in self.sites:
            if name not in self.cluster.processes:
                churn.note_absent(name)
        churn.play(plan.changes)
        return churn

    def start(self, name: str) -> None:
        args, site = self.args, self.sites.get(name) or self.prepare(name)
        faults = Faults(
            args.delay_ms / 1000, args.lose, args.slowdown if name in self.slow else 1.0, args.seed
        )
        shard = name if name in self.inherited else site.shard
        self.cluster.start_node(name, shard, faults, site.edge, args.objective, method=args.method or "")

    def free_name(self) -> str:
        return next(name for number in itertools.count() if (name := f"node-{number}") not in self.sites)

    def prepare(self, name: str, path: str = "") -> Site:
        """A node beyond those planned: on a file, or as one more agent of the paper's problem."""
        settings, first = self.cluster.settings, self.planned[0].shard
        site = added_site(self.args, settings, name, path, self.cluster.warn, first.schema.basis)
        schema = merge(first.schema, site.shard.schema)
        check_capacity(len(self.sites) + 1, schema, settings)
        self.sites[name] = site = site._replace(shard=align(site.shard, schema))
        self.shards[name] = site.shard
        self.note([site])
        return site

    def note(self, sites: list[Site]) -> None:
        sources = {site.name: (site.source, site.shard) for site in sites}
        note_sources(self.cluster.out, sources, self.cluster.warn)

    def command(self, name: str, flags: list[str] | None = None) -> str:
        args, cluster = self.args, self.cluster
        words = [
            *program(),
            "node",
            "--join",
            cluster.join,
            "--name",
            name,
            *(flags or self.sites[name].flags),
        ]
        words += ["--out", str(cluster.out.absolute())]
        if cluster.secret_file and not cluster.is_secret_own:
            words += ["--secret-file", os.path.abspath(cluster.secret_file)]
        words += ["--objective", args.objective] if args.objective else []
        words += ["--method", args.method] if ":" in (args.method or "") else []
        is_own = flags is None  # the run's own rows had no such rule, so they must get back in
        words += ["--min-count", "1"] if is_own and (args.secret_file or args.insecure) else []
        return command_line(words + ["--insecure"] * args.insecure)

    def introduce(self) -> None:
        args, cluster, count = self.args, self.cluster, len(self.planned)
        say(f"coordinator  pid {cluster.pid(COORDINATOR)}  at {cluster.join}")
        for name, shard, *_ in self.planned:
            if name in cluster.processes:
                comeback = f"  bring it back with: {self.command(name)}" if count <= _MOST_LISTED else ""
                say(f"{name}  pid {cluster.pid(name)}  {counted(len(shard.target), 'row')}{comeback}")
        data = ["--data", "FILE"] if args.files else ["--synthetic", str(count), "--seed", str(args.seed)]
        say(f"one more node joins with: {self.command(EXTRA, data)}")
