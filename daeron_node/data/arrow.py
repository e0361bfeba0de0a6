"""Reads Arrow's columns, and the columns in use of Parquet and Arrow files. This module needs pyarrow."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from daeron_node.data.budget import check_cells
from daeron_node.data.formats import check_unpacked_size, most_unpacked_bytes
from daeron_node.data.frames import (
    check_dates,
    from_numbers,
    from_objects,
    table_of,
    values_of,
    without_nulls,
)
from daeron_node.data.selection import Selection
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.errors import InputError

_TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary", "binary_view")


def read_parquet(path: str, selection: Selection) -> Table:
    from pyarrow.parquet import ParquetFile

    # Mapping the file would be quicker, but a node would then crash if the file were written over.
    with _reading("Parquet"), pa.OSFile(path) as file:
        reader = ParquetFile(file)
        metadata, schema = reader.metadata, reader.schema_arrow
        fields = _pick(schema, selection, metadata.num_rows)
        wanted = {schema.field(field.index).name for field in fields}
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            # Only where it matters, since pyarrow aborts the process on a column's damaged statistics.
            if group.total_byte_size > most_unpacked_bytes():
                chunks = map(group.column, range(group.num_columns))
                check_unpacked_size(
                    sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in wanted)
                )
        # Text that stays encoded is read sooner, and a long value that repeats is held once.
        text = [name for name in wanted if str(schema.field(name).type) in _TEXT_TYPES]
        options = {"metadata": metadata, "pre_buffer": False, "buffer_size": 2**16}
        try:
            content = ParquetFile(file, read_dictionary=text, **options).read(list(wanted))
        except (OSError, pa.ArrowNotImplementedError):  # pyarrow can't do that with delta-encoded text
            content = ParquetFile(file, **options).read(list(wanted))
        return _table(content, schema, fields, selection, metadata.num_rows)


def read_parquet_folder(path: str, selection: Selection) -> Table:
    """Folders such as site=north give columns too. They come first, so that none is the default target."""
    from pyarrow.dataset import dataset

    with _reading("Parquet"):
        parts = dataset(path, format="parquet", partitioning="hive")
        stored = [fragment.physical_schema for fragment in parts.get_fragments()]
        shared = pa.unify_schemas(stored, promote_options="permissive")
        keys = [column for column in parts.schema if column.name not in shared.names]
        schema = pa.schema([*keys, *shared], shared.metadata)
        parts = dataset(path, schema, format="parquet", partitioning="hive")
        rows = parts.count_rows()
        fields = _pick(schema, selection, rows)
        content = parts.to_table(list({schema.field(field.index).name for field in fields}))
        return _table(content, schema, fields, selection, rows)


def read_arrow(path: str, selection: Selection) -> Table:
    with _reading("Arrow"), pa.OSFile(path) as file:
        is_stream = file.read(6) != b"ARROW1"
        open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        file.seek(0)
        schema = open_reader(file).schema
        fields = _pick(schema, selection, 0)
        included = sorted({field.index for field in fields})
        file.seek(0)
        reader = open_reader(file, options=pa.ipc.IpcReadOptions(included_fields=included))
        batches, rows = [], 0
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            check_cells(rows := rows + batch.num_rows, len(fields), ", or more,")
            batch.validate(full=True)  # an Arrow file's offsets are used as they are stored
            batches.append(batch)
        return _table(pa.Table.from_batches(batches, reader.schema), schema, fields, selection, rows)


def _pick(schema: Any, selection: Selection, rows: int) -> list[Field]:
    fields = selection.pick(selection.column_names(column_keys(schema)), stored_index=stored_index(schema))
    if any(len(schema.get_all_field_indices(schema.field(field.index).name)) > 1 for field in fields):
        raise InputError("two columns have the same name; rename one")
    check_cells(rows, len(fields))
    return fields


def _table(content: Any, schema: Any, fields: list[Field], selection: Selection, rows: int) -> Table:
    # Parquet stores a categorical of numbers as plain numbers, and pandas notes what it was.
    noted = [column for column in _pandas_metadata(schema, "columns") if isinstance(column, dict)]
    categorical = {str(it.get("field_name")) for it in noted if it.get("pandas_type") == "categorical"}
    columns = {}
    for field in fields:
        stored = schema.field(field.index)
        is_categorical = pa.types.is_dictionary(stored.type) or stored.name in categorical
        columns[field] = replace(from_arrow(content.column(stored.name), field), categorical=is_categorical)
    return table_of(columns, selection, rows, first_row=1)


def column_keys(schema: Any) -> list[Any]:
    """None stands for pandas' index where that has no name."""
    keys = [None if name.startswith("__index_level_") else name for name in schema.names]
    return list(range(len(keys))) if keys == list(map(str, range(len(keys)))) else keys


def stored_index(schema: Any) -> list[int]:
    names = _pandas_metadata(schema, "index_columns")
    return [place for place, name in enumerate(schema.names) if name in names]


def _pandas_metadata(schema: Any, key: str) -> list[Any]:
    try:
        return list(schema.pandas_metadata[key])
    except (ValueError, TypeError, KeyError):
        return []


def from_arrow(column: Any, field: Field) -> TypedColumn:
    is_categorical = pa.types.is_dictionary(column.type)
    kind = column.type.value_type if is_categorical else column.type
    if pa.types.is_nested(kind):
        raise field.unusable(f"values of type {kind}")
    if pa.types.is_temporal(kind):
        check_dates(field)
    if str(column.type) in _TEXT_TYPES:
        column = column.dictionary_encode()
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        is_text = str(kind) in _TEXT_TYPES
        levels = column.dictionary.to_pylist() if is_text else values_of(from_arrow(column.dictionary, field))
        codes = _values(column.indices).astype(np.int32)
        codes[_nulls(column.indices)] = -1
        order = levels if column.type.ordered else ()
        return without_nulls(TypedColumn.of_codes(codes, levels, order=order, categorical=is_categorical))
    if pa.types.is_boolean(kind):
        return from_numbers(_bits(column, column.buffers()[1]), _nulls(column))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return from_numbers(_values(column), _nulls(column) if column.null_count else None)
    return from_objects(column.to_pylist(), field)


def _values(column: Any) -> NDArray[Any]:
    """Straight from the buffer: pyarrow's own conversion imports pandas, which outlasts most reads."""
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    count = column.offset + len(column) if len(column) else 0
    return np.frombuffer(column.buffers()[1] or b"", f"{letter}{kind.bit_width // 8}", count)[column.offset :]


def _nulls(column: Any) -> NDArray[np.bool_]:
    return ~_bits(column, column.buffers()[0]) if column.null_count else np.zeros(len(column), np.bool_)


def _bits(column: Any, buffer: Any) -> NDArray[np.bool_]:
    packed = np.frombuffer(buffer or b"", np.uint8)
    bits = np.unpackbits(packed, count=column.offset + len(column), bitorder="little")
    return bits[column.offset :].view(np.bool_)


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the file is no readable {kind} file ({cause[:200]!r})") from None
