"""The first point of a fit, from what the caller gives as `start`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daeron.api.messages import notify
from daeron.api.model import Model
from daeron.api.numbers import finite_numbers
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.coordinates import coordinate_names, with_references
from daeron_node.protocol.names import listed
from daeron_node.protocol.schema import Column, Schema, feature_count, feature_names
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.records import layout
from daeron_node.records.checkpoint import Checkpoint, CheckpointFile
from daeron_node.records.model import named_coefficients


def first_point(start: Any, settings: Settings, schema: Schema) -> Floats:
    """Of a model, a dictionary by name, or the coefficients in order. A column that it lacks starts at 0."""
    if isinstance(start, Model):
        point = _by_name(dict(named_coefficients(start._record)), schema, is_strict=False)
    elif isinstance(start, Mapping):
        point = _by_name(start, schema, is_strict=True)
    else:
        point = _in_order(finite_numbers(start, "start"), schema)
    point[: class_count(schema)] *= settings.intercept
    return Penalty(settings, class_count(schema)).snap(with_references(point, settings, schema))


def _by_name(values: Mapping[Any, Any], schema: Schema, is_strict: bool) -> Floats:
    names = coordinate_names(schema)
    unknown = sorted(map(str, values.keys() - set(names)))
    has_none = set(names[class_count(schema) :]).isdisjoint(values)
    if unknown and (is_strict or has_none):
        raise InputError(f"start has {listed(unknown, 6)}, but the coefficients are {listed(names, 6)}")
    point = finite_numbers([values.get(name, 0.0) for name in names], "start")
    if point.ndim != 1:
        raise InputError("start must have one number for each name")
    return point


def _in_order(values: Floats, schema: Schema) -> Floats:
    """A row for each class, as `Model.coef` has, and with or without the intercept in front."""
    classes, features = class_count(schema), feature_count(schema)
    table = np.atleast_2d(values)
    if table.shape not in ((classes, features), (classes, features + 1)):
        wanted = (classes, features) if schema.multiclass else (features,)
        raise InputError(
            f"start has the shape {values.shape}, but the coefficients have {wanted}; "
            "an intercept may stand in front"
        )
    return np.pad(table, ((0, 0), (features + 1 - table.shape[1], 0))).T.ravel().copy()


def _unknowns(start: Any, table: Schema) -> tuple[Schema, Floats]:
    """Only the nodes load a custom objective. Its unknowns are the table's columns, or x0, x1 and so on."""
    if isinstance(start, Model):
        start = dict(zip(start.features, start.coef, strict=True))
    if not isinstance(start, Mapping):
        values = finite_numbers(start, "start").ravel()
        start = {f"x{at}": value for at, value in enumerate(values)}
        if len(values) == feature_count(table):
            start |= dict(zip(feature_names(table), values, strict=True))
    schema = Schema(table.target, tuple(Column(str(name)) for name in start))
    point = np.append(0.0, finite_numbers(list(start.values()), "start"))
    if len(point) != dimension(schema):
        raise InputError("start must have one number for each name")
    return schema, point


def first_snapshot(start: Any, settings: Settings, schema: Schema) -> Snapshot:
    """It has no loss, so it is never published."""
    if settings.loss == "custom":
        schema, point = _unknowns(start, schema)
    else:
        point = first_point(start, settings, schema)
    return Snapshot(0, 0, 0, schema, Incumbent(point), peers=(), process_count=1, rows=0, round=0)


def hand_to_nodes(snapshot: Snapshot, settings: Settings, out: Path, names: Iterable[str]) -> None:
    """As their checkpoints, from which whichever founds the group goes on."""
    for name in names:
        store = CheckpointFile(layout.node_checkpoint(out, name), notify)
        try:
            store.save(Checkpoint("", settings, snapshot), durable=False)
        except OSError as error:
            raise InputError(f"can't write the start in {out}: {error.strerror}") from None
