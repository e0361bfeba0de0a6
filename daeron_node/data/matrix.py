"""Reads SciPy's sparse matrices without writing out their zeros."""

from typing import Any

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.data.budget import check_nonzeros
from daeron_node.data.naming import names_by_place
from daeron_node.data.numbered import attach_features, chosen_columns, column_number
from daeron_node.data.selection import Selection
from daeron_node.data.settle import table_of
from daeron_node.data.sparse import SparseRows
from daeron_node.data.table import Field, Table
from daeron_node.errors import InputError
from daeron_node.limits import MAX_COLUMNS, check_feature_count, check_width
from daeron_node.protocol.index_base import shift_to_model
from daeron_node.protocol.indices import distinct
from daeron_node.protocol.names import name_key, quoted
from daeron_node.protocol.schema import Column, Schema, column_numbers, compact, matrix_width

Picked = tuple[Integers, Schema, list[Field]]  # the features' columns, their schema, and the other fields


def read_matrix(X: Any, selection: Selection) -> Table:
    if len(X.shape) != 2 or X.dtype.kind not in "fiub":
        raise InputError(f"X must have rows and columns of real numbers, but is {X.dtype} of shape {X.shape}")
    count, width = X.shape
    if not width:
        raise InputError("X has no columns")
    check_width(width)
    check_nonzeros(X.nnz + count)
    matrix = X.tocsr().astype(np.float64, copy=False)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    rows = SparseRows(matrix.indptr, matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz])
    options, model = selection.options, selection.model
    # Where columns are chosen, the schema must tell those left out from those that are only empty.
    chosen = options.columns or options.drop or options.every_column or selection.terms
    if options.names or (column_numbers(model) is None if model else chosen and width <= MAX_COLUMNS):
        numbers, schema, fields = _pick_by_name(width, selection)
    else:
        numbers, schema, fields = _pick_by_number(distinct(rows.columns), width, selection)
    table = table_of({field: rows.column(field.index) for field in fields}, selection, range(count))
    return attach_features(table, rows.select(numbers), numbers, schema, selection)


def _pick_by_name(width: int, selection: Selection) -> Picked:
    fields = selection.pick(names_by_place(width, selection))
    features = [field for field in fields if field.role == "feature"]
    schema = selection.model or compact(Schema("", tuple(Column(field.name) for field in features)))
    return np.array([field.index for field in features], dtype=np.int64), schema, fields[len(features) :]


def _pick_by_number(present: Integers, width: int, selection: Selection) -> Picked:
    options, model = selection.options, selection.model
    fields = [selection.field(role, name, _column(name, width)) for role, name in selection.terms.items()]
    if model:
        numbers, _ = chosen_columns(present, model, selection)
        if width == len(numbers) and not fields and model.width in (0, width) and numbers.max() >= width:
            return np.arange(width), model, fields  # only the model's columns, in its order
        expected = matrix_width(model)
        if (expected and width != expected and not fields) or (not model.sparse and numbers.max() >= width):
            raise InputError(f"the model takes {expected or len(numbers):,} columns, but X has {width:,}")
        shift = shift_to_model(present, True, width, model, options.index_base) if model.sparse else 0
        return numbers - shift, model, fields
    if selection.wants_target:
        if name_key(options.target) in ("", "y"):
            width -= 1
            fields.append(selection.field("target", "y", width))
            if not options.target:
                selection.notify("the target is the last column, 'y'; --target names another")
        else:
            fields.append(selection.field("target", options.target, _column(options.target, width)))
    for name in options.columns:
        _column(name, width)
    if options.every_column:
        check_feature_count(width)
    if options.every_column or not (present < width).any():
        present = np.arange(width if options.every_column else min(width, 1))
    present = present[~np.isin(present, [field.index for field in fields])]
    return *chosen_columns(
        present, Schema("", (), sparse=True, width=width, zero_based=True), selection
    ), fields


def _column(name: str, width: int) -> int:
    if (number := column_number(name)) >= width:
        raise InputError(f"there is no column {quoted(name)}: the matrix has x0 to x{width - 1}")
    return number
