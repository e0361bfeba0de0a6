"""One column of NumPy, pandas, polars, Arrow or Python values, as it is stored."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron_node.data.table import Field, TypedColumn
from daeron_node.errors import InputError
from daeron_node.protocol.names import quoted

TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary", "binary_view")  # Arrow's
_EXACT_INTEGERS = 2**53


def typed_column(column: Any, field: Field) -> TypedColumn:
    if isinstance(column, TypedColumn):
        return column
    if hasattr(getattr(column, "dtype", None), "pyarrow_dtype"):
        column = getattr(column, "array", column).__arrow_array__()
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        return _from_arrow(column, field)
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
    return _without_nulls(TypedColumn.of_codes(codes, list(places)))


def _without_nulls(column: TypedColumn) -> TypedColumn:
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
        _check_dates(field)
        array = array.astype(f"{kind}8[us]")
    # NumPy's strings have no null, so they spell it.
    return replace(from_objects(array.tolist(), field), untyped=kind in "US")


def _check_dates(field: Field) -> None:
    if not (field.wants_levels or field.takes_dates):
        raise field.unusable("dates or times")


def _from_pandas(column: Any, field: Field) -> TypedColumn:
    dtype = column.dtype
    if dtype.name == "category":
        categories = typed_column(dtype.categories, replace(field, kind="text"))
        levels = _values_of(categories)
        codes = np.asarray(getattr(column, "array", column).codes, dtype=np.int32)
        return TypedColumn.of_codes(codes, levels, order=levels if dtype.ordered else (), categorical=True)
    if hasattr(dtype, "numpy_dtype") and dtype.kind in "fiub":
        values = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return from_numbers(values, np.asarray(column.isna()))
    if dtype.kind == "M":
        _check_dates(field)
    return _from_numpy(column, field)


def _values_of(column: TypedColumn) -> list[Any]:
    """Each row's value in its stored type, or None."""
    if column.levels is None:
        return [None if gap else it for it, gap in zip(column.values, column.missing.tolist(), strict=True)]
    return list(map([*column.levels, None].__getitem__, column.values.tolist()))


def _from_polars(column: Any, field: Field) -> TypedColumn:
    dtype, name = column.dtype, str(column.dtype)
    if (dtype.is_integer() or dtype.is_float() or name == "Boolean") and "128" not in name:
        return from_numbers(column.fill_null(strategy="zero").to_numpy(), column.is_null().to_numpy())
    if dtype.is_temporal():
        _check_dates(field)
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


def _from_arrow(column: Any, field: Field) -> TypedColumn:
    import pyarrow as pa

    is_categorical = pa.types.is_dictionary(column.type)
    kind = column.type.value_type if is_categorical else column.type
    if pa.types.is_nested(kind):
        raise field.unusable(f"values of type {kind}")
    if pa.types.is_temporal(kind):
        _check_dates(field)
    if str(column.type) in TEXT_TYPES:
        column = column.dictionary_encode()
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        is_text = str(kind) in TEXT_TYPES
        levels = (
            column.dictionary.to_pylist() if is_text else _values_of(_from_arrow(column.dictionary, field))
        )
        codes = _values(column.indices).astype(np.int32)
        codes[_nulls(column.indices)] = -1
        order = levels if column.type.ordered else ()
        return _without_nulls(TypedColumn.of_codes(codes, levels, order=order, categorical=is_categorical))
    if pa.types.is_boolean(kind):
        return from_numbers(_bits(column, column.buffers()[1]), _nulls(column))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return from_numbers(_values(column), _nulls(column) if column.null_count else None)
    return from_objects(column.to_pylist(), field)


def _values(column: Any) -> NDArray[Any]:
    """Straight from the buffer: pyarrow's own conversion imports pandas, which outlasts most reads."""
    kind = column.type
    letter = str(kind)[0] if "int" in str(kind) else "f"
    count = column.offset + len(column) if len(column) else 0
    return np.frombuffer(column.buffers()[1] or b"", f"{letter}{kind.bit_width // 8}", count)[column.offset :]


def _nulls(column: Any) -> NDArray[np.bool_]:
    return ~_bits(column, column.buffers()[0]) if column.null_count else np.zeros(len(column), np.bool_)


def _bits(column: Any, buffer: Any) -> NDArray[np.bool_]:
    packed = np.frombuffer(buffer or b"", np.uint8)
    bits = np.unpackbits(packed, count=column.offset + len(column), bitorder="little")
    return bits[column.offset :].view(np.bool_)
