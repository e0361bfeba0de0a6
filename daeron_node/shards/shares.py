"""A two-label target that holds shares of events, with the numbers of trials as its weights."""

import math
from dataclasses import replace

import numpy as np

from daeron_node.data.options import ReadOptions
from daeron_node.data.table import Mask, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.protocol.names import is_event, number_text
from daeron_node.shards.shard import Shard, take_rows


def with_shares_as_numbers(table: Table, rows: Mask, options: ReadOptions) -> tuple[Table, float | None]:
    """If the labels are such shares, also how far the file may have rounded one."""
    if options.target_kind != "label" or not table.with_role("weights"):
        return table, None
    ((field, column),) = table.with_role("target").items()
    shares = np.array([float(number_text(label) or "nan") for label in column.levels or ()] + [math.nan])
    used = shares[column.values[rows]]
    if not ((used >= 0) & (used <= 1)).all() or np.isin(used, (0, 1)).all():
        return table, None
    if options.event and not is_event("1", options.event):
        raise InputError("the target holds shares of events, so --event has no label to choose")
    table.notify("the target holds shares, so each row is fitted as two: its events and its other trials")
    decimals = max(len(label.partition(".")[2]) for label in column.levels or ())
    columns = table.columns | {field: TypedColumn(shares[column.values], column.missing)}
    return replace(table, columns=columns), max(0.5 * 10.0**-decimals, 1e-7)


def split_shares(shard: Shard, rounding: float) -> Shard:
    """A row with the label 0 and a row with the label 1 for each share, weighted by their trials."""
    assert shard.weights is not None
    trials, events = shard.weights, shard.weights * shard.target
    if (trials % 1 == 0).all() and (np.abs(events - events.round()) <= 1.001 * rounding * trials).all():
        events = events.round()
    weights = np.column_stack([trials - events, events])
    rows, labels = np.nonzero(weights)
    split = take_rows(shard, rows)
    return split._replace(
        target=labels.astype(np.float64),
        weights=weights[rows, labels],
        schema=split.schema._replace(labels=("0", "1")),
        dropped_rows=shard.dropped_rows,
    )
