"""Lays new rows out as the features of a fitted model."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.table import Mask, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.formula.terms import parse_formula
from daeron_node.model.design import Design
from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.schema import Schema, coded_columns
from daeron_node.shards.checks import check_signs
from daeron_node.shards.derive import derived, interaction_columns, not_finite
from daeron_node.shards.design import design_matrix, with_levels


class ModelRows(NamedTuple):
    features: Floats | Design  # of the marked rows. A sparse table keeps its own.
    rows: Mask  # those that get a prediction
    offset: Floats  # of every row


def model_rows(model: Schema, table: Table) -> ModelRows:
    """`table` was read for this model. The rows that get no prediction get a notice."""
    if model.formula:
        table = derived(table, parse_formula(model.formula), model.basis, None)
    rows = np.ones(table.rows, np.bool_)
    _leave_out(table, rows, {"": table.incomplete()}, "have a missing cell")
    columns = {
        field.name: it for field, it in (table.with_role("feature") | table.with_role("factor")).items()
    }
    known = dict(coded_columns(model))
    for name, column in columns.items():
        if (column.levels is None) == (name in known) and rows.any():
            raise InputError(f"the model has {'levels' if name in known else 'numbers'} for {quoted(name)}")
        columns[name] = _as_known(column, known.get(name, ()))
    unseen = {name: columns[name].missing for name in known}
    _leave_out(table, rows, unseen, "have a level of {} that the model has not seen")
    if model.formula:
        shifts = {field.name: column for field, column in table.with_role("shift").items()}
        wrong = {name: not_finite(column) for name, column in (columns | shifts).items()}
        # As with an exposure, no events are expected in no time.
        wrong |= {name: wrong[name] & (column.values != -np.inf) for name, column in shifts.items()}
        _leave_out(table, rows, wrong, "have no finite value of {}")
        features = [columns[column.name] for column in model.columns]
        for interaction in model.interactions:
            features += interaction_columns([columns[column.name] for column in interaction])
    else:
        features = list(columns.values())
    return ModelRows(design_matrix(features, rows), rows, _offset(table))


def _as_known(column: TypedColumn, levels: tuple[str, ...]) -> TypedColumn:
    if column.levels is None and levels:  # no cell shows what the column holds
        return TypedColumn.of_codes(np.full(len(column.values), -1), levels)
    return with_levels(column, levels) if levels else column


def _leave_out(table: Table, rows: Mask, unwanted: dict[str, Mask], which: str) -> None:
    found = {name: marks for name, marks in unwanted.items() if (marks & rows).any()}
    before = np.count_nonzero(rows)
    for marks in found.values():
        rows &= ~marks
    if count := before - np.count_nonzero(rows):
        table.notify(f"{count:,} of {table.rows:,} rows {which.format(listed(found))}, and get no prediction")


def _offset(table: Table) -> Floats:
    total = np.zeros(table.rows)
    for offset in (table.with_role("offset") | table.with_role("shift")).values():
        total += offset.values
    for exposure in table.with_role("exposure").values():
        check_signs(table, exposure.values != 0)
        with np.errstate(divide="ignore"):  # no events are expected in no time
            total += np.log(exposure.values)
    return total
