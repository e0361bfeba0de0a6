"""Which declared column a fit uses as what, and the table that it makes of a site's rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Mask
from daeron_node.consortium.agreement import Agreement, Declared, Refusal
from daeron_node.consortium.rows import SiteRows
from daeron_node.data.options import GROUP_TERMS, ROW_TERMS
from daeron_node.data.settle import spelled
from daeron_node.data.table import Table, TypedColumn
from daeron_node.model.families import make_family
from daeron_node.protocol.names import arranged, number_text, quoted
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings

_USUAL_CODES = range(-1, 101)
_MOST_CODES = 1000


class Role(NamedTuple):
    name: str
    role: str  # "feature", "target", or one of ROW_TERMS
    levels: tuple[str, ...]  # all that it might have; empty if it is used as numbers


def assign_roles(agreement: Agreement, settings: Settings) -> list[Role]:
    """As `run` does with a file's header. Raises Refusal."""
    named, declared = agreement.column_named, agreement.columns
    terms = {role: named(name) for role in ROW_TERMS if (name := getattr(settings, role))}
    dropped = set(map(named, settings.drop))
    text, numbers = set(map(named, settings.text)), set(map(named, settings.numbers))
    free = [name for name in declared if name not in dropped and name not in terms.values()]
    target = named(settings.target) if settings.target else "".join(free[-1:])
    if target not in free:
        raise Refusal("the target must be a column that is neither dropped nor used as something else")
    chosen = dict.fromkeys(map(named, settings.columns)) or free

    def role_of(name: str, role: str, has_levels: bool) -> Role:
        levels = declared[name].levels
        if not has_levels and not all(map(number_text, levels)):
            raise Refusal(f"the column {quoted(name)} has levels, and can't be used as numbers")
        return Role(name, role, (levels or _codes(declared[name])) if has_levels else ())

    features = [
        role_of(name, "feature", name in text or bool(declared[name].levels and name not in numbers))
        for name in chosen
        if name != target and name not in dropped
    ]
    row_terms = [
        role_of(name, role, role in GROUP_TERMS and bool(declared[name].levels))
        for role, name in terms.items()
    ]
    has_labels = make_family(settings).target_kind in ("label", "classes", "status")
    return [*features, *row_terms, role_of(target, "target", has_labels)]


def _codes(declared: Declared) -> tuple[str, ...]:
    """A site never tells which values it has, so a column of numbers can have only these as its levels."""
    is_short = declared.high - declared.low <= _MOST_CODES
    codes = range(math.floor(declared.low), math.floor(declared.high) + 1) if is_short else _USUAL_CODES
    return tuple(map(str, codes))


def widest_schema(roles: list[Role], settings: Settings) -> Schema:
    """With every level and label that some site might have."""
    terms = {role.role: role for role in roles}
    target, nothing = terms["target"], Role("", "", ())
    return Schema(
        target.name,
        tuple(Column(role.name, role.levels) for role in roles if role.role == "feature"),
        arranged(target.levels, [target.levels], settings.event),
        multiclass=make_family(settings).target_kind == "classes",
        offset=terms.get("offset", nothing).name,
        exposure=terms.get("exposure", nothing).name,
        event=settings.event,
    )


def as_numbers(column: TypedColumn) -> TypedColumn:
    if column.levels is None:
        return column
    values = np.array([*(float(number_text(level)) for level in column.levels), math.nan])
    return TypedColumn(values[column.values], column.missing)


def table_of(rows: SiteRows, roles: list[Role], used: Mask) -> Table:
    """As a reader would give the marked rows, which are complete."""
    part = slice(None) if used.all() else used
    columns = {}
    for name, role, levels in roles:
        column = rows[name].take(part)
        if not levels:
            column = as_numbers(column)
        elif column.levels is None:
            values, codes = np.unique(column.values, return_inverse=True)
            column = TypedColumn.of_codes(codes, [spelled(value) for value in values.tolist()])
        kind = "number" if not levels else "label" if role == "target" else "text"
        field = replace(rows.fields[name], role=role, kind=kind)
        columns[field] = replace(column, order=(), categorical=bool(levels))
    return replace(rows.table, columns=columns, lines=np.asarray(rows.table.lines)[part], total_labels={})
