"""The counts of a table's levels and missing cells, by group."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Indices
from daeron_node.protocol.schema import Column
from daeron_node.questions.base import expect
from daeron_node.shards.samples import GroupedColumns


class Tabulation(NamedTuple):
    """A column for each group."""

    rows: Floats
    cells: Floats  # for each column in turn: a row for each level or one for its numbers, and one for missing


class Tabulate(NamedTuple):
    """It also arranges the samples that later questions are about."""

    columns: tuple[Column, ...]
    by: Column
    group_of_level: Indices  # of `by`, and last the group of the rows in which that is missing

    def blank(self) -> Tabulation:
        groups = int(self.group_of_level.max()) + 1
        height = sum((len(column.levels) or 1) + 1 for column in self.columns)
        return Tabulation(np.zeros(groups), np.zeros((height, groups)))

    def answer(self, site: object) -> Tabulation:
        if not isinstance(site, GroupedColumns):
            raise ValueError("this question is about the columns to describe")
        site.arrange(self.columns, self.by, self.group_of_level)
        rows = np.bincount(site.groups, minlength=site.group_count).astype(float)
        return Tabulation(rows, np.vstack([np.zeros((0, len(rows))), *map(site.counts, site.columns)]))

    def check(self, size: int, classes: int) -> None:
        expect(len(self.group_of_level) == len(self.by.levels) + 1, "each level needs its group")
        expect(self.group_of_level.max() <= len(self.by.levels), "there are more groups than levels")
