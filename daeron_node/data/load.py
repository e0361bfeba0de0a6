"""Loads a node's rows from a file or from memory."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daeron_node.data.assemble import chosen_rows, shard_of
from daeron_node.data.budget import check_cells
from daeron_node.data.checks import unless_tiny
from daeron_node.data.delimited import read_delimited
from daeron_node.data.extras import require
from daeron_node.data.formats import TITLES, binary_format
from daeron_node.data.frames import InMemory, read_memory
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.samples import FormulaSamples
from daeron_node.data.selection import Selection
from daeron_node.data.shard import Shard
from daeron_node.data.source import Source
from daeron_node.data.table import Table
from daeron_node.errors import InputError, NoRowPasses
from daeron_node.formula.basis import Basis, learnt_in
from daeron_node.limits import MAX_MAGNITUDE, check_feature_count
from daeron_node.protocol.schema import Schema, numbered

Path = str | os.PathLike[str]


class Opened(NamedTuple):
    """A site's rows, read and filtered. A formula may yet need constants from the rows of all sites."""

    shard: Callable[[Basis], Shard]
    samples: FormulaSamples | None = None  # from which the sites agree on those


def load_shard(
    path: Path, options: ReadOptions, notify: Notify, *, growing: bool = False, basis: Basis = ()
) -> Shard:
    return open_file(path, options, notify, growing=growing).shard(basis)


def open_file(path: Path, options: ReadOptions, notify: Notify, *, growing: bool = False) -> Opened:
    """For the complete rows of a file. Notices and errors start with the path.

    If the file is `growing`, a last row of text that has no line end yet is ignored.
    """
    return _opened(_stored_in(path, options, notify, None, growing), options, partial(_naming, path))


def shard_from_memory(X: Any, y: Any, options: ReadOptions, notify: Notify, **terms: Any) -> Shard:
    return open_memory(X, y, options, notify, **terms).shard(())


def open_memory(X: Any, y: Any, options: ReadOptions, notify: Notify, **terms: Any) -> Opened:
    """For the complete rows of a 2-D array, a sparse matrix, a data frame or a dictionary of columns.

    Without `y`, the target is a column of X. `terms` are values for any of ROW_TERMS.
    A clean C-ordered float64 array is not copied.
    """
    target = None if options.target_kind == "none" else y
    given = terms | {"target": target}
    apart = {role: values for role, values in given.items() if values is not None}
    return _opened(InMemory(X, Selection(options, notify, apart=apart)), options, contextlib.nullcontext)


def _opened(
    stored: Table | InMemory, options: ReadOptions, naming: Callable[[], AbstractContextManager[None]]
) -> Opened:
    def shard(basis: Basis) -> Shard:
        with naming():
            return unless_tiny(shard_of(table, options, basis))

    with naming():
        if isinstance(stored, InMemory) and (whole := _wrap_clean_array(*stored)):
            return _finished(unless_tiny(whole))
        table = chosen_rows(_as_table(stored), options)
        if learnt_in(options.formula):
            return Opened(shard, FormulaSamples(table, options.formula, options.target_kind))
    return _finished(shard(()))


def _finished(shard: Shard) -> Opened:
    """It doesn't hold on to the table."""
    return Opened(lambda basis: shard)


def read_chosen_rows(path: Path, options: ReadOptions, notify: Notify) -> Table:
    table = read_file(path, options, notify)
    with _naming(path):
        return chosen_rows(table, options)


def _as_table(stored: Table | InMemory) -> Table:
    return read_memory(*stored) if isinstance(stored, InMemory) else stored


def _wrap_clean_array(X: Any, selection: Selection) -> Shard | None:
    """A shard that shares X's memory if it can, where X is a numeric array and each column is a feature."""
    options = selection.options
    if type(X) is not np.ndarray or X.ndim != 2 or X.dtype.kind not in "fiub" or not X.size:
        return None
    names_columns = options.columns or options.drop or options.text or options.numbers or options.names
    if names_columns or options.missing or options.missing_in:
        return None
    if selection.formula or selection.inputs or selection.terms or selection.wants_target:
        return None
    check_feature_count(X.shape[1])
    check_cells(*X.shape)
    features = np.ascontiguousarray(X, dtype=np.float64)
    if not -MAX_MAGNITUDE <= features.min() <= features.max() <= MAX_MAGNITUDE:
        return None
    # The target takes the usual way beside the rows' numbers, which show the rows that it drops or repeats.
    every_row = np.arange(len(X))
    narrow = shard_of(read_memory(every_row[:, None], selection), options, ())
    rows = np.asarray(narrow.features)[:, 0].astype(np.intp)
    features = features if np.array_equal(rows, every_row) else features[rows]
    return narrow._replace(features=features, schema=numbered(narrow.schema, X.shape[1]))


def read_file(
    path: Path, options: ReadOptions, notify: Notify, model: Schema | None = None, growing: bool = False
) -> Table:
    """Every row of a file: of the columns that the options choose, or of those that a model needs."""
    stored = _stored_in(path, options, notify, model, growing)
    with _naming(path):
        return _as_table(stored)


def _stored_in(
    path: Path, options: ReadOptions, notify: Notify, model: Schema | None, growing: bool
) -> Table | InMemory:
    selection = Selection(options, lambda message: notify(f"{os.fspath(path)}: {message}"), model)
    if os.path.isdir(path):
        with _naming(path):
            return selection.with_site(_read_folder(os.fspath(path), selection))
    with _naming(path), open(path, "rb") as file:
        kind = options.format if options.format in TITLES else binary_format(file)
        stored = _read_binary(kind, file, selection) if kind else _read_text(file, selection, growing)
        return stored if isinstance(stored, InMemory) else selection.with_site(stored)


def _read_binary(kind: str, file: io.BufferedReader, selection: Selection) -> Table | InMemory:
    if not file.seekable():
        raise InputError(f"{TITLES[kind]} can't be read from a pipe; pass the file's name")
    if kind == "npz":
        from daeron_node.data.npz import read_npz

        return read_npz(file, selection)
    if kind == "excel":
        from daeron_node.data.workbook import read_workbook

        return read_workbook(file, selection)
    if kind == "stata":
        from daeron_node.data.stata import read_stata

        return read_stata(file, selection)
    require("pyarrow.parquet" if kind == "parquet" else "pyarrow", "parquet", TITLES[kind])
    from daeron_node.data.arrow_files import read_arrow, read_parquet

    return (read_parquet if kind == "parquet" else read_arrow)(file.name, selection)


def _read_folder(path: str, selection: Selection) -> Table:
    names = (name for _, _, files in os.walk(path) for name in files)
    if selection.options.format != "parquet" and not any(
        name.endswith((".parquet", ".parq")) for name in names
    ):
        raise InputError("cannot read it (it is a folder, and holds no Parquet file)")
    require("pyarrow.dataset", "parquet", "a Parquet folder")
    from daeron_node.data.arrow_files import read_parquet_folder

    return read_parquet_folder(path, selection)


def _read_text(file: io.BufferedReader, selection: Selection, growing: bool) -> Table:
    options = selection.options
    source = Source(file, options.encoding, selection.notify, growing)
    source.skip(options.skip)
    head = source.head()
    if options.format == "libsvm" or (not options.format and any(":" in line for line in head[:50])):
        from daeron_node.data.libsvm import looks_like_libsvm, read_libsvm

        if options.format or looks_like_libsvm(head):
            return read_libsvm(source, selection)
        if head[0].lstrip().startswith(('{"', "[{")) or head[0].strip() in ("{", "["):
            raise InputError("the file looks like JSON; save the table as CSV")
    return read_delimited(source, selection)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        kind = NoRowPasses if isinstance(error, NoRowPasses) else InputError
        raise kind(f"{os.fspath(path)}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{os.fspath(path)}: there is no such file") from None
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: cannot read it ({error.strerror or error})") from None
    except MemoryError:
        raise InputError(
            f"{os.fspath(path)}: the data doesn't fit in this process's memory; "
            "use fewer columns (--columns, --drop) or spread the rows over more machines"
        ) from None
