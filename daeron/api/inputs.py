"""Turns what a caller passes as data into shards."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from daeron.api.messages import notify
from daeron.api.options import like
from daeron_node.data.load import load_shard, shard_from_memory
from daeron_node.data.options import ReadOptions
from daeron_node.data.shard import Shard
from daeron_node.errors import InputError
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import read_options


@dataclass(frozen=True)
class File:
    """A path, with what can't be found out about how the file was saved. The keywords are a site's flags."""

    path: str | os.PathLike[str]
    _: KW_ONLY
    format: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    names: Sequence[str] = ()
    missing: Sequence[str] = ()
    missing_in: Sequence[str] | Mapping[str, Any] = ()  # COLUMN=TEXT, or each column's code or codes
    not_missing: Sequence[str] = ()
    sheet: str | None = None
    index_base: int | None = None


def unwrap(data: Any) -> tuple[Any, ReadOptions]:
    """The path or the table itself, and how to read it."""
    if not isinstance(data, File):
        return data, ReadOptions()
    given = {field.name: getattr(data, field.name) for field in fields(data)[1:]}
    if data.header is not None:
        given["header"] = "yes" if like(True, "header", data.header) else "no"
    if data.index_base is not None:
        given["index_base"] = str(like(0, "index_base", data.index_base))
    if isinstance(data.missing_in, Mapping):
        given["missing_in"] = [
            f"{column}={code}"
            for column, codes in data.missing_in.items()
            for code in (codes if isinstance(codes, list | tuple | set) else [codes])
        ]
    defaults = ReadOptions._field_defaults
    return data.path, ReadOptions(
        **{key: like(defaults[key], key, value) for key, value in given.items() if value is not None}
    )


def read_site(data: Any, y: Any, settings: Settings, **terms: Any) -> Shard:
    """`terms` are values for `weights`, `offset` or `exposure`, one for each row of a table in memory."""
    if isinstance(y, str):
        raise InputError(f"y holds the target's values; to name its column, pass target={y!r}")
    data, site = unwrap(data)
    options = read_options(settings, site)
    if isinstance(data, str | os.PathLike):
        if y is not None:
            raise InputError("a file holds its own target: name the column with target=..., and pass no y")
        for role, values in terms.items():
            if values is not None:
                raise InputError(f"a file holds its own {role}: name the column with {role}=...")
        return load_shard(data, options, notify)
    if y is not None and options.target_kind == "none":
        options = options._replace(target_kind="number")
    return shard_from_memory(data, y, options, notify, **terms)


def read_sites(data: Any, y: Any, settings: Settings, **terms: Any) -> tuple[list[Shard], list[str]]:
    """One shard for each table. For a list of tables, also what messages call them."""
    if not (isinstance(data, list | tuple) and data and _is_table(data[0])):
        return [read_site(data, y, settings, **terms)], []
    given = {key: values for key, values in ({"y": y} | terms).items() if values is not None}
    for key, values in given.items():
        if not (isinstance(values, list | tuple) and len(values) == len(data)):
            what = "target" if key == "y" else "array"
            raise InputError(f"with a list of {len(data)} tables, {key} is a list with one {what} for each")
    shards, titles = [], []
    for number, table in enumerate(data):
        path = unwrap(table)[0]
        is_file = isinstance(path, str | os.PathLike)
        titles.append(os.fspath(path) if is_file else f"site {number}")
        try:
            own = {key: values[number] for key, values in given.items()}
            shards.append(read_site(table, own.pop("y", None), settings, **own))
        except InputError as error:
            raise InputError(str(error) if is_file else f"site {number}: {error}") from None
    return shards, titles


def _is_table(item: Any) -> bool:
    """Tells a list of sites from a list of rows."""
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple)
    is_frame = (
        isinstance(item, Mapping) or hasattr(item, "collect_schema") or len(getattr(item, "shape", ())) == 2
    )
    return is_frame or isinstance(item, str | os.PathLike | File)
