"""The nodes of `daeron run`: their names, their rows, and the flags with which each reads them by itself."""

import argparse
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from daeron.cli.console import say
from daeron.local.sites import (
    DEFAULT_NODES,
    check_sites,
    deal_out,
    default_node_count,
    each_passing,
    node_names,
    options_by_file,
    site_names,
)
from daeron.results.sources import Source
from daeron.text.read_flags import site_options
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, learnt_in
from daeron_node.limits import MAX_NODES
from daeron_node.model.families import traits_of
from daeron_node.protocol.settings import Settings
from daeron_node.records import layout
from daeron_node.records.checkpoint import CheckpointFile
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.shard import Shard
from daeron_node.shards.synthetic import paper_shard
from daeron_node.sums.samples import common_basis

if TYPE_CHECKING:
    from daeron_node.shards.load import Opened


class Site(NamedTuple):
    name: str
    shard: Shard
    edge: bool
    source: Source

    @property
    def flags(self) -> list[str]:
        return _flags(self.source) + ["--edge"] * self.edge


def plan_sites(args: argparse.Namespace, settings: Settings) -> list[Site]:
    found = _from_files(args, settings) if args.files else _synthetic(args, settings)
    titles = [source.path for _, source in found] if len(args.files) > 1 else []
    shards = check_sites([shard for shard, _ in found], titles, settings)
    return [
        Site(name, shard, args.hubs is not None and number >= args.hubs, found[number][1])
        for number, (name, shard) in enumerate(zip(node_names(len(found)), shards, strict=True))
    ]


def can_generate(args: argparse.Namespace, name: str) -> bool:
    """The paper's problem has rows for any number of nodes."""
    return not args.files and re.fullmatch(r"node-(0|[1-9][0-9]{0,5})", name) is not None


def added_site(
    args: argparse.Namespace, settings: Settings, name: str, path: str, notify: Notify, basis: Basis = ()
) -> Site:
    if can_generate(args, name):
        source = Source(part=int(name.removeprefix("node-")), seed=args.seed)
        shard = paper_shard(source.part, args.seed)
    elif os.path.isfile(path := os.path.expanduser(path)):
        source = Source(path, site_options(args)._replace(site=site_names([path])[0]))
        shard = _open(source, settings, notify).shard(basis)
    else:
        raise InputError(f"a new node needs the path of a data file, which {path!r} is not")
    return Site(name, shard, args.hubs is not None, source)


def _synthetic(args: argparse.Namespace, settings: Settings) -> list[tuple[Shard, Source]]:
    chooses = settings.target not in ("", "y") or settings.columns or settings.drop or settings.has_row_terms
    if (
        traits_of(settings.loss).target_kind != "number"
        or chooses
        or settings.reference
        or settings.formula
        or settings.where
    ):
        raise InputError(
            "name a data file: without one, the problem is the paper's regression of y on x0 to x19"
        )
    agents = range(args.nodes or DEFAULT_NODES)
    return [(paper_shard(agent, args.seed), Source(part=agent, seed=args.seed)) for agent in agents]


def _from_files(args: argparse.Namespace, settings: Settings) -> list[tuple[Shard, Source]]:
    files, site = args.files, site_options(args)
    if len(files) > MAX_NODES:
        raise InputError(f"{len(files):,} files are past the limit of {MAX_NODES:,} nodes")
    if len(files) > 1 and args.nodes not in (None, len(files)):
        raise InputError(f"{len(files)} files are one node each, so --nodes can't be {args.nodes}")
    sources = [
        Source(path, options) for path, options in zip(files, options_by_file(files, site), strict=True)
    ]
    opened = each_passing(sources, lambda source: _open(source, settings, say), say)
    basis = _resumed_basis(args, settings) or common_basis([each.samples for each in opened.values()])
    found = [(opened.pop(number).shard(basis), sources[number]) for number in list(opened)]
    if len(files) > 1:
        return found
    whole, source = found[0]
    count = args.nodes or default_node_count(whole)
    parts = deal_out(whole, settings, count, args.split, args.seed, say)
    return [
        (shard, source._replace(part=part, parts=len(parts), split=args.split, seed=args.seed))
        for part, shard in enumerate(parts)
    ]


def _resumed_basis(args: argparse.Namespace, settings: Settings) -> Basis:
    """A job keeps its knots and centres, though its files may have grown."""
    if not (getattr(args, "resume", False) and learnt_in(settings.formula)):
        return ()
    stored = CheckpointFile(layout.coordinator_checkpoint(Path(args.out)), say).load()
    schema = stored.snapshot.schema if stored and stored.snapshot else None
    return schema.basis if schema and schema.formula == settings.formula else ()


def _open(source: Source, settings: Settings, notify: Notify) -> "Opened":
    from daeron_node.shards.load import open_file  # made-up rows need no reader

    return open_file(source.path, read_options(settings, source.options), notify)


def _flags(source: Source) -> list[str]:
    seed = ["--seed", str(source.seed)]
    if not source.path:
        return ["--synthetic", str(source.part), *seed]
    dealt = ["--shard", f"{source.part}/{source.parts}", "--split", source.split, *seed]
    return ["--data", os.path.abspath(source.path), *_site_flags(source.options), *dealt * (source.parts > 1)]


def _site_flags(site: ReadOptions) -> list[str]:
    words = []
    for field, value in site._asdict().items():
        if value != ReadOptions._field_defaults[field]:
            if field == "names":
                value = ",".join('"' + name.replace('"', '""') + '"' for name in value)
            flag = "--" + field.replace("_", "-")
            words += [f"{flag}={item}" for item in (value if isinstance(value, tuple) else [value])]
    return words
