"""A site's columns as numbered samples, of which the sites together can find moments and quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.settle import as_levels
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.formula.basis import Basis, check_basis, learnt_in
from daeron_node.formula.expressions import arguments
from daeron_node.formula.terms import parse_formula
from daeron_node.protocol.names import level_key, match_levels, match_names
from daeron_node.protocol.schema import Column
from daeron_node.shards.derive import derived, not_finite
from daeron_node.shards.evaluate import Evaluator


class Samples(ABC):
    def __init__(self) -> None:
        self._sorted: dict[int, Floats] = {}

    def sample(self, number: int) -> Floats:
        """In rising order. Raises ValueError if there is no such sample."""
        if number not in self._sorted:
            self._sorted[number] = np.sort(self._values(number))
        return self._sorted[number]

    @abstractmethod
    def _values(self, number: int) -> Floats: ...


class FormulaSamples(Samples):
    """Sample i is the argument of the formula's i-th learnt call, in the rows that a fit would use."""

    def __init__(self, table: Table, formula: str, target_kind: str) -> None:
        super().__init__()
        self.table, self.formula, self.target_kind = table, formula, target_kind
        self.basis: Basis = ()
        self.part = (0, 1)  # which of how many nodes that all read this table
        with_gaps = derived(
            replace(table, notify=lambda message: None), parse_formula(formula), (), target_kind
        )
        self.rows = ~with_gaps.incomplete()
        for role in ("weights", "exposure"):
            for column in with_gaps.with_role(role).values():
                self.rows &= column.values != 0

    def adopt(self, basis: Basis) -> None:
        """The constants so far."""
        check_basis(self.formula, basis, whole=False)
        self.basis, self._sorted = basis, {}

    def _values(self, number: int) -> Floats:
        calls = learnt_in(self.formula)
        if number >= len(calls):
            raise ValueError("the formula has no such call")
        with np.errstate(all="ignore"):
            column = Evaluator(self.table, self.basis).numbers(arguments(calls[number])["x"])
        # What is not finite is refused when the shard is made, where the term can be named.
        values: Floats = column.values[self.rows & ~column.missing & ~not_finite(column)]
        part, parts = self.part
        return values[part::parts]


class GroupedColumns(Samples):
    """The columns to describe. Sample i has column i // (groups + 1): in all rows, and then in each group."""

    def __init__(self, columns: dict[str, TypedColumn], by: TypedColumn | None, rows: int) -> None:
        super().__init__()
        self.own, self.by, self.rows = columns, by, rows
        self.columns: list[TypedColumn] = []  # as the sites together have them
        self.groups: Integers = np.zeros(rows, np.int64)
        self.group_count = 1

    def arrange(self, columns: Sequence[Column], by: Column, group_of_level: Integers) -> None:
        """The last of `group_of_level` is for rows with no level. A column that the site lacks is empty."""
        held = list(self.own.values())
        places = match_names([column.name for column in columns], list(self.own))
        self.columns = [
            self._as(column, None if place is None else held[place])
            for column, place in zip(columns, places, strict=True)
        ]
        self.groups = group_of_level[self._as(by, self.by).values if by.levels else np.full(self.rows, -1)]
        self.group_count, self._sorted = int(group_of_level.max()) + 1, {}

    def _as(self, wanted: Column, own: TypedColumn | None) -> TypedColumn:
        if own is None or own.missing.all() or (own.levels is not None and not wanted.levels):
            absent = np.full(self.rows, -1)
            return TypedColumn(absent, absent < 0, wanted.levels or None)
        if not wanted.levels:
            return own
        own = coded(wanted.name, own)
        by_value = {level_key(level): place for place, level in enumerate(wanted.levels)}
        places = zip(own.levels or (), match_levels(own.levels or (), wanted.levels), strict=True)
        return own.recoded(
            (by_value.get(level_key(level), -1) if at is None else at for level, at in places), wanted.levels
        )

    def counts(self, column: TypedColumn) -> Floats:
        """A column for each group. A row for each level or one for the numbers, and one for the missing."""
        kinds = len(column.levels or ()) or 1
        codes = np.where(column.missing, kinds, column.values if column.levels else 0)
        cells = np.bincount(codes * self.group_count + self.groups, minlength=(kinds + 1) * self.group_count)
        return cells.reshape(kinds + 1, self.group_count).astype(float)

    def _values(self, number: int) -> Floats:
        place, group = divmod(number, self.group_count + 1)
        if place >= len(self.columns) or (column := self.columns[place]).levels is not None:
            raise ValueError("there is no such column of numbers")
        values: Floats = column.values[~column.missing & ((self.groups == group - 1) | (group == 0))]
        return values.astype(float, copy=False)


def coded(name: str, column: TypedColumn) -> TypedColumn:
    return as_levels(Field.of_term(name, "feature", "text"), column) if column.levels is None else column
