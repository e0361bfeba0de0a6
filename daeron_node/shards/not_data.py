"""Leaves out what a table holds that isn't data: rows of totals, and a column that counts the rows."""

import re
from dataclasses import replace

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.cells import TOTAL, may_name_totals
from daeron_node.data.table import Table, TypedColumn
from daeron_node.protocol.names import listed, name_key, quoted

_ROUNDING = 1e-3  # a printed total sums numbers that had more digits than are shown
_COUNTER_NAMES = re.compile(r"(row[ _.]?)?(id|index|names?|no\.?|nr\.?)|rows?|obs|unnamed: 0|\.\.\.1|#")
_TIME_NAMES = re.compile(r"t|time|trend|period|age|dose|(hour|day|week|month|quarter|year)s?")
_FEWEST_COUNTED = 10  # a few rows may count up by chance


def without_totals(table: Table) -> Table:
    """A row is left out if it is called a total, and every row of that name holds the sum of others."""
    labels = _rows_called_totals(table)
    numbers = [column.values for column in table.columns.values() if column.levels is None]
    if not labels or not numbers or table.rows < 3:
        return table
    marked = sorted(labels)
    own = np.nan_to_num(np.array([values[marked] for values in numbers])).T
    through = np.array([np.nancumsum(values)[[*marked, -1]] for values in numbers]).T
    above, whole = through[:-1] - own, through[-1] - own.sum(axis=0)
    below = np.vstack([above[1:], through[-1]]) - through[:-1]  # up to the next row that is called a total
    group_starts, totals_so_far = [np.zeros(len(numbers))], np.zeros(len(numbers))
    refuted: set[str] = set()  # such as "total hip replacement"
    for at, row in enumerate(marked):
        if labels[row] in refuted:
            continue
        data_above = above[at] - totals_so_far
        sums = np.vstack([data_above - np.array([group_starts[0], *group_starts[-100:]]), below[at], whole])
        if _is_one_of(own[at], sums):
            group_starts.append(data_above)
            totals_so_far += own[at]
        else:
            refuted.add(labels[row])
    if doubtful := sorted(
        label for label in refuted if TOTAL.fullmatch(label.lower().removeprefix("grand "))
    ):
        table.notify(f"rows called {listed(doubtful, 3)} are kept, since they don't hold the sums of others")
    if not (totals := [row for row in marked if labels[row] not in refuted]):
        return table
    more = f", and {len(totals) - 1:,} more such rows" if len(totals) > 1 else ""
    first = f"{table.unit} {table.lines[totals[0]]} ({quoted(labels[totals[0]])})"
    table.notify(f"left out {first}, which holds totals{more}")
    return table.take(~np.isin(np.arange(table.rows), totals))


def _is_one_of(row: Floats, sums: Floats) -> bool:
    """One column is enough, since others may hold means. Small counts agree by chance, so all must."""
    agrees = np.isclose(row, sums, rtol=_ROUNDING, atol=0)
    is_telling = (np.abs(row) > 2) | (row % 1 != 0)
    return bool((agrees & is_telling).any() or agrees.all(axis=1).any())


def _rows_called_totals(table: Table) -> dict[int, str]:
    labels = {int(np.searchsorted(table.lines, line)): text for line, text in table.total_labels.items()}
    for column in (table.with_role("feature") | table.with_role("input")).values():
        if (levels := column.levels) and may_name_totals("\n".join(levels)):
            codes = [code for code, level in enumerate(levels) if TOTAL.search(level)]
            rows = np.flatnonzero(np.isin(column.values, codes))
            labels |= {row: levels[column.values[row]] for row in rows.tolist()}
    return labels


def without_counters(table: Table) -> Table:
    features = table.with_role("feature")
    columns = dict(table.columns)
    for field, column in features.items():
        name, key = quoted(field.name), name_key(field.name)
        if field.kind or column.levels is not None:
            continue
        is_named_so = _COUNTER_NAMES.fullmatch(key)
        may_be_trend = len(features) == 1 or _TIME_NAMES.fullmatch(key)
        if _rises(column) if is_named_so else not may_be_trend and _counts(column, field.index == 0):
            table.notify(f"column {name} only counts the rows, so it is left out; --numbers {name} keeps it")
            del columns[field]
        elif is_named_so:
            table.notify(f"column {name} is used as a feature; --drop {name} leaves it out")
    return replace(table, columns=columns)


def _rises(column: TypedColumn) -> bool:
    values = column.values[~column.missing]
    return len(values) > 1 and bool((np.diff(values) > 0).all() and (values % 1 == 0).all())


def _counts(column: TypedColumn, is_first: bool) -> bool:
    """From 0 or 1. The first column may go on from another site's count, unless it could be years."""
    if len(column.values) < _FEWEST_COUNTED or column.values[1] - column.values[0] != 1:
        return False
    if len(values := column.values[~column.missing]) < 0.9 * len(column.values):  # less any blank rows
        return False
    goes_on = is_first and values[0] > 0 and values[0] % 1 == 0 and not 1800 <= values[0] <= 2100
    return bool((values[0] in (0, 1) or goes_on) and (np.diff(values) == 1).all())
