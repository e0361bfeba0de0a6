"""Describes tables that are all on this machine."""

from collections.abc import Sequence

from daeron_node.data.cells import is_date
from daeron_node.data.options import Notify
from daeron_node.data.table import Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.programs.describe import describe
from daeron_node.protocol.description import Description
from daeron_node.protocol.names import arranged, listed, match_levels, match_names, name_key, quoted
from daeron_node.protocol.schema import Column
from daeron_node.shards.samples import GroupedColumns, coded
from daeron_node.sums.samples import add_up_samples

MOST_LEVELS = 50  # of a column that no flag names
SETTINGS_TAKEN = ("columns", "drop", "text", "numbers", "where")


def describe_tables(tables: Sequence[Table], by: str, named: Sequence[str], notify: Notify) -> Description:
    """Unlike a fit, it takes sites that code a column differently, since it is there to show that.

    The tables have been filtered. The `named` columns are described however many levels they have.
    """
    sites = [_grouped(table, by) for table in tables]
    holders: dict[str, list[TypedColumn]] = {}
    for site in sites:
        names = list(holders)
        for (name, held), place in zip(site.own.items(), match_names(list(site.own), names), strict=True):
            holders.setdefault(name if place is None else names[place], []).append(held)
    columns, too_long = [], []
    for name, own in holders.items():
        column = _united(name, own, notify)
        is_date_or_id = len(column.levels) > MOST_LEVELS or (
            column.levels and all(map(is_date, column.levels))
        )
        if is_date_or_id and name_key(name) not in map(name_key, named):
            too_long.append(name)
        else:
            columns.append(column)
    if too_long:
        notify(f"left out {listed(too_long)}, with dates or over {MOST_LEVELS} levels; --text can name them")
    groups = _united(by, [site.by for site in sites if site.by], notify) if by else None
    if groups and not groups.levels:
        raise InputError(f"--by {quoted(by)} has no values")
    return add_up_samples(describe(columns, groups), sites)


def _grouped(table: Table, by: str) -> GroupedColumns:
    if table.sparse:
        raise InputError("describe takes a table with named columns, and these rows are sparse")
    columns = {field.name: column for field, column in table.with_role("feature").items()}
    inputs = {(field.name, field.use): column for field, column in table.with_role("input").items()}
    return GroupedColumns(columns, inputs.get((by, "text")), table.rows)


def _united(name: str, own: list[TypedColumn], notify: Notify) -> Column:
    filled = [column for column in own if not column.missing.all()]
    if all(column.levels is None for column in filled):
        return Column(name)
    if any(column.levels is None for column in filled):
        notify(f"column {quoted(name)} holds numbers at some sites and text at others")
    levels: list[str] = []
    for column in filled:
        more = coded(name, column).levels or ()
        levels += [
            level for level, place in zip(more, match_levels(more, levels), strict=True) if place is None
        ]
    return Column(name, arranged(levels, [column.order for column in filled]))
