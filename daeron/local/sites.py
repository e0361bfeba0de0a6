"""Checks on a local job's shards, made before any process starts."""

import os
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from daeron_node.data.options import Notify, ReadOptions
from daeron_node.errors import InputError, NoRowPasses
from daeron_node.model.families import traits_of
from daeron_node.protocol.coordinates import check_references
from daeron_node.protocol.index_base import settle_bases
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.names import is_event, match_levels, match_names
from daeron_node.protocol.schema import Column, Schema, with_names
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_capacity
from daeron_node.shards.shard import Shard, split_shard, take_columns, why_fewer_parts

DEFAULT_NODES = 8
Site = TypeVar("Site")
T = TypeVar("T")
_ENDINGS = re.compile(r"(\.[A-Za-z]+)?(\.gz)?$")


def node_names(count: int) -> list[str]:
    return [f"node-{number}" for number in range(count)]


def site_names(paths: Sequence[str | None]) -> list[str]:
    """What `site` stands for in each table: its file's name without the endings, or else its node's."""
    if not all(paths):
        return node_names(len(paths))
    whole = [os.path.normpath(path or "") for path in paths]
    stems = [_ENDINGS.sub("", os.path.basename(path)) or path for path in whole]
    return next(names for names in (stems, whole, node_names(len(paths))) if len(set(names)) == len(names))


def options_by_file(files: Sequence[str], options: ReadOptions) -> list[ReadOptions]:
    """Each of several files is a site, with a name. The parts of one file are none."""
    if len(files) == 1:
        return [options]
    if options.site:
        raise InputError("--site names one file's site; several files are each called by their own names")
    return [options._replace(site=name) for name in site_names(files)]


def each_passing(sites: Sequence[Site], read: Callable[[Site], T], notify: Notify) -> dict[int, T]:
    """By the site's number. A site of which no row passes the filter is left out, unless all are."""
    found, refusals = {}, []
    for number, site in enumerate(sites):
        try:
            found[number] = read(site)
        except NoRowPasses as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    for refusal in refusals:
        notify(f"{refusal}, so that site is left out")
    return found


def default_node_count(whole: Shard) -> int:
    return min(DEFAULT_NODES, len(whole.target))


def deal_out(
    whole: Shard, settings: Settings, count: int, how: str, seed: int, notify: Notify
) -> list[Shard]:
    """One table's rows, for up to `count` nodes."""
    if settings.by_site:
        raise InputError("--by-site needs a table for each site: the parts of one table are no sites")
    parts = split_shard(whole, count, how, seed)
    if len(parts) < count:
        notify(why_fewer_parts(whole, len(parts)))
    return parts


def check_sites(shards: Sequence[Shard], titles: Sequence[str], settings: Settings) -> list[Shard]:
    """The shards, aligned with the first. Raises InputError unless they make one job.

    `titles`, if any, name them in messages.
    """
    settled = settle_bases([shard.schema for shard in shards])
    shards = [shard._replace(schema=schema) for shard, schema in zip(shards, settled, strict=True)]
    schema = shards[0].schema
    for number, shard in enumerate(shards):
        try:
            schema = merge(schema, shard.schema)
        except InputError as error:
            raise InputError(f"{titles[number] if titles else f'site {number}'}: {error}") from None
    check_two_classes(schema, settings)
    check_references(settings, schema)
    check_capacity(len(shards), schema, settings)
    return [align(shard, schema) for shard in shards]


def check_two_classes(schema: Schema, settings: Settings) -> None:
    family = traits_of(settings.loss)
    if family.needs_time and len(schema.labels) < 2 and not is_event(schema.labels[0], settings.event or "1"):
        raise InputError(
            f"no row has an event: {schema.target!r} is {schema.labels[0]!r} in all; "
            "if that is the event, name it with --event"
        )
    if family.classifies and len(schema.labels) < 2:
        raise InputError(
            f"the target {schema.target!r} has only one class, {schema.labels[0]!r}; it needs two"
        )


def align(shard: Shard, job: Schema) -> Shard:
    """The shard in the job's order and spelling, which would otherwise be those of the first node to join."""
    own = shard.schema
    if own == job or own.sparse or job.sparse:
        return shard
    labels = _shared(job.labels, own.labels)
    if labels and match_levels(own.labels, labels) != list(range(len(labels))):
        codes = np.array(match_levels(own.labels, labels), dtype=np.float64)
        shard = shard._replace(target=codes[shard.target.astype(np.int64)])
    if own.indices and own.indices == job.indices:
        return shard._replace(schema=job._replace(labels=labels))
    own, job = with_names(own), with_names(job)
    places = match_names([column.name for column in job.columns], [column.name for column in own.columns])
    columns = tuple(
        Column(column.name, _shared(column.levels, own.columns[place].levels))
        for column, place in zip(job.columns, places, strict=True)
        if place is not None
    )
    interactions = tuple(
        tuple(
            Column(name, _shared(levels, mine.levels))
            for (name, levels), mine in zip(whole, part, strict=True)
        )
        for whole, part in zip(job.interactions, own.interactions, strict=True)
    )
    schema = job._replace(columns=columns, labels=labels, interactions=interactions)
    order = positions(schema, own)
    in_order = np.array_equal(order, np.arange(len(order)))
    return shard._replace(
        features=shard.features if in_order else take_columns(shard.features, order), schema=schema
    )


def _shared(in_job: Sequence[str], own: Sequence[str]) -> tuple[str, ...]:
    held = set(match_levels(own, in_job))
    return tuple(level for place, level in enumerate(in_job) if place in held)
