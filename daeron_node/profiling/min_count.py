"""Keeps a site out of a job while its sums would give single rows away."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.model.design import as_design
from daeron_node.protocol.interactions import names_of, title_of, width_of
from daeron_node.protocol.names import listed, quoted
from daeron_node.shards.shard import Shard

DEFAULT_MIN_COUNT = 3
_MOST_COLUMNS_NAMED = 5
_WAIVER = "If every party to the job may see these rows, pass --min-count 1"


class TooFewRows(InputError):
    @property
    def public(self) -> str:
        return "it has too few rows, in all or in some level, to keep them private (--min-count)"


def check_row_count(rows: int, least: int, path: str) -> None:
    if rows < least:
        raise TooFewRows(
            f"{path}: a site needs {least} complete rows, and this one has {rows}, which the other parties "
            f"could work out from its sums. Add rows, or give them to another site. {_WAIVER}"
        )


def check_min_count(shard: Shard, least: int, path: str) -> None:
    """Raises TooFewRows if the shard, a level or a label has fewer than `least` rows."""
    check_row_count(len(shard.target), least, path)
    if least > 1 and (found := _rare_levels(shard, least)):
        more = len(found) - _MOST_COLUMNS_NAMED
        named = "; ".join(found[:_MOST_COLUMNS_NAMED]) + (f"; and {more} more columns" if more > 0 else "")
        raise TooFewRows(
            f"{path}: the other parties would learn of single rows, since these levels have under {least} "
            f"rows: {named}. Merge them into larger levels, remove their rows, or have the coordinator "
            f"leave the column out with --drop. {_WAIVER}"
        )


def _cells(shard: Shard) -> list[tuple[str, tuple[str, ...], Floats]]:
    """The rows in which each feature of an interaction is not 0."""
    design, interactions = as_design(shard.features), shard.schema.interactions
    ends = design.shape[1] - sum(map(width_of, interactions)) + np.cumsum(list(map(width_of, interactions)))
    cells = []
    for interaction, end in zip(interactions, ends, strict=True):
        values = design.dense(np.arange(end - width_of(interaction), end))
        cells.append(
            (title_of(interaction), tuple(names_of(interaction)), (values != 0).sum(axis=0, dtype=float))
        )
    return cells


def _rare_levels(shard: Shard, least: int) -> list[str]:
    """In words, for each column that has any."""
    schema = shard.schema
    counted: list[tuple[str, tuple[str, ...], Floats]] = []
    if any(column.levels for column in schema.columns):
        sums = as_design(shard.features).transposed_times(np.ones(len(shard.target)))
        start = 0
        for column in schema.columns:
            counted.append((column.name, column.levels, sums[start : start + len(column.levels)]))
            start += len(column.levels) or 1
    if schema.interactions:
        counted += _cells(shard)
    if schema.labels:
        label_rows = np.bincount(shard.target.astype(np.int64), minlength=len(schema.labels))
        counted.append((schema.target, schema.labels, label_rows.astype(float)))
    found = []
    for name, levels, counts in counted:
        # A part of a file lists the levels of the whole, also those of which it has no row.
        if rare := [level for level, count in zip(levels, counts, strict=True) if 0 < count < least]:
            found.append(f"{listed(rare, 3)} in {quoted(name)}")
    return found
