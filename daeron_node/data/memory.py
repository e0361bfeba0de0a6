"""Reads arrays, data frames and dictionaries of columns, without importing pandas."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats
from daeron_node.data.assemble import assemble
from daeron_node.data.budget import check_cells
from daeron_node.data.cells import clean_text
from daeron_node.data.fields import Field
from daeron_node.data.selection import Selection
from daeron_node.data.shard import Shard
from daeron_node.data.table import Cells, Table
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MAGNITUDE
from daeron_node.protocol.schema import Column, Schema, check_feature_count, quoted

_BLOCK_CELLS = 2**18


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def read_memory(X: Any, y: Any, selection: Selection) -> Table:
    names, columns = _named_columns(X, selection, with_target=y is None)
    if not columns:
        raise InputError("X has no columns")
    target_apart = y is not None and selection.wants_target
    if target_apart:
        names, columns = [*names, _target_name(y, selection)], [*columns, y]
    fields = selection.pick(names, target_apart=target_apart)
    arrays = [_as_column(columns[field.index], field, is_frame(X)) for field in fields]
    rows = len(arrays[0]) if arrays else len(columns[0])
    for field, array in zip(fields, arrays, strict=True):
        if len(array) != rows:
            raise InputError(
                f"{quoted(field.name)} has {len(array):,} values, but {quoted(fields[0].name)} has {rows:,}"
            )
    check_cells(rows, len(fields))
    table = Table(fields, selection, unit="row")
    step = max(_BLOCK_CELLS // max(len(fields), 1), 256)
    for start in range(0, rows, step):
        span = slice(start, start + step)
        parts = [_cells(array[span], field, table) for field, array in zip(fields, arrays, strict=True)]
        table.add_cells(parts, range(rows)[span])
    return table


def wrap_clean_array(X: Any, y: Any, selection: Selection) -> Shard | None:
    """A shard that shares X's memory, if X is a numeric array and every row and column of it is used."""
    options = selection.options
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind not in "fiub" or not X.size:
        return None
    if options.columns or options.drop or options.text or options.missing or options.names:
        return None
    if selection.wants_target and y is None:
        return None
    check_feature_count(X.shape[1])
    check_cells(*X.shape)
    features = np.ascontiguousarray(X, dtype=np.float64)
    if not -MAX_MAGNITUDE <= features.min() <= features.max() <= MAX_MAGNITUDE:  # also false for NaN
        return None
    columns = tuple(Column(f"x{index}") for index in range(X.shape[1]))
    if not selection.wants_target:
        return Shard(features, np.zeros(len(X)), Schema("", columns))
    # The target takes the usual way, beside one column. If it has gaps, so must everything else.
    narrow = assemble(read_memory(features[:, :1], y, Selection(options, lambda message: None)))
    if len(narrow.target) < len(X):
        return None
    return Shard(features, narrow.target, narrow.schema._replace(columns=columns))


def _target_name(y: Any, selection: Selection) -> str:
    own = getattr(y, "name", None)
    return selection.options.target or (clean_text(own) if isinstance(own, str) else "") or "y"


def _named_columns(X: Any, selection: Selection, with_target: bool) -> tuple[list[str], list[Any]]:
    if is_frame(X):
        keys = list(X if isinstance(X, Mapping) else X.columns)
        check_feature_count(len(keys) // 2)
        columns = [column for _, column in X.items()] if hasattr(X, "items") else [X[key] for key in keys]
        # A frame made from an array has the names 0, 1, 2 and so on.
        names = [] if keys == list(range(len(keys))) else [clean_text(str(key)) for key in keys]
    else:
        if hasattr(X, "toarray"):  # a sparse matrix
            check_cells(X.shape[0], X.shape[1], ", held dense,")
            X = X.toarray()
        array = _as_array(X, "X")
        if array.dtype.names:
            return _named_columns({name: array[name] for name in array.dtype.names}, selection, with_target)
        if array.ndim != 2:
            raise InputError(f"X must have rows and columns, but its shape is {array.shape}")
        check_feature_count(array.shape[1] - 1)
        names, columns = [], list(array.T)
    if given := selection.options.names:
        if len(given) != len(columns):
            raise InputError(f"there are {len(given):,} names for {len(columns):,} columns")
        names = list(map(clean_text, given))
    if not names and selection.model and len(columns) != len(selection.model.columns):
        # A model that left columns out still finds its own by number. Otherwise the widths must agree.
        numbered = [f"x{index}" for index in range(len(columns))]
        used = [column.name for column in selection.model.columns]
        if used == numbered[: len(used)] or not set(numbered).issuperset(used):
            raise InputError(f"the model takes {len(used):,} columns, but X has {len(columns):,}")
    return selection.distinct(names or selection.positional_names(len(columns), with_target)), columns


def _as_array(data: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(data)
        if isinstance(data, list | tuple) and array.dtype.kind in "US":
            array = np.asarray(data, dtype=object)  # keeps None and numbers apart from text
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array ({error})") from None
    if type(data).__name__ == "MaskedArray":
        array = np.where(data.mask, math.nan if array.dtype.kind in "fiub" else None, array)  # type: ignore[arg-type]
    return array


def _as_column(column: Any, field: Field, in_frame: bool) -> NDArray[Any]:
    array = _as_array(column, quoted(field.name))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{quoted(field.name)} must have one value a row, but its shape is {array.shape}")
    kind = array.dtype.kind
    if kind in "cV" or (kind in "mM" and not field.coded):
        what = "dates or times" if kind in "mM" else f"values of type {array.dtype}"
        raise InputError(f"column {quoted(field.name)} holds {what}; turn them into numbers, or drop it")
    if field.kind == "unknown":
        if str(getattr(column, "dtype", "")) == "category":
            field.kind, field.declared = "text", True
        elif kind == "b" and in_frame:
            field.kind = "text"  # as in the CSV file that the frame would save
        elif kind in "fiub":
            field.kind = "number"
    return array


def _cells(array: NDArray[Any], field: Field, table: Table) -> Cells | Floats:
    if array.dtype.kind in "fiub" and field.kind == "number":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind != "O" and field.coded:
        values, inverse = np.unique(array, return_inverse=True)
        codes = [field.code(_text(value), table.missing) for value in values]
        return np.array(codes, dtype=np.float64)[inverse]
    return [value if type(value) is str else _text(value) for value in array.tolist()]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if value is None:
        return ""
    if isinstance(value, list | tuple | dict | set | np.ndarray):
        raise InputError(f"a cell must be a number or a text, not a {type(value).__name__}")
    return str(value)
