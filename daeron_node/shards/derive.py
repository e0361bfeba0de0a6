"""From the columns that a formula and a filter read to those that a fit or a prediction takes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from daeron_node.data.budget import check_cells
from daeron_node.data.table import Field, Mask, Table, TypedColumn
from daeron_node.errors import InputError, NoRowPasses
from daeron_node.formula.basis import Basis
from daeron_node.formula.expressions import FACTORS, parse_filter
from daeron_node.formula.syntax import Node
from daeron_node.formula.terms import ROLE_KINDS, Formula, feature_names_of
from daeron_node.limits import MAX_MAGNITUDE, check_column_count
from daeron_node.protocol.names import quoted
from daeron_node.shards.evaluate import Evaluator, as_numbers, of_numbers


def filtered(table: Table, where: str) -> Table:
    """The rows for which the condition holds. Those for which it is unknown count as incomplete."""
    if not where or not table.rows:
        return table
    with np.errstate(all="ignore"):
        test = Evaluator(table, mentions=True).truths(parse_filter(where))
    kept, unknown = test.values == 1, int(np.count_nonzero(test.missing))
    if not kept.any():
        raise NoRowPasses(f"none of the {table.rows:,} rows passes --where {quoted(where)}")
    gaps = f"; {unknown:,} of the others lack a cell that it needs" * bool(unknown)
    table.notify(f"--where keeps {np.count_nonzero(kept):,} of {table.rows:,} rows{gaps}")
    return replace(table.take(kept), undecided_rows=unknown)


def without_inputs(table: Table) -> Table:
    return replace(table, columns={field: it for field, it in table.columns.items() if field.role != "input"})


def derived(
    table: Table, formula: Formula, basis: Basis, target_kind: str | None, evaluator: Evaluator | None = None
) -> Table:
    """With the formula's variables in place of its inputs. `target_kind` is None for a prediction."""
    evaluator = evaluator or Evaluator(table, basis, mentions=target_kind is not None)
    main = {term[0].place for term in formula.terms if len(term) == 1}
    columns = table.with_role("feature")
    fields: dict[object, list[Field]] = {}
    check_cells(table.rows, sum(len(feature_names_of(formula, it)) for it in formula.variables))
    with np.errstate(all="ignore"):
        for variable in formula.variables:
            role = "feature" if variable.place in main else "factor"
            kind = evaluator.fields[variable.value, ""].kind if variable.kind == "name" else "text"
            names = feature_names_of(formula, variable)
            fields[variable.place] = own = [Field.of_term(name, role, kind) for name in names]
            columns |= zip(own, map(evaluator.in_use, evaluator.columns(variable)), strict=True)
        columns |= _shift(evaluator, formula)
        if target_kind is not None:
            columns |= _response(evaluator, formula, target_kind)
    columns |= {field: it for field, it in table.columns.items() if field.role not in ("feature", "input")}
    pairs = [[fields[variable.place] for variable in term] for term in formula.terms if len(term) > 1]
    check_column_count(sum(np.prod(list(map(len, term)), dtype=object) for term in pairs))
    interactions = tuple(crossed for term in pairs for crossed in product(*term))
    return replace(table, columns=columns, interactions=interactions)


def _shift(evaluator: Evaluator, formula: Formula) -> Iterator[tuple[Field, TypedColumn]]:
    """The sum of the offsets."""
    if parts := [evaluator.numbers(node) for node in formula.offsets]:
        name = " + ".join(f"offset({node.title})" for node in formula.offsets)
        total = np.sum([part.values for part in parts], axis=0)
        missing = np.any([part.missing for part in parts], axis=0)
        yield Field.of_term(name, "shift", "number"), of_numbers(total, missing)


def _response(
    evaluator: Evaluator, formula: Formula, target_kind: str
) -> Iterator[tuple[Field, TypedColumn]]:
    """With the times and strata. A target that is a plain column has been read as one already."""
    for role, node in formula.others:
        field = Field.of_term(node.title, role, ROLE_KINDS[role])
        if role == "strata":
            yield field, evaluator.in_use(evaluator.levels(node, field))
        elif role != "shift":
            yield field, evaluator.numbers(node)
    response: Node | None = formula.response
    if formula.survival and response is None:
        events = np.zeros(evaluator.table.rows, np.int32)
        yield Field.of_term("event", "target", "label"), TypedColumn.of_codes(events, ["1"])
    elif response is None or response.kind == "name":
        return
    elif target_kind in ("label", "classes", "status"):
        field = Field.of_term(response.title, "target", "label")
        yield field, evaluator.in_use(evaluator.levels(response, field, ""))
    elif response.calls(*FACTORS):
        raise response.error("a target with levels needs --loss logistic or --loss multinomial")
    else:
        yield (
            Field.of_term(response.title, "target", "number"),
            as_numbers(response, evaluator.value(response)),
        )


def not_finite(column: TypedColumn) -> Mask:
    """The cells that are there, but that a fit can't take."""
    if column.levels is not None:
        return np.zeros(len(column.values), np.bool_)
    return np.asarray(~(np.abs(column.values) <= MAX_MAGNITUDE) & ~column.missing)


def check_finite(table: Table, name: str, column: TypedColumn, rows: Mask) -> None:
    if (wrong := np.flatnonzero(rows & not_finite(column))).size:
        value = float(column.values[wrong[0]])
        what = f"past the limit of {MAX_MAGNITUDE:g}" if np.isfinite(value) else "not finite"
        more = f", and in {len(wrong) - 1:,} more" * (len(wrong) > 1)
        raise InputError(
            f"the term {quoted(name)} is {what}: it is {value:g} in {table.unit} {table.lines[wrong[0]]}"
            f"{more}; change the term, or leave such rows out with --where"
        )


def interaction_columns(members: list[TypedColumn]) -> Iterator[TypedColumn]:
    """One for each combination of levels, of which the last member's changes fastest."""
    missing = np.any([member.missing for member in members], axis=0)
    values, cells, count = np.ones(len(missing)), np.zeros(len(missing), np.int64), 1
    for member in members:
        if member.levels is None:
            with np.errstate(all="ignore"):
                values = values * member.values
        else:
            cells = cells * len(member.levels) + member.values
            count *= len(member.levels)
    for cell in range(count):
        yield TypedColumn(np.where(cells == cell, values, 0.0), missing)
