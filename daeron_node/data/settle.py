"""Makes stored columns into the numbers or the levels that are asked for, alike for every format."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_cells
from daeron_node.data.cells import canonical_label, canonical_level, clean_text
from daeron_node.data.columns import typed_column
from daeron_node.data.numerals import NumberReader, Written, mostly_numbers
from daeron_node.data.selection import Selection
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.limits import MAX_LEVELS, MAX_MAGNITUDE
from daeron_node.protocol.names import level_key, listed, number_text, quoted

_SAMPLE = 1_000  # distinct values that tell what a column holds
_ZERO_PADDED = re.compile(r"0[0-9]+")


def table_of(
    columns: dict[Field, Any], selection: Selection, lines: Integers | range | None, unit: str = "row"
) -> Table:
    """Of any library's columns, and those that came apart. `lines` numbers X's rows, if they are known."""
    given = columns | selection.apart
    fields = sorted(given, key=lambda field: field.role == "target")
    typed = {field: typed_column(given[field], field) for field in fields}
    standard = "X" if lines is not None or not fields else quoted(fields[0].name)
    if lines is None:
        lines = range(len(typed[fields[0]].values) if fields else 0)
    for field, column in typed.items():
        if (length := len(column.values)) != len(lines):
            raise InputError(f"{quoted(field.name)} has {length:,} values, but {standard} has {len(lines):,}")
    check_cells(len(lines), len(fields))
    return settle(Table(typed, lines, selection.notify, unit), NumberReader(selection, unit))


def settle(stored: Table, reader: NumberReader) -> Table:
    columns = {field: _without_missing(field, column) for field, column in stored.columns.items()}
    numeric = {field for field, column in columns.items() if _holds_numbers(field, column)}
    written = {
        field: _written(stored, column)
        for field, column in columns.items()
        if field in numeric and column.levels
    }
    reader.find_decimal(written)
    for field, column in columns.items():
        if field not in numeric:
            columns[field] = as_levels(field, column)
            if not (column.untyped or column.categorical or column.labels or field.known_levels):
                _mention_missing_words(stored, field, columns[field])
        elif column.levels is None:
            columns[field] = _as_numbers(stored, field, column)
        else:
            if field in written and written[field].cells and not (field.kind or column.untyped):
                name = quoted(field.name)
                stored.notify(f"column {name} holds numbers as text; --text {name} reads them as levels")
            parsed = _parsed(field, column, reader, written.get(field, Written([], [])))
            columns[field] = _as_numbers(stored, field, _without_missing(field, parsed))
    # The site's name stands for each input of a formula or a filter that no column of the table gave.
    given = {(field.name, field.use) for field in stored.with_role("input")}
    for node, kind in (each.use for each in reader.selection.inputs):
        if (node.value, kind) not in given:
            site = TypedColumn.of_codes(np.zeros(stored.rows, np.int32), [reader.selection.options.site])
            columns[replace(Field.of_term(node.value, "input", "text"), use=kind)] = site
    return replace(stored, columns=columns, units=tuple(reader.currencies.items()))


def spelled(value: Any) -> str:
    """One text for a value, whatever type held it."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if _is_number(value):
        return number_text(str(value)) or str(value)  # str gives a float32 its own shortest digits
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def _without_missing(field: Field, column: TypedColumn) -> TypedColumn:
    missing = field.missing
    if column.levels is None:
        named = [code for code, label in column.labels.items() if missing.is_named(label)]
        if not (named or missing.numbers):
            return column
        gaps = column.missing | missing.among(column.values) | np.isin(column.values, named)
        return replace(column, missing=gaps)
    column = column.take(slice(None))
    is_missing = missing.anywhere if column.untyped else missing.is_named
    known = set(field.known_levels)
    texts = map(spelled, column.levels or ())
    return column.keeping([text.strip() in known or not is_missing(text) for text in texts])


def _holds_numbers(field: Field, column: TypedColumn) -> bool:
    if field.kind or column.categorical:
        return field.kind == "number"
    if column.levels is None:
        return not _is_fully_labelled(column)
    texts = [spelled(level) for level in column.levels[:_SAMPLE]]
    is_code = not column.untyped and any(map(_ZERO_PADDED.fullmatch, texts))
    return not is_code and mostly_numbers(texts, field.missing)


def _is_fully_labelled(column: TypedColumn) -> bool:
    """Labels on only some values, such as 6 for "six or more", leave a column one of numbers."""
    return bool(column.labels) and bool((np.isin(column.values, list(column.labels)) | column.missing).all())


def _needs_parsing(level: Any) -> bool:
    return not isinstance(level, Real | Decimal | np.bool_)


def _written(table: Table, column: TypedColumn) -> Written:
    """The levels that are not stored as numbers, each with the line of its first row."""
    codes, rows = np.unique(column.values, return_index=True)
    pairs = zip(column.levels or (), rows[codes >= 0].tolist(), strict=True)
    first_rows = [(level, row) for level, row in pairs if _needs_parsing(level)]
    return Written([spelled(level) for level, _ in first_rows], [table.lines[row] for _, row in first_rows])


def _parsed(field: Field, column: TypedColumn, reader: NumberReader, written: Written) -> TypedColumn:
    parsed = iter(reader.numbers(field, written))
    numbers = [next(parsed) if _needs_parsing(it) else _as_float(it) for it in column.levels or ()]
    values = np.array([*numbers, math.nan])[column.values]
    return TypedColumn(values, np.isnan(values))


def _as_float(number: Any) -> float:
    return float(Decimal(number) if isinstance(number, int) else number)  # a huge int becomes inf


def _as_numbers(table: Table, field: Field, column: TypedColumn) -> TypedColumn:
    values = column.values.astype(np.float64, copy=False)
    if column.missing.any() and not np.isnan(values[column.missing]).all():
        values = np.where(column.missing, math.nan, values)  # a copy, since the array may be the caller's
    check_magnitudes(values, lambda row: table.at(row, field))
    return TypedColumn(values, column.missing)


def check_magnitudes(values: Floats, where: Callable[[int], str]) -> None:
    # fmax and fmin pass over NaN and need no temporary array.
    if max(np.fmax.reduce(values, initial=0.0), -np.fmin.reduce(values, initial=0.0)) > MAX_MAGNITUDE:
        value = float(values[first := int(np.argmax(np.abs(values) > MAX_MAGNITUDE))])
        too_large = f"is past the limit of {MAX_MAGNITUDE:g}; save the column in larger units"
        problem = "is infinite; correct it" if math.isinf(value) else too_large
        raise InputError(
            f"{where(first)}: the value {value!r} {problem}, "
            f"or pass --missing={value!r} to count it as missing"
        )


def as_levels(field: Field, column: TypedColumn) -> TypedColumn:
    if column.levels is None:
        column = _coded(field, column)
    levels = column.levels or ()
    check_distinct_values(field, levels)
    canonical = canonical_label if field.kind == "label" else canonical_level
    texts = [canonical(spelled(level)) for level in levels]
    if len(set(map(type, levels))) > 1:
        # A number has lost the zeros that the same code kept where it is stored as text.
        padded = {level_key(text): text for text, it in zip(texts, levels, strict=True) if type(it) is str}
        texts = [
            padded.get(level_key(text), text) if _is_number(level) else text
            for text, level in zip(texts, levels, strict=True)
        ]
    # Within one column, 007 and 7 may well be two codes. TRUE and true are not.
    keys = [level_key(it) if field.kind == "label" or it.isalpha() else it for it in texts]
    names: dict[str, str] = {}
    for key, text in zip(keys, texts, strict=True):
        names.setdefault(key, text)
    places = {key: place for place, key in enumerate(names)}
    order = tuple(dict.fromkeys(canonical(spelled(level)) for level in column.order))
    return replace(column.recoded(map(places.__getitem__, keys), tuple(names.values())), order=order)


def _coded(field: Field, column: TypedColumn) -> TypedColumn:
    """Numbers as codes of their distinct values, or of those values' labels."""
    distinct, inverse = np.unique(column.values[~column.missing], return_inverse=True)
    check_distinct_values(field, distinct)
    codes = np.full(len(column.values), -1, dtype=np.int32)
    codes[~column.missing] = inverse
    if not _uses_labels(field, column):
        return TypedColumn.of_codes(codes, list(distinct), categorical=column.categorical)
    # Two codes with one label stay two levels, as they do in Stata.
    uses = Counter(map(clean_text, column.labels.values()))
    names = {code: spelled(code) for code in distinct} | {
        code: label if uses[clean_text(label)] == 1 else f"{label} ({spelled(code)})"
        for code, label in column.labels.items()
    }
    order = [names[code] for code in sorted(names)]
    return TypedColumn.of_codes(codes, [names[code] for code in distinct], order=order, categorical=True)


def _uses_labels(field: Field, column: TypedColumn) -> bool:
    if field.unlabelled or not column.labels:
        return False
    if field.known_levels:
        return not all(map(number_text, field.known_levels)) or any(map(number_text, column.labels.values()))
    return field.kind == "text" or _is_fully_labelled(column)


def check_distinct_values(field: Field, values: Any) -> None:
    """A model passes over any number of levels that it doesn't know."""
    if len(values) > MAX_LEVELS + 100 and not field.known_levels:  # a few may be spellings of one level
        raise InputError(
            f"column {quoted(field.name)} has {len(values):,} different values or more, such as "
            f"{quoted(spelled(next(iter(values))))}, past the limit of {MAX_LEVELS:,} levels; {field.way_out}"
        )


def _mention_missing_words(table: Table, field: Field, column: TypedColumn) -> None:
    if words := list(filter(field.missing.anywhere, column.levels or ())):
        table.notify(
            f"column {quoted(field.name)} has {listed(words, 3)} as text, which is kept as a level; "
            f"--missing {quoted(words[0])} counts it as missing"
        )
