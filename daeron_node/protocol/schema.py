"""The columns, levels and labels that the nodes of a job agree on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, check_basis
from daeron_node.limits import (
    MAX_CLASSES,
    MAX_LEVELS,
    MAX_TEXT_LENGTH,
    check_column_count,
    check_feature_count,
    check_level_count,
    check_width,
)
from daeron_node.protocol.indices import (
    count_indices,
    indices_of,
    is_ascending,
    pack_indices,
    unpack_indices,
)
from daeron_node.protocol.interactions import Column as Column
from daeron_node.protocol.interactions import (
    Interaction,
    names_of,
    width_of,
)
from daeron_node.protocol.names import is_event, listed, quoted

_FEW_COLUMNS = 1_000  # a table with more, all called x0, x1 and so on, has them packed


class Schema(NamedTuple):
    target: str  # empty when there is none, as for a custom objective
    columns: tuple[Column, ...]
    labels: tuple[str, ...] = ()  # a classifier's labels; of two, the last is the event
    sparse: bool = False  # absent columns are zeros, as in LIBSVM files
    inputs: tuple[str, ...] = ()  # the data's features, where `columns` are a custom objective's own unknowns
    indices: bytes = b""  # in place of `columns`: the packed numbers of numeric columns, where 7 is x7
    width: int = 0  # a sparse matrix's number of columns, the empty ones included
    zero_based: bool = False  # sparse columns are known to count from 0
    multiclass: bool = False  # there may be more than two labels
    offset: str = ""  # the column that is added to the score
    exposure: str = ""  # the column whose log is added to the score
    # Each order that some site's file gives to the levels of a column or to the labels of the target.
    orders: tuple[Column, ...] = ()
    event: str = ""  # the label that comes last, whatever the files say
    formula: str = ""  # that made the columns
    basis: Basis = ()
    interactions: tuple[Interaction, ...] = ()  # their features follow those of the columns


def feature_count(schema: Schema) -> int:
    of_columns = sum([len(levels) or 1 for _, levels in schema.columns])
    return count_indices(schema.indices) + of_columns + sum(map(width_of, schema.interactions))


def coded_columns(schema: Schema) -> list[Column]:
    """Those with levels, also if they are only in interactions."""
    crossed = (column for interaction in schema.interactions for column in interaction)
    return list(dict.fromkeys(column for column in (*schema.columns, *crossed) if column.levels))


def column_count(schema: Schema) -> int:
    return count_indices(schema.indices) + len(schema.columns)


def column_numbers(schema: Schema) -> Integers | None:
    """The number of each column, if all are numeric and have names such as x7."""
    if schema.indices:
        return unpack_indices(schema.indices)
    if schema.formula:
        return None
    return indices_of("" if levels else name for name, levels in schema.columns)


def counts_from_zero(schema: Schema) -> bool:
    if schema.zero_based:
        return True
    return Column("x0") in schema.columns or 0 in unpack_indices(schema.indices[:9])


def matrix_width(schema: Schema) -> int:
    """How many columns the array or sparse matrix behind a schema has, or 0 if that is unknown."""
    if schema.sparse or (numbers := column_numbers(schema)) is None:
        return schema.width
    return len(numbers) if np.array_equal(numbers, np.arange(len(numbers))) else 0


def with_names(schema: Schema) -> Schema:
    """The same schema with a `Column` for each packed number."""
    if not schema.indices:
        return schema
    return schema._replace(columns=tuple(map(Column, feature_names(schema))), indices=b"")


def numbered(schema: Schema, width: int) -> Schema:
    """The schema with an array's columns: x0, x1 and so on."""
    packed = schema._replace(columns=(), indices=pack_indices(np.arange(width)))
    return packed if width > _FEW_COLUMNS else with_names(packed)


def compact(schema: Schema) -> Schema:
    """The same schema with its columns packed, where they can be and are sparse or many."""
    if schema.indices or not (schema.sparse or len(schema.columns) > _FEW_COLUMNS):
        return schema
    numbers = column_numbers(schema)
    if numbers is None or not is_ascending(numbers):
        return schema
    return schema._replace(columns=(), indices=pack_indices(numbers))


def feature_names(schema: Schema) -> list[str]:
    """One name for each coefficient: `column`, or `column=level` for every level."""
    names = [f"x{number}" for number in unpack_indices(schema.indices).tolist()]
    for name, levels in schema.columns:
        if levels:
            names.extend(f"{name}={level}" for level in levels)
        else:
            names.append(name)
    return names + [name for interaction in schema.interactions for name in names_of(interaction)]


def check_labels(schema: Schema, labels: Sequence[str], held: str) -> None:
    if not schema.multiclass and len(labels) > 2:
        raise InputError(f"this loss takes two labels, but {held}; --loss multinomial takes more")
    if schema.event and len(labels) > 1 and not is_event(labels[-1], schema.event):
        raise InputError(f"--event names {quoted(schema.event)}, but {held}")
    if len(labels) > MAX_CLASSES:
        raise InputError(f"a classifier has a limit of {MAX_CLASSES} labels, but {held}")


def validate(schema: Schema) -> Schema:
    """The schema itself. Raises InputError if it is past a limit or would name two features alike."""
    check_feature_count(feature_count(schema))
    check_column_count(len(schema.columns))
    check_width(schema.width)
    check_basis(schema.formula, schema.basis)
    check_labels(schema, schema.labels, f"{quoted(schema.target)} has {listed(schema.labels, 6)}")
    if schema.indices:
        numbers = unpack_indices(schema.indices)
        if schema.columns or not len(numbers) or numbers[0] < 0 or not is_ascending(numbers):
            raise InputError("the columns' numbers are malformed")
        if 0 < schema.width <= numbers[-1]:
            raise InputError(f"there is a column x{numbers[-1]}, but the matrix has {schema.width:,} columns")
    for name, levels in schema.columns:
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"column {quoted(name)} has {len(levels):,} levels, past the limit of {MAX_LEVELS:,}; "
                "leave it out with --drop"
            )
    check_level_count(sum(len(column.levels) for column in schema.columns))
    check_level_count(sum(len(order.levels) for order in schema.orders))
    names = [column.name for column in schema.columns]
    levels_used = (level for column in (*coded_columns(schema), *schema.orders) for level in column.levels)
    longest = max((schema.target, *schema.labels, *names, *levels_used), key=len)
    if len(longest) > MAX_TEXT_LENGTH:
        raise InputError(f"{quoted(longest)} is longer than the limit of {MAX_TEXT_LENGTH:,} characters")
    for kind, keys in (("columns", names), ("features", feature_names(schema._replace(indices=b"")))):
        if (twice := first_repeat(keys)) is not None:
            raise InputError(f"two {kind} are named {quoted(twice)}; rename a column or leave it out")
    return schema


def first_repeat(names: list[str]) -> str | None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return None
