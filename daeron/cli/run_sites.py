"""The nodes of `daeron run`: their names, their rows, and the flags with which each reads them by itself."""

import argparse
import os
from typing import NamedTuple

from daeron.cli.console import say
from daeron.local.sites import check_sites, node_names
from daeron.read_flags import site_options
from daeron_node.data.options import ReadOptions
from daeron_node.data.shard import Shard, split_shard
from daeron_node.data.synthetic import paper_shard
from daeron_node.errors import InputError
from daeron_node.limits import MAX_NODES
from daeron_node.protocol.settings import CLASSIFIERS, Settings
from daeron_node.runtime.objectives import read_options


class Site(NamedTuple):
    name: str
    shard: Shard
    flags: list[str]
    edge: bool


def plan_sites(args: argparse.Namespace, settings: Settings) -> list[Site]:
    found = _from_files(args, settings) if args.files else _synthetic(args, settings)
    shards = check_sites([shard for shard, _ in found], args.files if len(args.files) > 1 else [], settings)
    sites = []
    for number, (name, shard, (_, flags)) in enumerate(
        zip(node_names(len(found)), shards, found, strict=True)
    ):
        edge = args.hubs is not None and number >= args.hubs
        sites.append(Site(name, shard, flags + ["--edge"] * edge, edge))
    return sites


def _synthetic(args: argparse.Namespace, settings: Settings) -> list[tuple[Shard, list[str]]]:
    if settings.loss in CLASSIFIERS or settings.target not in ("", "y") or settings.columns or settings.drop:
        raise InputError(
            "name a data file: without one, the problem is the paper's regression of y on x0 to x19"
        )
    return [
        (paper_shard(agent, args.seed), ["--synthetic", str(agent), "--seed", str(args.seed)])
        for agent in range(args.nodes or 8)
    ]


def _from_files(args: argparse.Namespace, settings: Settings) -> list[tuple[Shard, list[str]]]:
    from daeron_node.data.load import load_shard

    files, site = args.files, site_options(args)
    if len(files) > MAX_NODES:
        raise InputError(f"{len(files):,} files are past the limit of {MAX_NODES:,} nodes")
    if len(files) > 1 and args.nodes not in (None, len(files)):
        raise InputError(f"{len(files)} files are one node each, so --nodes can't be {args.nodes}")
    found = [
        (
            load_shard(path, read_options(settings, site), say),
            ["--data", os.path.abspath(path), *_site_flags(site)],
        )
        for path in files
    ]
    if len(files) > 1:
        return found
    (whole, flags), count = found[0], args.nodes or 8
    return [
        (shard, [*flags, "--shard", f"{part}/{count}", "--split", args.split, "--seed", str(args.seed)])
        for part, shard in enumerate(split_shard(whole, count, args.split, args.seed))
    ]


def _site_flags(site: ReadOptions) -> list[str]:
    words = []
    for field, value in site._asdict().items():
        if value != ReadOptions._field_defaults[field]:
            if field == "names":
                value = ",".join('"' + name.replace('"', '""') + '"' for name in value)
            flag = "--" + field.replace("_", "-")
            words += [f"{flag}={item}" for item in (value if isinstance(value, tuple) else [value])]
    return words
