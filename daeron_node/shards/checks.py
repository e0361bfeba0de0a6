"""Refuses values that a fit can't take, and text that only looks like categories."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.cells import has_unit, is_date, is_number, loose_key
from daeron_node.data.table import Field, Mask, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.limits import LEAST_MAGNITUDE, MAX_CLASSES, MAX_LEVELS, MAX_TEXT_LENGTH
from daeron_node.model.design import Design, as_design
from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.schema import feature_names
from daeron_node.shards.shard import Shard

_MOST_NAMED = 6
_FIRST_ROWS = 1_000
_MOST_RARE_LEVELS = 20  # a small site may well hold this many categories once each
# For a row term or a kind of target: whether 0 is allowed, and what to say of a value that is too low.
_LOWER_BOUNDS = {
    "weights": (True, "a weight can't be negative; correct it"),
    "exposure": (False, "an exposure must be above 0; correct it"),
    "count": (True, "a count can't be negative; correct it, choose another --loss"),
    "positive": (False, "this loss needs a target above 0; correct it, choose another --loss"),
}


def check_signs(table: Table, rows: Mask, target_kind: str = "") -> None:
    for field, column in table.columns.items():
        if bound := _LOWER_BOUNDS.get(target_kind if field.role == "target" else field.role):
            allows_zero, problem = bound
            too_low = rows & (column.values < 0 if allows_zero else column.values <= 0)
            if too_low.any():
                value = f"{column.values[row := int(too_low.argmax())]:.15g}"
                raise InputError(
                    f"{table.at(row, field)}: the value is {value}, but {problem}, "
                    f"or pass --missing-in {quoted(f'{field.name}={value}')} to count it as missing"
                )


def check_levels(table: Table, field: Field, levels: Sequence[str], target_kind: str) -> None:
    """`levels` are those of the rows in use."""
    column, name = table.columns[field], quoted(field.name)

    def refuse(level: str, problem: str) -> InputError:
        return InputError(f"{table.at(column.first_row(level), field)}: {quoted(level)} {problem}")

    if len(longest := max(levels, key=len)) > MAX_TEXT_LENGTH:
        raise refuse(longest, f"is longer than the limit of {MAX_TEXT_LENGTH:,} characters; {field.way_out}")
    if len(levels) > MAX_LEVELS:
        raise refuse(levels[MAX_LEVELS], f"is past the limit of {MAX_LEVELS:,} levels; {field.way_out}")
    if field.kind == "label" and target_kind == "label" and len(levels) > 2:
        raise refuse(
            levels[2],
            f"is a third label after {listed(levels[:2])}, but this loss takes two; use --loss multinomial, "
            "correct it, pass it to --missing, or choose another --target. Shares need their --weights",
        )
    if field.kind == "label" and target_kind == "status" and len(levels) > 2:
        raise refuse(
            levels[2],
            f"is a third status after {listed(levels[:2])}, but a row either has the event or not; "
            f"say which is the event, as in --formula 'Surv(time, {field.name} == 1) ~ ...'",
        )
    if field.kind == "label" and len(levels) > MAX_CLASSES:
        problem = f"is past the limit of {MAX_CLASSES} labels; choose another --target or --loss"
        raise refuse(levels[MAX_CLASSES], problem)
    if field.kind != "text" and not column.categorical and (doubt := _doubt(table, field, column, levels)):
        level, problem = doubt
        keep = "" if field.kind == "label" else f", or pass --text {name} to keep its values as levels"
        raise refuse(level, problem + keep)


def _doubt(table: Table, field: Field, column: TypedColumn, levels: Sequence[str]) -> tuple[str, str] | None:
    """A level that shows the column to hold typos, dates, amounts or IDs, and what to say of it."""
    spellings: dict[str, str] = {}
    for level in levels:
        twin = spellings.setdefault(_typo_key(level), level)
        if twin != level:
            line = table.lines[column.first_row(twin)]
            return level, f"is nearly {quoted(twin)} on {table.unit} {line}; spell them alike"
    if field.kind == "label":
        return None
    if 2 * len(dates := list(filter(is_date, levels))) > len(levels):
        return dates[0], f"is a date or a time; turn it into a number, {field.way_out}"
    words = [level for level in levels if not is_number(level)]
    amounts = list(filter(has_unit, words))
    if amounts and 2 * (len(amounts) + len(levels) - len(words)) > len(levels):
        return amounts[0], "is a number with a unit or a sign attached; save plain numbers"
    if len(levels) > _MOST_RARE_LEVELS and 2 * len(levels) > table.rows:
        problem = f"is one of {len(levels):,} different values in {table.rows:,} rows, like an ID"
        return levels[0], f"{problem}; {field.way_out}"
    return None


def _typo_key(level: str) -> str:
    with contextlib.suppress(UnicodeError):
        level = level.encode("cp1252").decode()  # MalmÃ¶ beside Malmö, from files of two encodings
    return loose_key(level) if len(level) > 2 else level  # short codes such as Aa and AA differ on purpose


def unless_tiny(shard: Shard) -> Shard:
    """The squares of such a column underflow, and the fit would take it for zeros."""
    tiny = [shard.schema.target for _ in _tiny_columns(as_design(shard.target[:, None]))]
    if places := list(islice(_tiny_columns(as_design(shard.features)), _MOST_NAMED + 1)):
        tiny += map(feature_names(shard.schema).__getitem__, places)
    if tiny:
        names = listed(tiny[:_MOST_NAMED]) + " and others" * (len(tiny) > _MOST_NAMED)
        raise InputError(
            f"every value of {names} is under the limit of {LEAST_MAGNITUDE:g} in size; "
            "save such a column in smaller units"
        )
    return shard


def _tiny_columns(design: Design) -> Iterator[int]:
    """One product finds the suspects in any kind of design. Most tables show at once that they have none."""
    if (_column_sums(design.take(slice(_FIRST_ROWS))) >= _FIRST_ROWS * LEAST_MAGNITUDE).all():
        return
    sums = _column_sums(design)
    for place in np.flatnonzero((sums > 0) & (sums < len(design) * LEAST_MAGNITUDE)).tolist():
        if np.abs(design.dense(np.array([place]))).max() < LEAST_MAGNITUDE:
            yield place


def _column_sums(design: Design) -> Floats:
    """Their sizes. The rows' weights differ, so that signs don't cancel."""
    return np.abs(design.transposed_times(np.sqrt(np.linspace(0.5, 1.0, len(design)))))
