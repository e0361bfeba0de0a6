"""Reads arrays, data frames and dictionaries of columns, without importing their libraries."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.budget import check_cells
from daeron_node.data.columns import as_array
from daeron_node.data.naming import column_names
from daeron_node.data.selection import Selection
from daeron_node.data.settle import table_of
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MAGNITUDE, check_column_count, check_feature_count


class _Frame(NamedTuple):
    keys: list[Any]
    fetch: Callable[[list[int]], Sequence[Any]]  # the columns at some places
    stored_index: Collection[int] = ()
    rows: int | None = None  # if it is known without a column


def is_frame(data: Any) -> bool:
    # A lazy frame warns when it is asked for its columns.
    return isinstance(data, Mapping) or any(hasattr(data, name) for name in ("collect_schema", "columns"))


def read_memory(X: Any, selection: Selection) -> Table:
    if hasattr(X, "tocsr"):
        model = selection.model
        if not (selection.options.text or selection.inputs) and not (
            model and any(column.levels for column in model.columns)
        ):
            from daeron_node.data.matrix import read_matrix

            return read_matrix(X, selection)
        check_cells(X.shape[0], X.shape[-1], ", held dense,")
        X = X.toarray()
    if (array := _clean_array(X, selection)) is not None:
        return replace(table_of({}, selection, range(len(array))), array=array, is_array=True)
    frame = _open_frame(X) if is_frame(X) else _open_array(X)
    if not frame.keys and not selection.apart and not selection.model:
        raise InputError("X has no columns")
    fields = selection.pick(column_names(frame.keys, selection), stored_index=frame.stored_index)
    columns = dict(zip(fields, frame.fetch([field.index for field in fields]), strict=True))
    rows = None if fields else len(frame.fetch([0])[0]) if frame.keys else frame.rows
    table = table_of(columns, selection, None if rows is None else range(rows))
    return replace(table, is_array=frame.keys == list(range(len(frame.keys))))


def _clean_array(X: Any, selection: Selection) -> Floats | None:
    """X, with no copy if it can, where each of its columns is a feature and each value an ordinary number."""
    options = selection.options
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind not in "fiub" or not X.size:
        return None
    names_columns = options.columns or options.drop or options.text or options.numbers or options.names
    if names_columns or options.missing or options.missing_in or not selection.whole_arrays:
        return None
    if selection.formula or selection.inputs or selection.terms or selection.wants_target:
        return None
    check_feature_count(X.shape[1])
    check_cells(*X.shape)
    array = np.ascontiguousarray(X, dtype=np.float64)
    return array if -MAX_MAGNITUDE <= array.min() <= array.max() <= MAX_MAGNITUDE else None


def _open_frame(X: Any) -> _Frame:
    if hasattr(X, "collect_schema"):  # polars
        return _Frame(X.collect_schema().names(), lambda places: _collect(X, places))
    if hasattr(X, "column_names"):  # Arrow
        return _Frame(
            column_keys(X.schema), lambda places: list(map(X.column, places)), stored_index(X.schema)
        )
    keys = list(X if isinstance(X, Mapping) else X.columns)
    check_column_count(len(keys) // 2)
    columns = [column for _, column in X.items()] if hasattr(X, "items") else [X[key] for key in keys]
    keys = ["None" if key is None else key for key in keys]
    rows = None if isinstance(X, Mapping) else len(X)
    return _Frame(keys, lambda places: [columns[place] for place in places], rows=rows)


def _collect(frame: Any, places: list[int]) -> list[Any]:
    """A lazy frame computes only the columns in use."""
    names = frame.collect_schema().names()
    if hasattr(frame, "collect"):
        import polars

        try:
            # By place, since polars reads some names as patterns.
            frame = frame.select(polars.nth(sorted(set(places)))).collect()
        except polars.exceptions.PolarsError as error:
            raise InputError(f"the lazy frame can't be computed: {error}") from None
    return [frame.get_column(names[place]) for place in places]


def _open_array(X: Any) -> _Frame:
    array = as_array(X, "X")
    if array.dtype.names:
        return _open_frame({name: array[name] for name in array.dtype.names})
    if array.ndim != 2:
        raise InputError(f"X must have rows and columns, but its shape is {array.shape}")
    check_column_count(array.shape[1] // 2)
    if array.dtype.kind == "b":
        array = array.view(np.uint8)  # a matrix of indicators
    keys = list(range(array.shape[1]))
    return _Frame(keys, lambda places: [array[:, place] for place in places], rows=len(array))


def column_keys(schema: Any) -> list[Any]:
    """Of an Arrow schema. None stands for pandas' index where that has no name."""
    keys = [None if name.startswith("__index_level_") else name for name in schema.names]
    return list(range(len(keys))) if keys == list(map(str, range(len(keys)))) else keys


def stored_index(schema: Any) -> list[int]:
    names = pandas_metadata(schema, "index_columns")
    return [place for place, name in enumerate(schema.names) if name in names]


def pandas_metadata(schema: Any, key: str) -> list[Any]:
    try:
        return list(schema.pandas_metadata[key])
    except (ValueError, TypeError, KeyError):
        return []
