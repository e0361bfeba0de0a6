"""Turns what a caller passes as data into shards."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from types import MappingProxyType
from typing import Any, NamedTuple

from daeron.api.messages import notify
from daeron.api.options import like
from daeron.local.sites import each_passing, site_names
from daeron.results.sources import Source
from daeron_node.data.frames import read_memory
from daeron_node.data.options import ReadOptions
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError, NoRowPasses
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.assemble import chosen_rows
from daeron_node.shards.load import Opened, open_file, open_memory, read_chosen_rows
from daeron_node.shards.shard import Shard
from daeron_node.sums.samples import common_basis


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
    site: str | None = None  # what `site` stands for in a formula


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


class Site(NamedTuple):
    """One of the caller's tables."""

    data: Any  # a path, or the table itself
    options: ReadOptions
    title: str = ""  # what messages call one of a list
    y: Any = None
    terms: Mapping[str, Any] = MappingProxyType({})  # values for any of ROW_TERMS

    @property
    def is_file(self) -> bool:
        return isinstance(self.data, str | os.PathLike)

    @property
    def source(self) -> Source | None:
        """None for rows from memory, which can't be read again."""
        return Source(os.fspath(self.data), self.options) if self.is_file else None

    def called(self, name: str) -> "Site":
        """What `site` stands for, unless the caller has said."""
        return self._replace(options=self.options._replace(site=self.options.site or name))

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        """A file's errors name it already."""
        try:
            yield
        except InputError as error:
            if self.is_file or not self.title:
                raise
            kind = NoRowPasses if isinstance(error, NoRowPasses) else InputError
            raise kind(f"{self.title}: {error}") from None


def list_sites(data: Any, y: Any = None, **terms: Any) -> list[Site]:
    """`terms` are values such as `weights`, one for each row of a table in memory."""
    if not (isinstance(data, list | tuple) and data and _is_table(data[0])):
        return [Site(*unwrap(data), "", y, terms)]
    given = {key: values for key, values in ({"y": y} | terms).items() if values is not None}
    for key, values in given.items():
        if not (isinstance(values, list | tuple) and len(values) == len(data)):
            what = "target" if key == "y" else "array"
            raise InputError(f"with a list of {len(data)} tables, {key} is a list with one {what} for each")
    sites = [Site(*unwrap(table)) for table in data]
    paths = [os.fspath(site.data) if site.is_file else None for site in sites]
    for number, name in enumerate(site_names(paths)):
        own = {key: values[number] for key, values in given.items()}
        title = paths[number] or f"site {number}"
        sites[number] = sites[number].called(name)._replace(title=title, y=own.pop("y", None), terms=own)
    return sites


def open_site(site: Site, settings: Settings) -> Opened:
    if isinstance(site.y, str):
        raise InputError(f"y holds the target's values; to name its column, pass target={site.y!r}")
    options = read_options(settings, site.options)
    if site.is_file:
        if site.y is not None:
            raise InputError("a file holds its own target: name the column with target=..., and pass no y")
        for role, values in site.terms.items():
            if values is not None:
                raise InputError(f"a file holds its own {role}: name the column with {role}=...")
        return open_file(site.data, options, notify)
    if site.y is not None and options.target_kind == "none":
        options = options._replace(target_kind="number")
    with site.naming():
        return open_memory(site.data, site.y, options, notify, **site.terms)


def read_shards(sites: Sequence[Site], settings: Settings) -> tuple[list[Shard], list[Site]]:
    """A shard for each site that has rows which pass the filter, and those sites."""
    opened = each_passing(sites, lambda site: open_site(site, settings), notify)
    basis = common_basis([each.samples for each in opened.values()])
    shards, kept = [], [sites[number] for number in opened]
    for number in list(opened):
        with sites[number].naming():
            shards.append(opened.pop(number).shard(basis))
    return shards, kept


def read_site(data: Any, y: Any, settings: Settings, **terms: Any) -> Shard:
    return read_shards([Site(*unwrap(data), "", y, terms)], settings)[0][0]


def read_sites(data: Any, y: Any, settings: Settings, **terms: Any) -> tuple[list[Shard], list[str]]:
    """One shard for each table. For a list of tables, also what messages call them."""
    shards, sites = read_shards(list_sites(data, y, **terms), settings)
    return shards, [site.title for site in sites if site.title]


def read_table(site: Site, settings: Settings, by: str) -> Table:
    """For `describe`: the rows that pass the filter, with no target."""
    options = read_options(settings, site.options)._replace(target_kind="none", by=by)
    if site.is_file:
        return read_chosen_rows(site.data, options, notify)
    with site.naming():
        return chosen_rows(read_memory(site.data, Selection(options, notify)), options)


def _is_table(item: Any) -> bool:
    """Tells a list of sites from a list of rows."""
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple)
    is_frame = (
        isinstance(item, Mapping) or hasattr(item, "collect_schema") or len(getattr(item, "shape", ())) == 2
    )
    return is_frame or isinstance(item, str | os.PathLike | File)
