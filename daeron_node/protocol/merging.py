"""How the sites' schemas add up to the job's, and where a site's features lie in it."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers
from daeron_node.errors import InputError
from daeron_node.protocol.index_base import merge_numbering
from daeron_node.protocol.indices import (
    distinct,
    locate,
    pack_indices,
    unpack_indices,
)
from daeron_node.protocol.interactions import (
    Column,
    Interaction,
    cell_places,
    title_of,
    width_of,
    with_cells,
)
from daeron_node.protocol.names import (
    arranged,
    level_key,
    listed,
    match_levels,
    match_names,
    name_key,
    quoted,
)
from daeron_node.protocol.schema import (
    Schema,
    check_labels,
    column_numbers,
    feature_count,
    feature_names,
    validate,
    with_names,
)


def merge(job: Schema, node: Schema) -> Schema:
    """The job's schema, widened to cover the node's. Raises InputError where they don't fit."""
    if name_key(job.target) != name_key(node.target):
        raise InputError(f"the node's target is {quoted(node.target)}, but the job's is {quoted(job.target)}")
    if bool(job.labels) != bool(node.labels):
        here, there = ("labels", "numbers") if node.labels else ("numbers", "labels")
        raise InputError(f"the target {quoted(job.target)} holds {here} on the node but {there} in the job")
    if (bool(job.offset), bool(job.exposure)) != (bool(node.offset), bool(node.exposure)):
        raise InputError("an offset or an exposure must be given at every site or at none")
    if job.inputs != node.inputs and list(map(name_key, job.inputs)) != list(map(name_key, node.inputs)):
        raise InputError(
            "an objective with its own dimension needs the same features in the same order at every site, "
            f"but the node has {listed(node.inputs or feature_names(node))} and the job has "
            f"{listed(job.inputs or feature_names(job))}; put them in order with --columns"
        )
    if job.inputs and feature_count(job) != feature_count(node):
        raise InputError(
            f"the objective has the dimension {feature_count(node):,} on the node "
            f"but {feature_count(job):,} in the job"
        )
    if (job.formula, job.basis) != (node.formula, node.basis):
        raise InputError(
            "the node's columns come from another formula, or other knots and centres, than the job's"
        )
    _check_spelling(f"the target {quoted(job.target)}", node.labels, job.labels)
    orders = tuple(sorted({*job.orders, *node.orders}))
    merged = _merge_features(job._replace(orders=orders), node)
    merged = merged._replace(interactions=_merge_interactions(merged, node))
    labels = _united(Column(job.target, job.labels), node.labels, orders, job.event)
    merged = merged._replace(labels=labels, multiclass=job.multiclass or node.multiclass)
    check_labels(
        merged, labels, f"the job has {listed(job.labels, 6)} and the node has {listed(node.labels, 6)}"
    )
    return job if merged == job else validate(merged)


def _united(known: Column, more: Sequence[str], orders: Sequence[Column], event: str = "") -> tuple[str, ...]:
    new = [
        level for level, place in zip(more, match_levels(more, known.levels), strict=True) if place is None
    ]
    own_orders = [order.levels for order in orders if name_key(order.name) == name_key(known.name)]
    return arranged([*known.levels, *new], own_orders, event) if new or own_orders else known.levels


def _merge_features(job: Schema, node: Schema) -> Schema:
    if job.sparse or node.sparse:
        job = merge_numbering(job, node)
    if (job.columns, job.indices) == (node.columns, node.indices) and not job.orders:
        return job
    if node.indices:
        validate(node)
    ours, theirs = (
        (column_numbers(job), column_numbers(node)) if job.indices or node.indices else (None, None)
    )
    if ours is not None and theirs is not None:
        shared = int((locate(theirs, ours) >= 0).sum())
        if node.sparse or shared == len(ours):
            if shared == len(theirs):
                return job
            if job.sparse:
                return job._replace(columns=(), indices=pack_indices(distinct(ours, theirs)))
    named = with_names(job)
    columns = _merge_columns(named, with_names(node))
    return job if columns == named.columns else named._replace(columns=columns)


def _merge_columns(job: Schema, node: Schema) -> tuple[Column, ...]:
    columns = list(job.columns)
    places = _places(node, job)
    if len(set(places) - {None}) < len(places) - places.count(None):
        validate(node)  # names the repeated column
    extra = [column for column, place in zip(node.columns, places, strict=True) if place is None]
    problems = []
    if not node.sparse and len(places) - len(extra) < len(columns):
        held = set(places)
        problems.append(f"it lacks {listed(c.name for i, c in enumerate(columns) if i not in held)}")
    if extra and not job.sparse:
        problems.append(f"the job has no {listed(column.name for column in extra)}")
    if problems:
        raise InputError(
            f"the node's columns don't fit the job: {', and '.join(problems)}; --drop leaves some out"
        )
    for column, place in zip(node.columns, places, strict=True):
        if place is not None and (column.levels or columns[place].levels):
            columns[place] = _merge_levels(columns[place], column, job.orders)
    if extra:
        # x2 before x10, whichever node joined first.
        columns = sorted(columns + extra, key=lambda column: (len(column.name), column.name))
    return tuple(columns)


def _merge_levels(known: Column, column: Column, orders: Sequence[Column]) -> Column:
    _check_same_kind(column, known)
    _check_spelling(f"column {quoted(known.name)}", column.levels, known.levels)
    return Column(known.name, _united(known, column.levels, orders))


def _merge_interactions(job: Schema, node: Schema) -> tuple[Interaction, ...]:
    return tuple(
        tuple(_merge_levels(known, column, job.orders) for known, column in zip(whole, part, strict=True))
        for part, whole in _paired_interactions(node, job)
    )


def _paired_interactions(part: Schema, whole: Schema) -> list[tuple[Interaction, Interaction]]:
    names = [[[column.name for column in each] for each in it.interactions] for it in (part, whole)]
    if names[0] != names[1]:
        raise InputError(f"the job's interactions are {listed(map(title_of, whole.interactions)) or 'none'}")
    return list(zip(part.interactions, whole.interactions, strict=True))


def _places(part: Schema, whole: Schema) -> list[int | None]:
    return match_names([column.name for column in part.columns], [column.name for column in whole.columns])


def _check_same_kind(on_node: Column, in_job: Column) -> None:
    if bool(on_node.levels) != bool(in_job.levels):
        text = f"text ({listed(on_node.levels or in_job.levels, 3)})"
        here, there = (text, "numbers") if on_node.levels else ("numbers", text)
        raise InputError(
            f"column {quoted(in_job.name)} holds {here} on the node but {there} in the job; "
            "correct the file, or name the column in --text or --numbers to read it alike everywhere"
        )


def _check_spelling(what: str, on_node: Sequence[str], in_job: Sequence[str]) -> None:
    """Refuses male at one site and Male at another, unless a site shows that case matters: AA and Aa."""
    known = {level.casefold(): level for level in in_job}
    if len(known) < len(in_job) or len({level.casefold() for level in on_node}) < len(on_node):
        return
    for level in on_node:
        twin = known.get(level.casefold(), level)
        if level_key(twin) != level_key(level):
            raise InputError(
                f"{what} has {quoted(level)} on the node but {quoted(twin)} in the job, which differ only "
                "in letter case; spell them alike at every site"
            )


def positions(part: Schema, whole: Schema) -> Integers:
    """For each feature of `part`, its index among the features of `whole`. Raises InputError if one lacks."""
    if (part.columns, part.indices, part.interactions) == (whole.columns, whole.indices, whole.interactions):
        return np.arange(feature_count(whole), dtype=np.int64)
    if part.indices or whole.indices:
        wanted, available = column_numbers(part), column_numbers(whole)
        if wanted is None or available is None:
            return positions(with_names(part), with_names(whole))
        places = locate(wanted, available)
        if (places < 0).any():
            raise InputError(f"the job has no column 'x{wanted[places.argmin()]}'")
        return places
    starts = [0]
    for column in whole.columns:
        starts.append(starts[-1] + (len(column.levels) or 1))
    found: list[int] = []
    for column, place in zip(part.columns, _places(part, whole), strict=True):
        if place is None:
            raise InputError(f"the job has no column {quoted(column.name)}")
        found.extend(starts[place] + at for at in _level_places(column, whole.columns[place]))
    start = starts[-1]
    for own, interaction in _paired_interactions(part, whole):
        found += (start + cell_places(list(map(_level_places, own, interaction)), interaction)).tolist()
        start += width_of(interaction)
    return np.array(found, dtype=np.int64)


def _level_places(column: Column, in_job: Column) -> list[int]:
    _check_same_kind(column, in_job)
    if not column.levels:
        return [0]
    matched = match_levels(column.levels, in_job.levels)
    if unknown := [level for level, at in zip(column.levels, matched, strict=True) if at is None]:
        raise InputError(f"the job's column {quoted(column.name)} has no level {listed(unknown, 6)}")
    return [at for at in matched if at is not None]


def narrowed(job: Schema, parts: Iterable[Schema]) -> Schema:
    """The job's schema with only the levels, labels and sparse columns that one of `parts` has.

    Order and spelling are the job's. Raises InputError if a part has what the job lacks.
    """
    different = set(parts)
    if not different:
        return job
    used = np.zeros(feature_count(job), dtype=np.bool_)
    for part in different:
        used[positions(part, job)] = True
    held = {level_key(label) for part in different for label in part.labels}
    labels = tuple(label for label in job.labels if level_key(label) in held)
    return keeping(job, used, labels)


def keeping(job: Schema, used: NDArray[np.bool_], labels: tuple[str, ...]) -> Schema:
    """The job's schema with only the marked features, and these labels."""
    if used.all():
        return job if labels == job.labels else job._replace(labels=labels)
    if job.indices:
        return job._replace(indices=pack_indices(unpack_indices(job.indices)[used]), labels=labels)
    marks = iter(used.tolist())
    columns = []
    for name, levels in job.columns:
        kept = tuple(level for level in levels if next(marks))
        if kept or (not levels and next(marks)):
            columns.append(Column(name, kept))
    interactions = tuple(
        with_cells(it, np.fromiter(marks, np.bool_, width_of(it))) for it in job.interactions
    )
    return job._replace(columns=tuple(columns), labels=labels, interactions=interactions)
