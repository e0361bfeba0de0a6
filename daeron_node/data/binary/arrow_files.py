"""Reads the columns in use of Parquet and Arrow files. This module needs pyarrow."""

from dataclasses import replace
from typing import Any

import pyarrow as pa

from daeron_node.data.budget import check_cells, check_unpacked_size, most_unpacked_bytes
from daeron_node.data.columns import TEXT_TYPES, typed_column
from daeron_node.data.formats import refusing_damage
from daeron_node.data.frames import column_keys, pandas_metadata, stored_index
from daeron_node.data.naming import column_names
from daeron_node.data.selection import Selection
from daeron_node.data.settle import table_of
from daeron_node.data.table import Field, Table
from daeron_node.errors import InputError

_DAMAGE = (pa.ArrowException, OSError, ValueError, LookupError, OverflowError)


def read_parquet(path: str, selection: Selection) -> Table:
    from pyarrow.parquet import ParquetFile

    # Mapping the file would be quicker, but a node would then crash if the file were written over.
    with refusing_damage("Parquet", _DAMAGE), pa.OSFile(path) as file:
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
        text = [name for name in wanted if str(schema.field(name).type) in TEXT_TYPES]
        options = {"metadata": metadata, "pre_buffer": False, "buffer_size": 2**16}
        try:
            content = ParquetFile(file, read_dictionary=text, **options).read(list(wanted))
        except (OSError, pa.ArrowNotImplementedError):  # pyarrow can't do that with delta-encoded text
            content = ParquetFile(file, **options).read(list(wanted))
        return _table(content, schema, fields, selection, metadata.num_rows)


def read_parquet_folder(path: str, selection: Selection) -> Table:
    """Folders such as site=north give columns too. They come first, so that none is the default target."""
    from pyarrow.dataset import dataset

    with refusing_damage("Parquet", _DAMAGE):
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
    with refusing_damage("Arrow", _DAMAGE), pa.OSFile(path) as file:
        is_stream = file.read(6) != b"ARROW1"
        open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        file.seek(0)
        schema = open_reader(file).schema
        fields = _pick(schema, selection, 0 if is_stream else _count_rows(file))
        included = sorted({field.index for field in fields})
        file.seek(0)
        reader = open_reader(file, options=pa.ipc.IpcReadOptions(included_fields=included))
        batches, rows = [], 0
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            check_cells(rows := rows + batch.num_rows, len(fields), ", or more,")
            batch.validate(full=True)  # an Arrow file's offsets are used as they are stored
            batches.append(batch)
        return _table(pa.Table.from_batches(batches, reader.schema), schema, fields, selection, rows)


def _count_rows(file: Any) -> int:
    from pyarrow.dataset import IpcFileFormat

    return int(IpcFileFormat().make_fragment(file).count_rows())


def _pick(schema: Any, selection: Selection, rows: int) -> list[Field]:
    fields = selection.pick(column_names(column_keys(schema), selection), stored_index=stored_index(schema))
    if any(len(schema.get_all_field_indices(schema.field(field.index).name)) > 1 for field in fields):
        raise InputError("two columns have the same name; rename one")
    check_cells(rows, len(fields))
    return fields


def _table(content: Any, schema: Any, fields: list[Field], selection: Selection, rows: int) -> Table:
    # Parquet stores a categorical of numbers as plain numbers, and pandas notes what it was.
    noted = [column for column in pandas_metadata(schema, "columns") if isinstance(column, dict)]
    categorical = {str(it.get("field_name")) for it in noted if it.get("pandas_type") == "categorical"}
    columns = {}
    for field in fields:
        stored = schema.field(field.index)
        is_categorical = pa.types.is_dictionary(stored.type) or stored.name in categorical
        columns[field] = replace(typed_column(content.column(stored.name), field), categorical=is_categorical)
    return table_of(columns, selection, range(1, rows + 1))
