"""From a site's rows to a fit's features, with or without a formula."""

from collections.abc import Sequence

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.roles import USUAL_CODES, empty_table, fit_roles
from daeron_node.data.options import ReadOptions
from daeron_node.data.table import Table, TypedColumn
from daeron_node.formula.basis import Basis
from daeron_node.formula.syntax import Node
from daeron_node.formula.terms import parse_formula
from daeron_node.model.families import make_family
from daeron_node.protocol.names import arranged, quoted
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.shards.assemble import shard_of
from daeron_node.shards.derive import derived
from daeron_node.shards.evaluate import TRUTHS, Evaluator
from daeron_node.shards.shard import Shard

PART_COUNTS = 4


class Counting(Evaluator):
    """Counts where each part of a formula is not 0 and not 1, since `age + cost * (kg == 71.3)` is no safer
    than its condition.
    """

    def __init__(self, table: Table, basis: Basis, complete: Mask) -> None:
        super().__init__(table, basis, mentions=not table.rows)
        self.complete = complete
        self.counts: dict[str, list[int]] = {}

    def value(self, node: Node, kind: str = "") -> TypedColumn:
        column = super().value(node, kind)
        if node.parts and (column.levels is None or tuple(column.levels) == TRUTHS):
            marks = [(column.values != usual) & ~column.missing for usual in (0, 1)]
            marks += [mark & self.complete for mark in marks]
            self.counts[node.title] = [int(np.count_nonzero(mark)) for mark in marks]
        return column

    def in_use(self, column: TypedColumn) -> TypedColumn:
        return column


class Features:
    def __init__(self, agreement: Agreement, settings: Settings) -> None:
        """Raises InputError, from the declarations alone."""
        self.settings = settings
        self.target_kind = make_family(settings).target_kind
        self.formula = parse_formula(settings.formula) if settings.formula else None
        self.roles = fit_roles(agreement, settings, self.formula)
        table, counts = self._derived(empty_table(self.roles), ())
        self.parts = tuple(counts)  # of the formula, as they are written
        self.terms = {it.role: it.name for it in table.columns if it.role not in ("feature", "factor")}
        self.widest = self._widest(table)

    def _derived(self, table: Table, basis: Basis) -> tuple[Table, dict[str, list[int]]]:
        if self.formula is None:
            return table, {}
        evaluator = Counting(table, basis, ~table.incomplete())
        made = derived(table, self.formula, basis, self.target_kind, evaluator)
        for field, column in made.columns.items():
            if (column.missing & evaluator.complete).any():  # it would be a filter that the ledger can't see
                raise Refusal(
                    f"the term {quoted(field.name)} has no value in some complete rows; "
                    "make it cover them, or leave them out with --where"
                )
        return made, evaluator.counts

    def _widest(self, table: Table) -> Schema:
        """With every level and label that some site might have."""

        def levels_of(column: TypedColumn, event: str) -> Sequence[str]:
            return (
                () if column.levels is None else arranged(column.levels or USUAL_CODES, [column.order], event)
            )

        named = {
            field: Column(
                field.name, tuple(levels_of(column, self.settings.event * (field.role == "target")))
            )
            for field, column in table.columns.items()
        }
        (target,) = map(named.__getitem__, table.with_role("target"))
        return Schema(
            target.name,
            tuple(map(named.__getitem__, table.with_role("feature"))),
            target.levels,
            multiclass=self.target_kind == "classes",
            offset=self.terms.get("offset", ""),
            exposure=self.terms.get("exposure", ""),
            event=self.settings.event,
            formula=self.settings.formula,
            interactions=tuple(tuple(map(named.__getitem__, fields)) for fields in table.interactions),
        )

    def shard(self, table: Table, basis: Basis) -> tuple[Shard, Floats]:
        """Also the counts for each of `parts`."""
        made, counts = self._derived(table, basis)
        shard = shard_of(made, ReadOptions(target_kind=self.target_kind), ())
        return shard, np.array([counts[part] for part in self.parts], dtype=float).reshape(-1, PART_COUNTS)
