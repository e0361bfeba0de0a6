"""Which declared column an analysis uses as what, and the table that it makes of a site's rows."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Mask
from daeron_node.consortium.agreement import Agreement, Declared, Refusal
from daeron_node.consortium.rows import SiteRows
from daeron_node.data.inputs import SITE, inputs_for_fit, not_in_dot
from daeron_node.data.options import GROUP_TERMS, ROW_TERMS
from daeron_node.data.settle import as_levels
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.formula.terms import Formula
from daeron_node.model.families import make_family
from daeron_node.protocol.names import name_key, number_text, quoted
from daeron_node.protocol.settings import Settings

# A site never tells which values it has, so numbers can be levels only if they are codes that all expect.
USUAL_CODES = tuple(map(str, range(-1, 101)))
_MOST_CODES = 1000


class Role(NamedTuple):
    name: str  # as it is declared; empty for the site's name
    field: Field
    levels: tuple[str, ...]  # all that it might have; empty if it is used as numbers


def _role(name: str, role: str, levels: tuple[str, ...]) -> Role:
    kind = "number" if not levels else "label" if role == "target" else "text"
    return Role(name, replace(Field.of_term(name, role, kind), use=None), levels)


def possible_levels(declared: Declared) -> tuple[str, ...]:
    if declared.levels or not declared.high - declared.low <= _MOST_CODES:
        return declared.levels or USUAL_CODES
    return tuple(map(str, range(math.floor(declared.low), math.floor(declared.high) + 1)))


def input_roles(
    agreement: Agreement, formula: Formula | None, where: str, text: Collection[str] = ()
) -> list[Role]:
    """Of the columns that a formula and a filter read. Raises Refusal."""
    roles = []
    for (node, use), _, _ in inputs_for_fit(formula, where):
        if name_key(node.value) == SITE and SITE not in map(name_key, agreement.columns):
            if not agreement.rules.by_site:
                raise Refusal("by-site: the consortium file lets no result tell the sites apart")
            name, levels = "", tuple(agreement.sites)
        else:
            name = agreement.column_named(node.value)
            declared = agreement.columns[name]
            levels = (
                possible_levels(declared) if use == "text" or (name in text and not use) else declared.levels
            )
        field = replace(_role(node.value, "input", levels).field, use=use, index=0)
        roles.append(Role(name, field, levels))
    return roles


def fit_roles(agreement: Agreement, settings: Settings, formula: Formula | None) -> list[Role]:
    """As `run` does with a file's header. Raises Refusal."""
    named, declared = agreement.column_named, agreement.columns
    terms = {role: named(name) for role in ROW_TERMS if (name := getattr(settings, role))}
    dropped = set(map(named, settings.drop))
    text, numbers = set(map(named, settings.text)), set(map(named, settings.numbers))
    free = [name for name in declared if name not in dropped and name not in terms.values()]
    if (target := _target(agreement, settings, formula, free)) is not None:
        terms["target"] = target
    inputs = input_roles(agreement, formula, "", text)
    chosen = list(dict.fromkeys(map(named, settings.columns))) or free
    if formula:
        apart = {*map(name_key, not_in_dot(formula))}
        chosen = [name for name in chosen if formula.has_dot and name_key(name) not in apart]

    def role_of(name: str, role: str, has_levels: bool) -> Role:
        if not has_levels and not all(map(number_text, declared[name].levels)):
            raise Refusal(f"the column {quoted(name)} has levels, and can't be used as numbers")
        return _role(name, role, possible_levels(declared[name]) if has_levels else ())

    features = [
        role_of(name, "feature", name in text or bool(declared[name].levels and name not in numbers))
        for name in chosen
        if name != target and name not in dropped
    ]
    has_labels = make_family(settings).target_kind in ("label", "classes", "status")
    others = [
        role_of(
            name,
            role,
            has_labels if role == "target" else role in GROUP_TERMS and bool(declared[name].levels),
        )
        for role, name in terms.items()
    ]
    return [*features, *inputs, *others]


def _target(agreement: Agreement, settings: Settings, formula: Formula | None, free: list[str]) -> str | None:
    """None if the formula works it out."""
    name = settings.target
    if formula and (formula.response or formula.survival):
        if formula.response is None or formula.response.kind != "name":
            return None
        name = formula.response.value
    elif formula and not name:
        raise Refusal("--formula needs the target before its ~, as in y ~ age + arm")
    target = agreement.column_named(name) if name else "".join(free[-1:])
    if target not in free:
        raise Refusal("the target must be a column that is neither dropped nor used as something else")
    return target


def as_numbers(column: TypedColumn) -> TypedColumn:
    if column.levels is None:
        return column
    values = np.array([*(float(number_text(level)) for level in column.levels), math.nan])
    return TypedColumn(values[column.values], column.missing)


def table_of(rows: SiteRows, roles: Sequence[Role], chosen: Mask, site: str) -> Table:
    """As a reader would give the chosen rows."""
    part, columns = slice(None) if chosen.all() else chosen, {}
    for name, field, levels in roles:
        column = rows[name] if name else TypedColumn.of_codes(np.full(len(rows), levels.index(site)), levels)
        column = replace(column, values=column.values[part], missing=column.missing[part])
        if not levels:
            column = as_numbers(column)
        elif column.levels is None:
            column = as_levels(field, column)
        columns[field] = replace(column, order=levels, categorical=bool(levels))
    return Table(columns, np.asarray(rows.table.lines)[part], lambda _: None, rows.table.unit)


def empty_table(roles: Sequence[Role]) -> Table:
    """No rows, and every level that a site might have. What a formula makes of it is the same everywhere."""

    def refuse(notice: str) -> None:
        raise Refusal(notice.replace("no row has the level", "there is no level").replace(" here", ""))

    nothing = np.zeros(0, dtype=np.int64)
    columns = {
        field: TypedColumn.of_codes(nothing, levels, order=levels)
        if levels
        else TypedColumn(np.zeros(0), nothing < 0)
        for _, field, levels in roles
    }
    return Table(columns, range(0), refuse)
