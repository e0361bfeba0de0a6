"""Turns a table that has been read into a shard: complete rows only, with a feature for each level."""

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.data.features import column_of, features_of
from daeron_node.data.fields import Field
from daeron_node.data.gaps import Mask, complete_rows, without_zero_weights
from daeron_node.data.levels import question_levels
from daeron_node.data.shard import Shard
from daeron_node.data.table import Table
from daeron_node.protocol.schema import (
    Column,
    Schema,
    compact,
    feature_count,
    name_key,
    quoted,
    sort_labels,
    validate,
)


def assemble(table: Table) -> Shard:
    """The table's blocks are used up, so that memory never holds much more than one copy of the rows."""
    complete = complete_rows(table)
    dropped = table.rows - sum(int(mask.sum()) for mask in complete)
    complete = without_zero_weights(table, complete)
    levels, ranks = _sorted_levels(table, complete)
    fields = table.fields
    columns = tuple(Column(f.name, levels.get(i, ())) for i, f in enumerate(fields) if f.role == "feature")
    schema = table.sparse[1] if table.sparse else compact(Schema("", columns))
    if fields and fields[-1].is_target:
        labels = levels.get(len(fields) - 1, ())
        schema = schema._replace(
            target=fields[-1].name, labels=labels, multiclass=table.target_kind == "classes"
        )
    names = {field.role: field.name for field in fields[len(columns) :]}
    schema = schema._replace(offset=names.get("offset", ""), exposure=names.get("exposure", ""))
    _describe(table, validate(schema))

    apart = {}
    for place, field in enumerate(fields[len(columns) :], len(columns)):
        values = column_of(table, complete, place)
        apart[field.role] = (
            ranks[place][values.astype(np.int64)].astype(np.float64) if field.coded else values
        )
    offset = apart.get("offset")
    if "exposure" in apart:
        offset = np.log(apart["exposure"]) + (0.0 if offset is None else offset)
    if table.sparse:
        features = table.sparse[0].keep(np.concatenate(complete)).features(feature_count(schema))
    else:
        features = features_of(table, complete, columns, ranks)
    target = apart.get("target", np.zeros(len(features)))
    return Shard(features, target, schema, apart.get("weights"), offset, dropped)


def _sorted_levels(
    table: Table, complete: list[Mask]
) -> tuple[dict[int, tuple[str, ...]], dict[int, Integers]]:
    """For each coded field, the levels of its complete rows, and the index among them of each code."""
    levels, ranks = {}, {}
    for place, field in enumerate(table.fields):
        if not field.coded:
            continue
        codes = sorted(field.first_seen)
        if not all(mask.all() for mask in complete):
            codes = np.flatnonzero(np.bincount(column_of(table, complete, place).astype(np.int64))).tolist()
        if not field.declared:
            question_levels(table, field, codes)
        levels[place], ranks[place] = _ranked(field, codes)
    return levels, ranks


def _ranked(field: Field, codes: list[int]) -> tuple[tuple[str, ...], Integers]:
    names = [field.levels[code] for code in codes]
    ordered = sort_labels(names) if field.kind == "label" else tuple(sorted(names))
    rank = {level: index for index, level in enumerate(ordered)}
    return ordered, np.array([rank.get(level, 0) for level in field.levels], dtype=np.int64)


def _describe(table: Table, schema: Schema) -> None:
    if text := [f"{quoted(name)} ({len(levels):,})" for name, levels in schema.columns if levels]:
        more = f" and {len(text) - 10:,} more" if len(text) > 10 else ""
        table.notify(f"text columns get one feature for each level: {', '.join(text[:10])}{more}")
    for name, levels in schema.columns[:3]:
        if not levels and name_key(name) in ("id", "index", "unnamed: 0"):
            table.notify(f"column {quoted(name)} is used as a feature; --drop {quoted(name)} leaves it out")
