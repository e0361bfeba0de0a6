"""Kaplan-Meier curves and the log-rank test, from tables on this machine."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daeron.api.inputs import list_sites, read_shards
from daeron.api.messages import flags_explained
from daeron.api.options import read_keywords
from daeron.local.sites import check_sites
from daeron.results.survival import log_rank_tail, survival_tables, survival_text
from daeron.results.terms import TermTest
from daeron.results.tidy import chosen
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.programs.survival import SETTINGS_TAKEN, every_time, life_tables, with_groups
from daeron_node.protocol.curves import Curves
from daeron_node.protocol.settings import Settings
from daeron_node.records.files import make_folder, write_atomically
from daeron_node.records.survival import FILE_NAME, curves_to_json
from daeron_node.shards.shard import Shard
from daeron_node.sums.in_process import add_up
from daeron_node.sums.sites import placed_objectives


class Survival:
    """A curve for each group, with its intervals and its numbers at risk. It prints as a table."""

    def __init__(self, record: Curves) -> None:
        self._record = record

    @property
    def log_rank(self) -> TermTest:
        """Of the hypothesis that all groups have one hazard: its statistic, df and p_value."""
        return TermTest("groups", self._record.log_rank, self._record.freedom, log_rank_tail(self._record))

    def to_frame(self, table: str = "curves") -> Any:
        """A table as a pandas frame. The others are groups and log_rank."""
        return chosen(survival_tables(self._record), table).to_frame()

    def to_csv(self, path: str | os.PathLike[str], table: str = "curves") -> None:
        """Writes the rows of `to_frame`."""
        chosen(survival_tables(self._record), table).to_csv(Path(path))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes survival.json, which `daeron report` draws, and each table as CSV."""
        make_folder(out := Path(folder))
        for name, tidy in survival_tables(self._record).items():
            tidy.to_csv(out / f"survival_{name}.csv")
        try:
            write_atomically(out / FILE_NAME, curves_to_json(self._record))
        except OSError as error:
            raise InputError(f"can't write {out / FILE_NAME}: {error.strerror}") from None

    def __repr__(self) -> str:
        return survival_text(self._record)


def survival(data: Any, *, times: Sequence[float] | None = None, **options: Any) -> Survival:
    """The curves of the pooled rows of a table or a list of tables, for `formula="Surv(time, status) ~ arm"`.

    `data` is as for `fit`. They are exact, unless `times` gives a grid. The other keywords are `where`,
    `event` and `weights`.
    """
    for key in options.keys() - SETTINGS_TAKEN:
        raise TypeError(f"survival takes times, {', '.join(SETTINGS_TAKEN)}, and no {key!r}")
    with flags_explained():
        settings = with_groups(read_keywords(options)[0])
        shards, sites = read_shards(list_sites(data), settings)
        return curves_of(shards, [site.title for site in sites if site.title], settings, times)


def curves_of(shards: Sequence[Shard], titles: Sequence[str], settings: Settings, times: Any) -> Survival:
    objectives, schema = placed_objectives(check_sites(shards, titles, settings), settings)
    grid = every_time(objectives) if times is None else _grid(times)
    return Survival(add_up(life_tables(schema, grid), objectives)._replace(is_exact=times is None))


def _grid(times: Any) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        grid = np.array(times, dtype=float)
        if grid.ndim == 1 and len(grid) and np.isfinite(grid).all():
            return np.append(min(grid.min(), 0.0), grid)
    raise InputError("--times is a list of numbers, such as 30,90,180,365")
