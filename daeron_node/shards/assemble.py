"""Turns a table into a shard: the rows that a fit can use, with a feature for each level."""

from functools import reduce

import numpy as np

from daeron_node.data.budget import check_cells
from daeron_node.data.options import GROUP_TERMS, ReadOptions
from daeron_node.data.table import Field, Mask, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, check_basis
from daeron_node.formula.terms import parse_formula
from daeron_node.limits import check_level_count
from daeron_node.protocol.interactions import title_of, width_of
from daeron_node.protocol.names import arranged, listed, quoted
from daeron_node.protocol.schema import Column, Schema, compact, feature_count, numbered, validate
from daeron_node.shards.checks import check_levels, check_signs
from daeron_node.shards.derive import check_finite, derived, filtered, interaction_columns, without_inputs
from daeron_node.shards.design import design_matrix, sparse_design, with_levels
from daeron_node.shards.groups import group_codes
from daeron_node.shards.not_data import without_counters, without_totals
from daeron_node.shards.shard import Shard
from daeron_node.shards.shares import split_shares, with_shares_as_numbers

_MOST_NAMED = 10


class NoCompleteRows(InputError):
    """Every row has a missing cell, which in one part of a larger table is no fault."""


def chosen_rows(table: Table, options: ReadOptions) -> Table:
    """The table's data that passes the filter."""
    table = without_totals(table)
    if not (options.columns or options.every_column or table.is_array):
        table = without_counters(table)
    return filtered(table, options.where)


def shard_of(table: Table, options: ReadOptions, basis: Basis) -> Shard:
    """Of the chosen rows."""
    if options.formula:
        check_basis(options.formula, basis)
        table = derived(table, parse_formula(options.formula), basis, options.target_kind)
    table = without_inputs(table)
    complete = _complete_rows(table)
    rows = _without_empty_exposures(table, complete, options)
    check_signs(table, rows, options.target_kind)
    rows = _without_zero_weights(table, rows)
    for field, column in table.columns.items():
        if field.use is not None:
            check_finite(table, field.name, column, rows)
    rows = _with_time_at_risk(table, rows, options)
    table, rounding = with_shares_as_numbers(table, rows, options)
    columns = _with_arranged_levels(table, rows, options)
    schema = validate(_schema(table, columns, options)._replace(basis=basis))
    text = [f"{quoted(name)} ({len(levels):,})" for name, levels in schema.columns if levels]
    if text and not options.formula:
        more = f" and {len(text) - _MOST_NAMED:,} more" if len(text) > _MOST_NAMED else ""
        table.notify(f"text columns get one feature for each level: {', '.join(text[:_MOST_NAMED])}{more}")

    if table.sparse:
        features = sparse_design(table.sparse[0].keep(rows), feature_count(schema))
    elif table.array is not None:
        features = table.array if rows.all() else table.array[rows]
    else:
        main = [columns[field] for field in table.with_role("feature")]
        features = design_matrix([*main, *_products(table, columns, schema, rows)], rows)
    terms = {
        field.role: column.values[rows].astype(np.float64, copy=False)
        for field, column in columns.items()
        if field.role not in ("feature", "factor", *GROUP_TERMS)
    }
    offsets = [terms[role] for role in ("offset", "shift") if role in terms]
    if "exposure" in terms:
        offsets.append(np.log(terms["exposure"]))
    offset = reduce(np.add, offsets) if offsets else None
    target = terms["target"] if "target" in terms else np.zeros(len(features))
    dropped = table.undecided_rows + table.rows - int(np.count_nonzero(complete))
    shard = Shard(features, target, schema, terms.get("weights"), offset, dropped, table.units)
    shard = shard._replace(
        time=terms.get("time"),
        entry=terms.get("entry"),
        strata=group_codes(table, "strata", rows),
        cluster=group_codes(table, "cluster", rows),
    )
    return shard if rounding is None else split_shares(shard, rounding)


def _products(
    table: Table, columns: dict[Field, TypedColumn], schema: Schema, rows: Mask
) -> list[TypedColumn]:
    """The features of the interactions."""
    check_cells(table.rows, sum(map(width_of, schema.interactions)))
    products = []
    for fields, interaction in zip(table.interactions, schema.interactions, strict=True):
        for column in interaction_columns([columns[field] for field in fields]):
            check_finite(table, title_of(interaction), column, rows)
            products.append(column)
    return products


def _with_arranged_levels(table: Table, rows: Mask, options: ReadOptions) -> dict[Field, TypedColumn]:
    """Each coded column has the levels of the rows in use, in the order of their coefficients."""
    columns = {field: column for field, column in table.columns.items() if field.role not in GROUP_TERMS}
    check_level_count(sum(len(column.levels or ()) for column in columns.values()))
    for field, column in columns.items():
        if column.levels is not None:
            levels = (column if rows.all() else column.take(rows)).levels or ()
            check_levels(table, field, levels, options.target_kind)
            event = options.event if field.role == "target" else ""
            columns[field] = with_levels(column, arranged(levels, [column.order], event))
    return columns


def _schema(table: Table, columns: dict[Field, TypedColumn], options: ReadOptions) -> Schema:
    named = {field: Column(field.name, tuple(column.levels or ())) for field, column in columns.items()}
    features = tuple(named[field] for field in table.with_role("feature"))
    schema = table.sparse[1] if table.sparse else compact(Schema("", features, formula=options.formula))
    if table.array is not None:
        schema = numbered(schema, table.array.shape[1])
    terms = {field.role: column for field, column in named.items() if field.role != "feature"}
    target, offset, exposure = (terms.get(role, Column("")) for role in ("target", "offset", "exposure"))
    return schema._replace(
        target=target.name,
        labels=target.levels,
        multiclass=options.target_kind == "classes",
        offset=offset.name,
        exposure=exposure.name,
        orders=tuple(sorted(Column(it.name, tuple(own.order)) for it, own in columns.items() if own.order)),
        event=options.event,
        interactions=tuple(tuple(map(named.__getitem__, fields)) for fields in table.interactions),
    )


def _complete_rows(table: Table) -> Mask:
    if not table.rows:
        raise InputError("there are no rows of data")
    incomplete = table.incomplete()
    if not (dropped := int(np.count_nonzero(incomplete))):
        return ~incomplete
    gaps = {field: int(np.count_nonzero(column.missing)) for field, column in table.columns.items()}
    worst = sorted(filter(gaps.__getitem__, gaps), key=lambda field: -gaps[field])
    if worst and gaps[worst[0]] == table.rows:
        raise NoCompleteRows(f"column {quoted(worst[0].name)} has no values; {worst[0].way_out}")
    counts = [f"{gaps[field]:,} in {quoted(field.name)}" for field in worst[:5]]
    if table.sparse and (holes := np.count_nonzero(np.isnan(table.sparse[0].values))):
        counts.append(f"{holes:,} in the features")
    advice = _advice(table, worst) if 2 * dropped > table.rows else ""
    if dropped == table.rows:
        raise NoCompleteRows(
            f"every row has a missing cell ({', '.join(counts)}){advice or '; leave columns out with --drop'}"
        )
    table.notify(
        f"dropped {dropped:,} of {table.rows:,} rows with missing cells ({', '.join(counts)}){advice}"
    )
    return ~incomplete


def _advice(table: Table, worst: list[Field]) -> str:
    """Names the fewest of the emptiest features without which most rows would stay."""
    features = [field for field in worst if field.role == "feature" and field.use is None][:_MOST_NAMED]
    gaps = sum((table.columns[field].missing for field in worst), np.zeros(table.rows, dtype=np.int32))
    kept = []
    for field in features:
        gaps = gaps - table.columns[field].missing
        kept.append(table.rows - int(np.count_nonzero(gaps)))
    if not any(kept):
        return ""
    last = next(at for at, count in enumerate(kept) if count >= min(max(kept), table.rows / 2))
    names = [field.name for field in features[: last + 1]]
    one_word = ",".join('"' + name.replace('"', '""') + '"' if "," in name else name for name in names)
    advice = f"; --drop {one_word!r} would keep {kept[last]:,} rows"
    if text := [field.name for field in features[: last + 1] if table.columns[field].untyped]:
        advice += f", and --not-missing NA keeps NA as a level of {listed(text)}"
    return advice


def _without_empty_exposures(table: Table, rows: Mask, options: ReadOptions) -> Mask:
    """No events in no time say nothing of the rate."""
    terms = {field.role: column.values for field, column in table.columns.items()}
    if "exposure" not in terms or options.target_kind != "count":
        return rows
    is_empty = (terms["exposure"] == 0) & (terms["target"] == 0)
    return _without(table, rows, is_empty, "with no exposure and no events", "every exposure is zero")


def _with_time_at_risk(table: Table, rows: Mask, options: ReadOptions) -> Mask:
    """A row that ends as it enters is in no risk set."""
    times = [column.values for column in table.with_role("time").values()]
    if options.target_kind == "status" and not times:
        raise InputError(
            "survival needs each row's time: write Surv(time, status) in --formula, or give --time"
        )
    for field, entry in table.with_role("entry").items():
        if (is_reversed := rows & (entry.values > times[0])).any():
            row = int(is_reversed.argmax())
            raise InputError(
                f"{table.at(row, field)}: the entry, {entry.values[row]:.15g}, is after the row's time, "
                f"{times[0][row]:.15g}; correct it"
            )
        refusal = "every row ends at its entry, so none is ever at risk"
        return _without(table, rows, entry.values == times[0], "that end at their entry", refusal)
    return rows


def _without_zero_weights(table: Table, rows: Mask) -> Mask:
    """A row that counts zero times must not bring a level or a label into the model."""
    for weights in table.with_role("weights").values():
        refusal = "every weight is zero; at least one row needs a weight above zero"
        return _without(table, rows, weights.values == 0, "whose weight is zero", refusal)
    return rows


def _without(table: Table, rows: Mask, unwanted: Mask, which: str, if_all: str) -> Mask:
    if count := np.count_nonzero(rows & unwanted):
        if count == np.count_nonzero(rows):
            raise InputError(if_all)
        table.notify(f"left out {count:,} of {table.rows:,} rows {which}")
    return rows & ~unwanted
