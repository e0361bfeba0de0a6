"""Reads arrays, data frames and dictionaries of columns, without importing their libraries."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.data.budget import check_cells
from daeron_node.data.numerals import NumberReader
from daeron_node.data.selection import Selection
from daeron_node.data.settle import settle
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.limits import check_column_count
from daeron_node.protocol.schema import quoted

_EXACT_INTEGERS = 2**53


class _Frame(NamedTuple):
    keys: list[Any]
    fetch: Callable[[list[int]], Sequence[Any]]  # the columns at some places
    stored_index: Collection[int] = ()


def is_frame(data: Any) -> bool:
    # A lazy frame warns when it is asked for its columns.
    return isinstance(data, Mapping) or any(hasattr(data, name) for name in ("collect_schema", "columns"))


def read_memory(X: Any, selection: Selection) -> Table:
    if hasattr(X, "tocsr"):
        model = selection.model
        if not selection.options.text and not (model and any(column.levels for column in model.columns)):
            from daeron_node.data.matrix import read_matrix

            return read_matrix(X, selection)
        check_cells(X.shape[0], X.shape[-1], ", held dense,")
        X = X.toarray()
    frame = _open_frame(X) if is_frame(X) else _open_array(X)
    if not frame.keys and not selection.apart and not selection.model:
        raise InputError("X has no columns")
    fields = selection.pick(selection.column_names(frame.keys), stored_index=frame.stored_index)
    columns = dict(zip(fields, frame.fetch([field.index for field in fields]), strict=True))
    rows = None if fields or not frame.keys else len(frame.fetch([0])[0])
    if not frame.keys and hasattr(X, "shape"):
        rows = X.shape[0]
    table = table_of(columns, selection, rows)
    return replace(table, is_array=frame.keys == list(range(len(frame.keys))))


def table_of(
    columns: dict[Field, Any], selection: Selection, rows: int | None = None, first_row: int = 0
) -> Table:
    """Of any library's columns, and those that came apart. `rows` is how many X has, if known."""
    fields = sorted([*columns, *selection.apart], key=lambda field: field.role == "target")
    given = columns | selection.apart
    typed = {field: typed_column(given[field], field) for field in fields}
    standard = "X" if rows is not None or not fields else quoted(fields[0].name)
    if rows is None:
        rows = len(typed[fields[0]].values) if fields else 0
    for field, column in typed.items():
        if (length := len(column.values)) != rows:
            raise InputError(f"{quoted(field.name)} has {length:,} values, but {standard} has {rows:,}")
    check_cells(rows, len(fields))
    return settle(Table(typed, range(first_row, first_row + rows), selection.notify), NumberReader(selection))


def typed_column(column: Any, field: Field) -> TypedColumn:
    if isinstance(column, TypedColumn):
        return column
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        from daeron_node.data.arrow import from_arrow

        return from_arrow(column, field)
    if library == "pandas" and hasattr(column, "dtype"):
        return _from_pandas(column, field)
    if library == "polars" and hasattr(column, "dtype"):
        return _from_polars(column, field)
    return _from_numpy(column, field)


def from_numbers(values: NDArray[Any], missing: NDArray[np.bool_] | None = None) -> TypedColumn:
    """Of floats, integers or booleans. What stands in a missing cell doesn't matter."""
    gaps = np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), dtype=np.bool_)
    if missing is not None:
        gaps |= missing
    if values.dtype.kind == "b":
        return TypedColumn.of_codes(np.where(gaps, -1, values), [False, True])
    return TypedColumn(values, gaps)


def from_objects(cells: Sequence[Any], field: Field) -> TypedColumn:
    """Of Python's values, of any mix of types."""
    kinds = set(map(type, cells))
    are_floats = kinds <= {float, int, type(None)} and not (
        int in kinds and any(type(cell) is int and abs(cell) > _EXACT_INTEGERS for cell in cells)
    )
    if are_floats:
        return from_numbers(np.array(cells, dtype=np.float64))
    if nested := [
        kind for kind in kinds if issubclass(kind, np.ndarray | tuple) or not issubclass(kind, Hashable)
    ]:
        raise field.unusable(f"values of type {nested[0].__name__}")
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    codes = np.fromiter(map(places.__getitem__, cells), np.int32, len(cells))
    return without_nulls(TypedColumn.of_codes(codes, list(places)))


def without_nulls(column: TypedColumn) -> TypedColumn:
    """The rows whose level is None, NaN or the like are missing."""
    return column.keeping([not _is_null(level) for level in column.levels or ()])


def _is_null(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _from_numpy(column: Any, field: Field) -> TypedColumn:
    array = as_array(column, quoted(field.name))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{quoted(field.name)} must have one value a row, but its shape is {array.shape}")
    kind = array.dtype.kind
    if kind in "fiub":
        return from_numbers(array)
    if kind in "cV":
        raise field.unusable(f"values of type {array.dtype}")
    if kind in "mM":
        check_dates(field)
        array = array.astype(f"{kind}8[us]")
    # NumPy's strings have no null, so they spell it.
    return replace(from_objects(array.tolist(), field), untyped=kind in "US")


def check_dates(field: Field) -> None:
    if not field.wants_levels:
        raise field.unusable("dates or times")


def _from_pandas(column: Any, field: Field) -> TypedColumn:
    dtype = column.dtype
    if dtype.name == "category":
        categories = typed_column(dtype.categories, replace(field, kind="text"))
        levels = values_of(categories)
        codes = np.asarray(getattr(column, "array", column).codes, dtype=np.int32)
        return TypedColumn.of_codes(codes, levels, order=levels if dtype.ordered else (), categorical=True)
    if hasattr(dtype, "numpy_dtype") and dtype.kind in "fiub":
        values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return from_numbers(values, np.asarray(column.isna()))
    if dtype.kind == "M":
        check_dates(field)
    return _from_numpy(column, field)


def values_of(column: TypedColumn) -> list[Any]:
    """Each row's value in its stored type, or None."""
    if column.levels is None:
        return [None if gap else it for it, gap in zip(column.values, column.missing.tolist(), strict=True)]
    return list(map([*column.levels, None].__getitem__, column.values.tolist()))


def _from_polars(column: Any, field: Field) -> TypedColumn:
    dtype, name = column.dtype, str(column.dtype)
    if (dtype.is_integer() or dtype.is_float() or name == "Boolean") and "128" not in name:
        return from_numbers(column.fill_null(strategy="zero").to_numpy(), column.is_null().to_numpy())
    if dtype.is_temporal():
        check_dates(field)
    order = dtype.categories.to_list() if name.startswith("Enum") else ()
    categorical = name.startswith(("Categorical", "Enum"))
    return replace(from_objects(column.to_list(), field), order=order, categorical=categorical)


def as_array(data: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(data)
        if isinstance(data, list | tuple) and array.dtype.kind in "US":
            array = np.asarray(data, dtype=object)  # keeps None and numbers apart from text
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array ({error})") from None
    if type(data).__name__ == "MaskedArray":
        array = np.where(data.mask, math.nan if array.dtype.kind in "fiub" else None, array)  # type: ignore[arg-type]
    return array


def _open_frame(X: Any) -> _Frame:
    if hasattr(X, "collect_schema"):  # polars
        return _Frame(X.collect_schema().names(), lambda places: _collect(X, places))
    if hasattr(X, "column_names"):  # Arrow
        from daeron_node.data.arrow import column_keys, stored_index

        return _Frame(
            column_keys(X.schema), lambda places: list(map(X.column, places)), stored_index(X.schema)
        )
    keys = list(X if isinstance(X, Mapping) else X.columns)
    check_column_count(len(keys) // 2)
    columns = [column for _, column in X.items()] if hasattr(X, "items") else [X[key] for key in keys]
    keys = ["None" if key is None else key for key in keys]
    return _Frame(keys, lambda places: [columns[place] for place in places])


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
    return _Frame(list(range(array.shape[1])), lambda places: [array[:, place] for place in places])
