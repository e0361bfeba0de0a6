"""Turns a table that has been read into a shard: complete rows only, with text columns one-hot."""

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers
from daeron_node.data.fields import Field
from daeron_node.data.levels import question_levels
from daeron_node.data.shard import Shard
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import (
    Column,
    Schema,
    feature_count,
    name_key,
    quoted,
    sort_labels,
    validate,
)

Mask = NDArray[np.bool_]


def assemble(table: Table) -> Shard:
    """The table's blocks are used up, so that memory never holds much more than one copy of the rows."""
    complete = _complete_rows(table)
    levels, ranks = _sorted_levels(table, complete)
    fields = table.fields
    has_target = fields[-1].is_target
    columns = tuple(Column(f.name, levels.get(i, ())) for i, f in enumerate(fields) if not f.is_target)
    target_name, labels = (fields[-1].name, levels.get(len(columns), ())) if has_target else ("", ())
    schema = validate(Schema(target_name, columns, labels, table.sparse))
    _describe(table, schema)

    starts = np.cumsum([0] + [len(column.levels) or 1 for column in columns])
    runs = _numeric_runs(columns)
    rows = sum(int(mask.sum()) for mask in complete)
    features, target = np.zeros((rows, feature_count(schema))), np.zeros(rows)
    end = rows
    while table.blocks:
        block, mask = table.blocks.pop(), complete.pop()
        block = block if mask.all() else block[mask]
        span = slice(end - len(block), end)
        end = span.start
        for first, last in runs:
            features[span, starts[first] : starts[last]] = block[:, first:last]
        for place, rank in ranks.items():
            indices = rank[block[:, place].astype(np.int64)]
            if place < len(columns):
                features[np.arange(span.start, span.stop), starts[place] + indices] = 1.0
            else:
                target[span] = indices
        if has_target and not labels:
            target[span] = block[:, -1]
    return Shard(features, target, schema)


def _complete_rows(table: Table) -> list[Mask]:
    if not table.rows:
        raise InputError("there are no rows of data")
    gaps = np.zeros(len(table.fields), dtype=np.int64)
    complete: list[Mask] = []
    for block in table.blocks:
        absent = np.isnan(block)
        if absent.any():
            gaps += absent.sum(axis=0)
        complete.append(np.asarray(~absent.any(axis=1)))
    dropped = table.rows - sum(int(mask.sum()) for mask in complete)
    worst = [place for place in np.argsort(-gaps, kind="stable")[:5] if gaps[place]]
    counts = ", ".join(f"{gaps[place]:,} in {quoted(table.fields[place].name)}" for place in worst)
    if dropped == table.rows:
        field = table.fields[worst[0]]
        fix = (
            "choose another --target" if field.is_target else f"leave it out with --drop {quoted(field.name)}"
        )
        if gaps[worst[0]] == table.rows:
            raise InputError(f"column {quoted(field.name)} has no values; {fix}")
        raise InputError(f"every row has a missing cell ({counts}); leave columns out with --drop")
    if dropped:
        table.notify(f"dropped {dropped:,} of {table.rows:,} rows with missing cells ({counts})")
    return complete


def _sorted_levels(
    table: Table, complete: list[Mask]
) -> tuple[dict[int, tuple[str, ...]], dict[int, Integers]]:
    """For each coded field, the levels of its complete rows, and the index among them of each code."""
    levels, ranks = {}, {}
    for place, field in enumerate(table.fields):
        if not field.coded:
            continue
        used = np.zeros(len(field.levels), dtype=bool)
        for block, mask in zip(table.blocks, complete, strict=True):
            used[block[mask, place].astype(np.int64)] = True
        codes = np.flatnonzero(used).tolist()
        if not field.declared:
            question_levels(table, field, codes)
        levels[place], ranks[place] = _ranked(field, codes)
    return levels, ranks


def _ranked(field: Field, codes: list[int]) -> tuple[tuple[str, ...], Integers]:
    names = [field.levels[code] for code in codes]
    ordered = sort_labels(names) if field.kind == "label" else tuple(sorted(names))
    rank = {level: index for index, level in enumerate(ordered)}
    return ordered, np.array([rank.get(level, 0) for level in field.levels], dtype=np.int64)


def _numeric_runs(columns: tuple[Column, ...]) -> list[tuple[int, int]]:
    """Ranges of neighbouring numeric columns, which are copied together."""
    edges = [-1, *(place for place, column in enumerate(columns) if column.levels), len(columns)]
    return [(edges[i] + 1, edges[i + 1]) for i in range(len(edges) - 1) if edges[i] + 1 < edges[i + 1]]


def _describe(table: Table, schema: Schema) -> None:
    if text := [f"{quoted(name)} ({len(levels):,})" for name, levels in schema.columns if levels]:
        more = f" and {len(text) - 10:,} more" if len(text) > 10 else ""
        table.notify(f"text columns get one feature for each level: {', '.join(text[:10])}{more}")
    for name, levels in schema.columns[:3]:
        if not levels and name_key(name) in ("id", "index", "unnamed: 0"):
            table.notify(f"column {quoted(name)} is used as a feature; --drop {quoted(name)} leaves it out")
