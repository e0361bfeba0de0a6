"""A site's rows: the agreed columns alone, checked against their ranges and levels."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Agreement, Declared
from daeron_node.data.options import ReadOptions
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.protocol.codec import pack
from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.schema import Column, Schema
from daeron_node.shards.design import with_levels
from daeron_node.shards.not_data import without_totals


class Choice(NamedTuple):
    """The rows that an analysis is about, before any is dropped for a missing cell."""

    chosen: Mask
    held: Floats | None = None  # how much of each row is held out


def how_to_read(agreement: Agreement, options: ReadOptions) -> tuple[ReadOptions, Schema]:
    """For `read_file`, which then reads no other column."""
    declared = agreement.columns.items()
    codes = [f"{name}={code}" for name, column in declared for code in column.missing]
    schema = Schema("", tuple(Column(name, column.levels) for name, column in declared))
    return options._replace(missing_in=(*options.missing_in, *codes)), schema


class SiteRows:
    def __init__(self, agreement: Agreement, table: Table) -> None:
        """Raises InputError, with a line for each column that holds what the agreement doesn't allow."""
        if table.sparse:
            raise InputError("a consortium takes a table with named columns, and this file is sparse")
        table = without_totals(table)
        if not table.rows:
            raise InputError("there are no rows of data")
        columns: dict[Field, TypedColumn] = {}
        problems = []
        for field, column in table.columns.items():
            declared = agreement.columns[field.name]
            columns[field] = with_levels(column, declared.levels) if declared.levels else column
            problems += _problems(table, field, columns[field], declared)
        if problems:
            raise InputError("\n".join(["the rows don't fit the consortium file:", *problems]))
        self.table = replace(table, columns=columns)  # a column of levels has all the declared ones
        self.fields = {field.name: field for field in columns}

    def __len__(self) -> int:
        return self.table.rows

    def __getitem__(self, name: str) -> TypedColumn:
        return self.table.columns[self.fields[name]]

    def complete(self, names: Iterable[str]) -> Mask:
        gaps = np.zeros(len(self), dtype=np.bool_)
        for name in names:
            gaps |= self[name].missing
        return ~gaps

    @cached_property
    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for field, column in self.table.columns.items():
            digest.update(pack((field.name, column.levels)))
            digest.update(np.ascontiguousarray(column.values).data)
        return digest.digest()


def _problems(table: Table, field: Field, column: TypedColumn, declared: Declared) -> list[str]:
    own = table.columns[field]
    if declared.levels:
        wrong = column.missing & ~own.missing
    else:
        wrong = (own.values < declared.low) | (own.values > declared.high)
    if not wrong.any():
        return []
    row = int(wrong.argmax())
    if own.levels is not None:
        problem = f"{quoted(own.levels[own.values[row]])} is not one of the levels {listed(declared.levels)}"
    else:
        problem = f"{own.values[row]:.15g} is outside the range {declared.low:.15g} to {declared.high:.15g}"
    return [f"  {table.at(row, field)}: {problem} ({np.count_nonzero(wrong):,} of {table.rows:,} rows)"]
