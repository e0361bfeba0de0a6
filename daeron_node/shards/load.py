"""Loads a node's rows from a file or from memory."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

from daeron_node.data.files import Path, naming, read_file
from daeron_node.data.frames import read_memory
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.formula.basis import Basis, learnt_in
from daeron_node.shards.assemble import chosen_rows, shard_of
from daeron_node.shards.checks import unless_tiny
from daeron_node.shards.samples import FormulaSamples
from daeron_node.shards.shard import Shard


class Opened(NamedTuple):
    """A site's rows, read and filtered. A formula may yet need constants from the rows of all sites."""

    shard: Callable[[Basis], Shard]
    samples: FormulaSamples | None = None  # from which the sites agree on those


def load_shard(
    path: Path, options: ReadOptions, notify: Notify, *, growing: bool = False, basis: Basis = ()
) -> Shard:
    return open_file(path, options, notify, growing=growing).shard(basis)


def open_file(path: Path, options: ReadOptions, notify: Notify, *, growing: bool = False) -> Opened:
    """For the complete rows of a file. Notices and errors start with the path."""
    table = read_file(path, options, notify, growing=growing, whole_arrays=True)
    return _opened(table, options, partial(naming, path))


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
    table = read_memory(X, Selection(options, notify, apart=apart, whole_arrays=True))
    return _opened(table, options, contextlib.nullcontext)


def _opened(table: Table, options: ReadOptions, named: Callable[[], AbstractContextManager[None]]) -> Opened:
    def shard(basis: Basis) -> Shard:
        with named():
            return unless_tiny(shard_of(table, options, basis))

    with named():
        table = chosen_rows(table, options)
        if learnt_in(options.formula):
            return Opened(shard, FormulaSamples(table, options.formula, options.target_kind))
    finished = shard(())
    return Opened(lambda basis: finished)  # which doesn't hold on to the table


def read_chosen_rows(path: Path, options: ReadOptions, notify: Notify) -> Table:
    table = read_file(path, options, notify)
    with naming(path):
        return chosen_rows(table, options)
