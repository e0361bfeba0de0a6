"""A paper's first table, from tables on this machine."""

import os
from pathlib import Path
from typing import Any

from daeron.api.inputs import list_sites, read_table
from daeron.api.messages import flags_explained, notify
from daeron.api.options import like, read_keywords
from daeron.local.describing import SETTINGS_TAKEN, describe_tables
from daeron.local.sites import each_passing
from daeron.results.description import description_table, description_text
from daeron_node.protocol import description as stored


class Description:
    """Counts, means, deviations and quartiles of a table's columns. It prints as a table."""

    def __init__(self, record: stored.Description) -> None:
        self._record = record

    def to_frame(self) -> Any:
        """A pandas frame with a row for each column of numbers or each level, in each group."""
        return description_table(self._record).to_frame()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes the rows of `to_frame`."""
        description_table(self._record).to_csv(Path(path))

    def __repr__(self) -> str:
        return description_text(self._record)


def describe(data: Any, *, by: str | None = None, **options: Any) -> Description:
    """Describes the pooled rows of a table or a list of tables: in all, and by a column or by "site".

    `data` is as for `fit`. The other keywords are `columns`, `drop`, `text`, `numbers` and `where`.
    """
    for key in options.keys() - SETTINGS_TAKEN:
        raise TypeError(f"describe takes by, {', '.join(SETTINGS_TAKEN)}, and no {key!r}")
    with flags_explained():
        settings, by = read_keywords(options)[0], like("", "by", by or "")
        tables = each_passing(list_sites(data), lambda site: read_table(site, settings, by), notify)
        named = (*settings.columns, *settings.text)
        return Description(describe_tables(list(tables.values()), by, named, notify))
