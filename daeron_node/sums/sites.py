"""From a site's table to the objective that answers its questions, in the job's coordinates."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_cells
from daeron_node.errors import InputError
from daeron_node.model.design import as_design
from daeron_node.model.families import make_family
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.rows import FollowUp
from daeron_node.model.splits import are_frequencies, held_out_weights
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.names import level_key
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.shards.shard import Shard


def linear_objective(shard: Shard, settings: Settings) -> LinearObjective:
    """For a built-in loss. With --holdout, its `held` has the rows that are kept aside."""
    if shard.schema.multiclass and shard.offset is not None:
        raise InputError("a multinomial model takes no offset or exposure")
    if make_family(settings).needs_time and shard.time is None:
        raise InputError(f"--loss {settings.loss} needs rows with a time")
    if settings.weight_type == "frequency" and not (shard.weights is None or are_frequencies(shard.weights)):
        raise InputError("some weights are not whole numbers, so they can't be of --weight-type frequency")
    if not settings.holdout:
        return _part(shard, settings, None)
    rows = len(shard.target)
    weights = np.ones(rows) if shard.weights is None else shard.weights
    held = held_out_weights(rows, settings.holdout, shard.weights, settings.weight_type, shard.cluster)
    if not held.any():
        return _part(shard, settings, None)
    objective = _part(shard, settings, weights - held)
    objective.held = _part(shard, settings, held)
    return objective


def _part(shard: Shard, settings: Settings, weights: Floats | None) -> LinearObjective:
    """Of the rows that have some of these weights, or of all."""
    rows = slice(None) if weights is None else np.flatnonzero(weights)
    weights = shard.weights if shard.weights is None or weights is None else weights[rows]
    design = as_design(shard.features).take(rows)
    offset = None if shard.offset is None else shard.offset[rows]
    family = make_family(settings)
    follow_up = _follow_up(shard, rows)
    if follow_up is not None:
        check_cells(*design.shape, ", held dense,")
    objective = LinearObjective(
        design, shard.target[rows], family, settings.intercept, weights, offset, follow_up
    )
    objective.clusters = None if shard.cluster is None else shard.cluster[rows]
    if are_frequencies(shard.weights, settings.weight_type):
        objective.frequencies = weights
    return objective


def _follow_up(shard: Shard, rows: slice | Integers) -> FollowUp | None:
    if shard.time is None:
        return None
    entry = None if shard.entry is None else shard.entry[rows]
    return FollowUp(shard.time[rows], entry, None if shard.strata is None else shard.strata[rows])


def label_codes(own: Schema, job: Schema) -> Floats:
    """What each of a site's labels stands for: the number of its class, or -1 and 1 for the job's two."""
    if job.multiclass:
        numbers = {level_key(label): at for at, label in enumerate(job.labels)}
        return np.array([numbers[level_key(label)] for label in own.labels], dtype=float)
    if len(job.labels) < 2:  # a guess, which spares the usual pairs a flip when the other label comes
        return np.array([-1.0 if level_key(label) in ("0", "-1") else 1.0 for label in own.labels])
    return np.array([1.0 if level_key(label) == level_key(job.labels[-1]) else -1.0 for label in own.labels])


def place(objective: Objective, own: Schema, job: Schema) -> None:
    objective.place(positions(own, job), dimension(job), label_codes(own, job), class_count(job))


def placed_objectives(shards: Sequence[Shard], settings: Settings) -> tuple[list[LinearObjective], Schema]:
    """For tables that are all in this process: their objectives, and the columns that they add up to."""
    schema = reduce(merge, (shard.schema for shard in shards))
    objectives = [linear_objective(shard, settings) for shard in shards]
    for objective, shard in zip(objectives, shards, strict=True):
        place(objective, shard.schema, schema)
    return objectives, schema
