"""What a model's coordinates stand for: the same model under other columns, and the reference levels."""

from itertools import product
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.model.families import traits_of
from daeron_node.protocol.names import level_key, listed, match_names, name_key, quoted
from daeron_node.protocol.schema import Column, Schema, coded_columns, feature_count, feature_names
from daeron_node.protocol.settings import Settings, has_references
from daeron_node.protocol.shapes import class_count


def translate(vector: Floats, old: Schema, new: Schema) -> Floats:
    """A feature or a class that `old` lacks gets 0."""
    if old == new:
        return vector
    places = match_names(feature_names(new), feature_names(old))
    table = np.pad(vector.reshape(-1, class_count(old)), (0, 1))
    table = table[[0, *(-1 if place is None else place + 1 for place in places)]]
    classes = (
        [old.labels.index(it) if it in old.labels else -1 for it in new.labels] if new.multiclass else [0]
    )
    return table[:, classes].ravel()


def coordinate_names(schema: Schema) -> list[str]:
    names = ["(intercept)", *feature_names(schema)]
    return [f"{label}: {name}" for name in names for label in schema.labels] if schema.multiclass else names


def with_levels_of(job: Schema, own: Schema) -> Schema:
    """The job's columns, in which the levels of `own` take the place of the job's."""
    places = match_names([column.name for column in job.columns], [column.name for column in own.columns])
    found = (() if place is None else own.columns[place].levels for place in places)
    pairs = zip(job.columns, found, strict=True)
    return job._replace(
        columns=tuple(old._replace(levels=old.levels and (new or old.levels)) for old, new in pairs),
        interactions=own.interactions if own.formula == job.formula else job.interactions,
    )


def _chosen_level(choice: str, column: Column) -> str | None:
    """The level that COLUMN=LEVEL names, if it is this column's. Either may hold a = of its own."""
    splits = ((choice[:at], choice[at + 1 :]) for at, mark in enumerate(choice) if mark == "=")
    return next((level.strip() for name, level in splits if name_key(name) == name_key(column.name)), None)


def check_references(settings: Settings, schema: Schema, levels: bool = True) -> None:
    """Raises InputError. Without `levels`, a level may yet come from another site."""
    columns = coded_columns(schema)
    for choice in settings.reference:
        named = [
            (column, level) for column in columns if (level := _chosen_level(choice, column)) is not None
        ]
        if not named:
            raise InputError(
                f"--reference {quoted(choice)} names no text column; they are "
                f"{listed(column.name for column in columns) or 'none'}; --text makes one of numbers"
            )
        column, level = named[0]
        if levels and level_key(level) not in map(level_key, column.levels):
            raise InputError(
                f"--reference: the column {quoted(column.name)} has no level {quoted(level)}; "
                f"choose one of {listed(column.levels)}"
            )


class TextColumn(NamedTuple):
    name: str
    levels: slice  # of a model's rows
    reference: int  # the row whose coefficient is 0
    level: str


def _reference_of(column: Column, settings: Settings) -> int:
    keys = list(map(level_key, column.levels)) if settings.reference else []
    chosen = (_chosen_level(choice, column) for choice in settings.reference)
    return next((keys.index(level_key(it)) for it in chosen if it is not None and level_key(it) in keys), 0)


def text_columns(settings: Settings, schema: Schema) -> list[TextColumn]:
    """Empty where there are no reference levels."""
    found, start = [], 1
    for column in schema.columns if has_references(settings) else ():
        if column.levels:
            at, rows = _reference_of(column, settings), slice(start, start + len(column.levels))
            found.append(TextColumn(column.name, rows, start + at, column.levels[at]))
        start += len(column.levels) or 1
    return found


def _levels_are_the_intercept(settings: Settings) -> bool:
    return not settings.intercept and traits_of(settings.loss).has_intercept


def referenced_columns(settings: Settings, schema: Schema) -> list[TextColumn]:
    """Without an intercept, the first text column stands in for it and has no reference."""
    return text_columns(settings, schema)[_levels_are_the_intercept(settings) :]


def covered_cells(settings: Settings, schema: Schema) -> list[int]:
    """The rows of a model for those features of interactions that earlier terms make redundant.

    A feature stands for the effect of the numeric columns together with those factors in which its level is
    not the reference. Each such effect belongs to the first term that has it. That gives R's contrasts.
    """
    if not (schema.interactions and has_references(settings)):
        return []
    has_constant = not _levels_are_the_intercept(settings) or any(column.levels for column in schema.columns)
    effects: set[frozenset[str]] = {frozenset([column.name]) for column in schema.columns} | (
        {frozenset()} if has_constant else set()
    )
    rows, start = [], 1 + feature_count(schema._replace(interactions=()))
    for interaction in schema.interactions:
        choices = [[column.name] * (len(column.levels) or 1) for column in interaction]
        for column, names in zip(interaction, choices, strict=True):
            if column.levels:
                names[_reference_of(column, settings)] = ""
        own = [frozenset(filter(None, names)) for names in product(*choices)]
        rows += [start + at for at, effect in enumerate(own) if effect in effects]
        effects.update(own)
        start += len(own)
    return rows


def pinned_coordinates(settings: Settings, schema: Schema) -> tuple[int, ...]:
    """A missing intercept, the reference levels, and what is arbitrary of a multinomial's first class."""
    pinned = np.zeros((1 + feature_count(schema), class_count(schema)), dtype=bool)
    has_intercept = settings.intercept and traits_of(settings.loss).has_intercept
    pinned[0] = not has_intercept or settings.loss == "custom"
    pinned[[column.reference for column in referenced_columns(settings, schema)]] = True
    pinned[covered_cells(settings, schema)] = True
    if schema.multiclass:
        pinned[: None if has_references(settings) else 1, 0] = True
    return tuple(pinned.ravel().nonzero()[0].tolist())


def with_references(model: Floats, settings: Settings, schema: Schema) -> Floats:
    """The model whose pinned coordinates are 0. But for interactions, it has the same predictions."""
    columns = text_columns(settings, schema)
    if not (columns or schema.multiclass or schema.interactions):
        return model
    table = model.reshape(-1, class_count(schema)).copy()
    table[covered_cells(settings, schema)] = 0.0
    constant = columns.pop(0).levels if columns and _levels_are_the_intercept(settings) else slice(1)
    for column in columns:
        reference = table[column.reference].copy()
        table[column.levels] -= reference
        table[constant] += reference * traits_of(settings.loss).has_intercept
    if schema.multiclass:
        free = slice(None if has_references(settings) else 1)
        table[free] -= table[free, :1].copy()
    return table.ravel()
