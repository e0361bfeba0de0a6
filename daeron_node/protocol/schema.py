"""The columns, levels and labels that the nodes of a job agree on."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, check_basis
from daeron_node.limits import (
    MAX_CLASSES,
    MAX_LEVELS,
    MAX_TEXT_LENGTH,
    check_column_count,
    check_feature_count,
    check_level_count,
    check_width,
)
from daeron_node.protocol.indices import (
    count_indices,
    distinct,
    evident_base,
    indices_of,
    is_ascending,
    locate,
    pack_indices,
    unpack_indices,
)
from daeron_node.protocol.interactions import Column as Column
from daeron_node.protocol.interactions import (
    Interaction,
    cell_places,
    names_of,
    title_of,
    width_of,
    with_cells,
)
from daeron_node.protocol.names import arranged, is_event, match_levels
from daeron_node.protocol.names import level_key as level_key
from daeron_node.protocol.names import listed as listed
from daeron_node.protocol.names import match_names as match_names
from daeron_node.protocol.names import name_key as name_key
from daeron_node.protocol.names import quoted as quoted
from daeron_node.protocol.names import sort_labels as sort_labels

_FEW_COLUMNS = 1_000  # a table with more, all called x0, x1 and so on, has them packed


class Schema(NamedTuple):
    target: str  # empty when there is none, as for a custom objective
    columns: tuple[Column, ...]
    labels: tuple[str, ...] = ()  # a classifier's labels; of two, the last is the event
    sparse: bool = False  # absent columns are zeros, as in LIBSVM files
    inputs: tuple[str, ...] = ()  # the data's features, where `columns` are a custom objective's own unknowns
    indices: bytes = b""  # in place of `columns`: the packed numbers of numeric columns, where 7 is x7
    width: int = 0  # a sparse matrix's number of columns, the empty ones included
    zero_based: bool = False  # sparse columns are known to count from 0
    multiclass: bool = False  # there may be more than two labels
    offset: str = ""  # the column that is added to the score
    exposure: str = ""  # the column whose log is added to the score
    # Each order that some site's file gives to the levels of a column or to the labels of the target.
    orders: tuple[Column, ...] = ()
    event: str = ""  # the label that comes last, whatever the files say
    formula: str = ""  # that made the columns
    basis: Basis = ()
    interactions: tuple[Interaction, ...] = ()  # their features follow those of the columns


def feature_count(schema: Schema) -> int:
    of_columns = sum([len(levels) or 1 for _, levels in schema.columns])
    return count_indices(schema.indices) + of_columns + sum(map(width_of, schema.interactions))


def coded_columns(schema: Schema) -> list[Column]:
    """Those with levels, also if they are only in interactions."""
    crossed = (column for interaction in schema.interactions for column in interaction)
    return list(dict.fromkeys(column for column in (*schema.columns, *crossed) if column.levels))


def column_count(schema: Schema) -> int:
    return count_indices(schema.indices) + len(schema.columns)


def column_numbers(schema: Schema) -> Integers | None:
    """The number of each column, if all are numeric and have names such as x7."""
    if schema.indices:
        return unpack_indices(schema.indices)
    if schema.formula:
        return None
    return indices_of("" if levels else name for name, levels in schema.columns)


def counts_from_zero(schema: Schema) -> bool:
    if schema.zero_based:
        return True
    return Column("x0") in schema.columns or 0 in unpack_indices(schema.indices[:9])


def matrix_width(schema: Schema) -> int:
    """How many columns the array or sparse matrix behind a schema has, or 0 if that is unknown."""
    if schema.sparse or (numbers := column_numbers(schema)) is None:
        return schema.width
    return len(numbers) if np.array_equal(numbers, np.arange(len(numbers))) else 0


def with_names(schema: Schema) -> Schema:
    """The same schema with a `Column` for each packed number."""
    if not schema.indices:
        return schema
    return schema._replace(columns=tuple(map(Column, feature_names(schema))), indices=b"")


def numbered(schema: Schema, width: int) -> Schema:
    """The schema with an array's columns: x0, x1 and so on."""
    packed = schema._replace(columns=(), indices=pack_indices(np.arange(width)))
    return packed if width > _FEW_COLUMNS else with_names(packed)


def compact(schema: Schema) -> Schema:
    """The same schema with its columns packed, where they can be and are sparse or many."""
    if schema.indices or not (schema.sparse or len(schema.columns) > _FEW_COLUMNS):
        return schema
    numbers = column_numbers(schema)
    if numbers is None or not is_ascending(numbers):
        return schema
    return schema._replace(columns=(), indices=pack_indices(numbers))


def feature_names(schema: Schema) -> list[str]:
    """One name for each coefficient: `column`, or `column=level` for every level."""
    names = [f"x{number}" for number in unpack_indices(schema.indices).tolist()]
    for name, levels in schema.columns:
        if levels:
            names.extend(f"{name}={level}" for level in levels)
        else:
            names.append(name)
    return names + [name for interaction in schema.interactions for name in names_of(interaction)]


def _check_labels(schema: Schema, labels: Sequence[str], held: str) -> None:
    if not schema.multiclass and len(labels) > 2:
        raise InputError(f"this loss takes two labels, but {held}; --loss multinomial takes more")
    if schema.event and len(labels) > 1 and not is_event(labels[-1], schema.event):
        raise InputError(f"--event names {quoted(schema.event)}, but {held}")
    if len(labels) > MAX_CLASSES:
        raise InputError(f"a classifier has a limit of {MAX_CLASSES} labels, but {held}")


def validate(schema: Schema) -> Schema:
    """The schema itself. Raises InputError if it is past a limit or would name two features alike."""
    check_feature_count(feature_count(schema))
    check_column_count(len(schema.columns))
    check_width(schema.width)
    check_basis(schema.formula, schema.basis)
    _check_labels(schema, schema.labels, f"{quoted(schema.target)} has {listed(schema.labels, 6)}")
    if schema.indices:
        numbers = unpack_indices(schema.indices)
        if schema.columns or not len(numbers) or numbers[0] < 0 or not is_ascending(numbers):
            raise InputError("the columns' numbers are malformed")
        if 0 < schema.width <= numbers[-1]:
            raise InputError(f"there is a column x{numbers[-1]}, but the matrix has {schema.width:,} columns")
    for name, levels in schema.columns:
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"column {quoted(name)} has {len(levels):,} levels, past the limit of {MAX_LEVELS:,}; "
                "leave it out with --drop"
            )
    check_level_count(sum(len(column.levels) for column in schema.columns))
    check_level_count(sum(len(order.levels) for order in schema.orders))
    names = [column.name for column in schema.columns]
    levels_used = (level for column in (*coded_columns(schema), *schema.orders) for level in column.levels)
    longest = max((schema.target, *schema.labels, *names, *levels_used), key=len)
    if len(longest) > MAX_TEXT_LENGTH:
        raise InputError(f"{quoted(longest)} is longer than the limit of {MAX_TEXT_LENGTH:,} characters")
    for kind, keys in (("columns", names), ("features", feature_names(schema._replace(indices=b"")))):
        if (twice := first_repeat(keys)) is not None:
            raise InputError(f"two {kind} are named {quoted(twice)}; rename a column or leave it out")
    return schema


def first_repeat(names: list[str]) -> str | None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return None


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
    _check_labels(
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
        job = _merge_numbering(job, node)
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


def _merge_numbering(job: Schema, node: Schema) -> Schema:
    """Refuses columns whose numbers may be off by one, or that come from a matrix of another width."""
    widths = matrix_width(job), matrix_width(node)
    if all(widths) and widths[0] != widths[1]:
        raise InputError(f"the node's matrix has {widths[1]:,} columns, but the job's has {widths[0]:,}")
    job_is_sure, node_is_sure = counts_from_zero(job), counts_from_zero(node)
    doubtful, sure = (node, job) if job_is_sure else (job, node)
    if job_is_sure != node_is_sure and doubtful.sparse:
        ours, theirs = column_numbers(doubtful), column_numbers(sure)
        if ours is not None and theirs is not None and evident_base(ours, theirs, max(widths)) != 0:
            here, there = ("node", "job") if job_is_sure else ("job", "node")
            raise InputError(
                f"the {there}'s columns count from 0, but the {here}'s LIBSVM indices lack 0 and may count "
                "from 1; pass --index-base 0 or --index-base 1 for the files that have no index 0"
            )
    if not job.sparse:
        return job
    return job._replace(width=job.width or node.width, zero_based=job.zero_based or node.zero_based)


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
