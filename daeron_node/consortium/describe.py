"""A consortium's first table, in which no count under min-count is shown or can be worked out."""

import json
from typing import Any

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.analysis import Analysis, TooFewRows
from daeron_node.consortium.messages import Order
from daeron_node.consortium.roles import as_numbers, possible_levels
from daeron_node.consortium.rows import Choice, SiteRows
from daeron_node.data.inputs import SITE
from daeron_node.data.table import TypedColumn
from daeron_node.errors import InputError
from daeron_node.programs.base import Program
from daeron_node.programs.describe import describe
from daeron_node.programs.quantiles import MOST_THRESHOLDS
from daeron_node.protocol.names import name_key, number_text, quoted
from daeron_node.protocol.schema import Column
from daeron_node.questions.base import Question
from daeron_node.questions.samples import CountBelow, Deviate
from daeron_node.questions.tabulate import Tabulate
from daeron_node.shards.design import with_levels
from daeron_node.shards.samples import GroupedColumns, coded
from daeron_node.sums.vectors import answer_vector


class Describe(Analysis):
    settings_taken = ("columns", "drop", "text", "numbers", "where")
    options_taken = ("by",)
    counts_told = "counts of rows: in all, and in each level"

    def __init__(self, agreement: Agreement, order: Order, site: str) -> None:
        super().__init__(agreement, order, site)
        named, settings = agreement.column_named, self.settings
        self.text, self.numbers = set(map(named, settings.text)), set(map(named, settings.numbers))
        self.by = self._groups(self.options.get("by", ""))
        unwanted = {*map(named, settings.drop), self.by.name}
        chosen = dict.fromkeys(map(named, settings.columns)) or agreement.columns
        self.described = tuple(self._column(name) for name in chosen if name not in unwanted)
        if not self.described:
            raise Refusal("there is no column to describe")
        self.columns = tuple(it.name for it in (*self.described, self.by) if it.name in agreement.columns)
        self.count_length = 1 + sum(len(column.levels) for column in (*self.described, self.by))
        self.questions = {
            Tabulate: "counts of the levels and the missing cells in each group",
            Deviate: "sums and sums of squares in each group",
            CountBelow: "counts of the values below thresholds, which narrow down to quantiles",
        }

    def _groups(self, by: str) -> Column:
        if not by:
            return Column("")
        if name_key(by) != SITE or SITE in map(name_key, self.agreement.columns):
            name = self.agreement.column_named(by)
            return Column(name, possible_levels(self.agreement.columns[name]))
        if not self.rules.by_site:
            raise Refusal("by-site: the consortium file lets no result tell the sites apart")
        self.tells_sites_apart = True
        return Column(SITE, tuple(self.agreement.sites))

    def _column(self, name: str) -> Column:
        declared = self.agreement.columns[name]
        if name in self.text:
            return Column(name, possible_levels(declared))
        if name in self.numbers and not all(map(number_text, declared.levels)):
            raise Refusal(f"the column {quoted(name)} has levels, and can't be used as numbers")
        return Column(name, () if name in self.numbers else declared.levels)

    # At each site

    def column_sets(self) -> list[tuple[str, ...]]:
        """Each column is described on its own rows."""
        by = tuple(name for name in self.columns if name == self.by.name)
        return [(column.name, *by) for column in self.described]

    def count(self, rows: SiteRows, choice: Choice) -> Floats:
        if (count := int(np.count_nonzero(choice.chosen))) < self.rules.min_rows:
            raise TooFewRows
        own = {
            column.name: _cells(rows[column.name].take(choice.chosen), column) for column in self.described
        }
        groups = None
        if self.by.name in rows.fields:
            groups = _cells(rows[self.by.name].take(choice.chosen), self.by)
        elif self.by.name:
            groups = TypedColumn.of_codes(np.full(count, self.by.levels.index(self.site)), self.by.levels)
        self.samples = GroupedColumns(own, groups, count)
        with_codes = (column for column in (*own.values(), groups) if column and column.levels)
        by_level = (np.bincount(it.values[~it.missing], minlength=len(it.levels or ())) for it in with_codes)
        return np.concatenate([[count], *by_level], dtype=float)

    def settle(self, present: Mask) -> None:
        self.in_use, self.by_in_use = self._narrowed(present)

    def _narrowed(self, present: Mask) -> tuple[tuple[Column, ...], Column]:
        """Without the levels that no site has. A column that is empty everywhere keeps one."""
        marks = iter(present[1:].tolist())
        *columns, by = (
            Column(name, tuple(level for level in levels if next(marks)) or levels[:1])
            for name, levels in (*self.described, self.by)
        )
        return tuple(columns), by

    def admit(self, question: Question[Any]) -> None:
        question.check(0, 1)
        if isinstance(question, Tabulate) and (
            question.by != self.by_in_use or question.columns not in ((), self.in_use)
        ):
            raise Refusal("a question is about other columns than the signed analysis")
        if isinstance(question, CountBelow) and question.thresholds.shape[1] > MOST_THRESHOLDS:
            raise Refusal("a question asks for a finer histogram than quantiles need")

    def answer(self, question: Question[Any]) -> Floats:
        return answer_vector(question, self.samples)

    # At the runner

    def program(self, counts: Floats) -> Program[bytes]:
        try:
            description = yield from describe(*self._narrowed(counts > 0), self.rules.min_count)
        except InputError as error:
            raise Refusal(str(error)) from None
        return json.dumps(description).encode()


def _cells(own: TypedColumn, column: Column) -> TypedColumn:
    if not column.levels:
        return as_numbers(own)
    cells = with_levels(coded(column.name, own), column.levels)
    if (cells.missing & ~own.missing).any():
        raise InputError(f"column {quoted(column.name)} has a value that is not declared as a level")
    return cells
