"""Hands a file to the reader of its format."""

import contextlib
import io
import os
from collections.abc import Iterator

from daeron_node.data.formats import TITLES, binary_format
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.data.text.delimited import read_delimited
from daeron_node.data.text.source import Source
from daeron_node.errors import InputError, NoRowPasses
from daeron_node.extras import require
from daeron_node.protocol.schema import Schema

Path = str | os.PathLike[str]


def read_file(
    path: Path,
    options: ReadOptions,
    notify: Notify,
    model: Schema | None = None,
    *,
    growing: bool = False,
    whole_arrays: bool = False,
) -> Table:
    """Every row of a file: of the columns that the options choose, or of those that a model needs.

    If the file is `growing`, a last row of text that has no line end yet is ignored.
    """
    name = os.fspath(path)
    selection = Selection(options, lambda message: notify(f"{name}: {message}"), model, None, whole_arrays)
    with naming(name):
        if os.path.isdir(name):
            return _read_folder(name, selection)
        with open(name, "rb") as file:
            kind = options.format if options.format in TITLES else binary_format(file)
            if kind:
                return _read_binary(kind, file, selection)
            with contextlib.closing(Source(file, options.encoding, selection.notify, growing)) as source:
                return _read_text(source, selection)


def _read_binary(kind: str, file: io.BufferedReader, selection: Selection) -> Table:
    if not file.seekable():
        raise InputError(f"{TITLES[kind]} can't be read from a pipe; pass the file's name")
    if kind == "npz":
        from daeron_node.data.binary.npz import read_npz

        return read_npz(file, selection)
    if kind == "excel":
        from daeron_node.data.binary.workbook import read_workbook

        return read_workbook(file, selection)
    if kind == "stata":
        from daeron_node.data.binary.stata import read_stata

        return read_stata(file, selection)
    require("pyarrow.parquet" if kind == "parquet" else "pyarrow", "parquet", TITLES[kind])
    from daeron_node.data.binary.arrow_files import read_arrow, read_parquet

    return (read_parquet if kind == "parquet" else read_arrow)(file.name, selection)


def _read_folder(path: str, selection: Selection) -> Table:
    has_parts = any(name.endswith((".parquet", ".parq")) for _, _, names in os.walk(path) for name in names)
    if not has_parts and selection.options.format != "parquet":
        raise InputError("cannot read it (it is a folder, and holds no Parquet file)")
    require("pyarrow.dataset", "parquet", "a Parquet folder")
    from daeron_node.data.binary.arrow_files import read_parquet_folder

    return read_parquet_folder(path, selection)


def _read_text(source: Source, selection: Selection) -> Table:
    options = selection.options
    source.skip(options.skip)
    head = source.head()
    if options.format == "libsvm" or (not options.format and any(":" in line for line in head[:50])):
        from daeron_node.data.text.libsvm import looks_like_libsvm, read_libsvm

        if options.format or looks_like_libsvm(head):
            return read_libsvm(source, selection)
        if head[0].lstrip().startswith(('{"', "[{")) or head[0].strip() in ("{", "["):
            raise InputError("the file looks like JSON; save the table as CSV")
    return read_delimited(source, selection)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Starts each error with the path."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        kind = NoRowPasses if isinstance(error, NoRowPasses) else InputError
        raise kind(f"{name}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read it ({error.strerror or error})") from None
    except MemoryError:
        raise InputError(
            f"{name}: the data doesn't fit in this process's memory; "
            "use fewer columns (--columns, --drop) or spread the rows over more machines"
        ) from None
