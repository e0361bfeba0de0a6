"""Which numbered columns of sparse rows are features, whether the rows came from a file or a matrix."""

import math
import re
from dataclasses import replace

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.data.selection import Selection
from daeron_node.data.settle import check_magnitudes
from daeron_node.data.sparse import SparseRows
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.limits import MAX_COLUMNS, check_feature_count
from daeron_node.protocol.indices import pack_indices
from daeron_node.protocol.names import name_key, quoted
from daeron_node.protocol.schema import Column, Schema, column_numbers


def column_number(name: str) -> int:
    if not re.fullmatch(r"x[0-9]{1,15}", name_key(name)):
        raise InputError(
            f"a LIBSVM file or a sparse matrix has no column {quoted(name)}: its columns are x1, x2 and so on"
        )
    return int(name_key(name)[1:])


def chosen_columns(present: Integers, schema: Schema, selection: Selection) -> tuple[Integers, Schema]:
    """The number of each feature's column, and the schema with those columns."""
    options, model = selection.options, selection.model
    if model:
        numbers = column_numbers(model)
        return np.array([column_number(c.name) for c in model.columns]) if numbers is None else numbers, model
    unused = list(options.drop)
    if options.columns:
        present = np.array(list(dict.fromkeys(map(column_number, options.columns))))
    else:
        unused += selection.terms.values()
    numbers = present[~np.isin(present, list(map(column_number, unused)))] if unused else present
    if not len(numbers):
        raise InputError("the data has no features")
    check_feature_count(len(numbers))
    # Columns with names stay in their order, and in every part of a split.
    if options.columns or (options.every_column and len(numbers) <= MAX_COLUMNS):
        return numbers, schema._replace(columns=tuple(Column(f"x{number}") for number in numbers.tolist()))
    return numbers, schema._replace(indices=pack_indices(numbers))


def attach_features(
    table: Table, rows: SparseRows, numbers: Integers, schema: Schema, selection: Selection
) -> Table:
    """Checks the rows' values and makes them the table's features."""

    def name_of(place: int) -> str:
        return schema.columns[place].name if schema.columns else f"x{numbers[place]}"

    def cell_of(entry: int) -> str:
        line, name = table.lines[rows.row_of(entry)], name_of(rows.columns[entry])
        return f"{table.unit} {line}, column {quoted(name)}"

    if selection.inputs:
        raise InputError("a formula or a filter needs a table with named columns, and these rows are sparse")
    if selection.missing.numbers or selection.options.missing_in:
        gaps = selection.missing.among(rows.values)
        for place in range(len(numbers)) if selection.options.missing_in else ():
            if (own := selection.missing_in(name_of(place))) is not selection.missing:
                gaps |= (rows.columns == place) & own.among(rows.values)
        rows = rows._replace(values=np.where(gaps, math.nan, rows.values))
    check_magnitudes(rows.values, cell_of)
    return replace(table, sparse=(rows, schema))
