"""A node's rows, and how one table is dealt out to several nodes."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.errors import InputError
from daeron_node.problem.design import Design
from daeron_node.protocol.indices import distinct, pack_indices, unpack_indices
from daeron_node.protocol.schema import Schema


class Shard(NamedTuple):
    # One column for each of feature_names(schema), and none for the intercept.
    features: Floats | Design
    target: Floats  # for a classifier, indices into schema.labels; zeros where there is no target
    schema: Schema
    weights: Floats | None = None
    offset: Floats | None = None  # with the log of any exposure added
    dropped_rows: int = 0  # left out for their missing cells
    units: tuple[tuple[str, str], ...] = ()  # a column's name, and the currency sign that its cells carried
    part: tuple[int, int] = (0, 1)  # which of how many parts of one table


def split_shard(shard: Shard, parts: int, how: str, seed: int) -> list[Shard]:
    """Parts whose sizes differ by at most one row. Each lists only the sparse columns that it has."""
    dealt = _deal(len(shard.target), parts, how, seed)
    return [_part(shard, dealt, index) for index in range(parts)]


def take_part(shard: Shard, index: int, parts: int, how: str, seed: int) -> Shard:
    """`split_shard(...)[index]`, without copying the other parts."""
    dealt = _deal(len(shard.target), parts, how, seed)
    if not 0 <= index < parts:
        raise InputError(f"there is no part {index}: the {parts} parts are numbered from 0")
    return _part(shard, dealt, index)


def _part(shard: Shard, dealt: list[Integers], index: int) -> Shard:
    """The dropped rows are dealt out too, so that the parts' counts add up to the table's."""
    dropped = len(range(index, shard.dropped_rows, len(dealt)))
    return take_rows(shard, dealt[index])._replace(dropped_rows=dropped, part=(index, len(dealt)))


def _deal(rows: int, parts: int, how: str, seed: int) -> list[Integers]:
    if how not in ("shuffle", "contiguous"):
        raise InputError(f"--split is 'shuffle' or 'contiguous', not {how!r}")
    if parts < 1:
        raise InputError(f"--nodes must be at least 1, not {parts}")
    if parts > rows:
        raise InputError(f"there are more nodes ({parts:,}) than usable rows ({rows:,}); lower --nodes")
    if how == "contiguous":
        return np.array_split(np.arange(rows, dtype=np.int64), parts)
    return [np.sort(part) for part in np.array_split(_shuffled(rows, seed), parts)]


def _shuffled(rows: int, seed: int) -> Integers:
    # Rows sorted by a SplitMix64 hash: unlike numpy.random, it costs no import and is the same in every
    # NumPy version, so separate processes always deal alike.
    keys = _mix(np.arange(rows, dtype=np.uint64) + _mix(np.array([seed % 2**64], dtype=np.uint64)))
    return np.argsort(keys).astype(np.int64, copy=False)


def _mix(keys: "np.typing.NDArray[np.uint64]") -> "np.typing.NDArray[np.uint64]":
    keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def take_rows(shard: Shard, rows: Integers) -> Shard:
    """A copy, so that a node can let go of the whole table."""
    weights, offset = (None if values is None else values[rows] for values in (shard.weights, shard.offset))
    features = shard.features.take(rows) if isinstance(shard.features, Design) else shard.features[rows]
    part = Shard(features, shard.target[rows], shard.schema, weights, offset, units=shard.units)
    if not (isinstance(features, Design) and part.schema.sparse and part.schema.indices):
        return part
    from daeron_node.problem.sparse_design import SparseDesign

    if not isinstance(features, SparseDesign):
        return part
    used = distinct(features.columns) if features.stored else np.zeros(1, dtype=np.int64)
    indices = pack_indices(unpack_indices(part.schema.indices)[used])
    return part._replace(features=take_columns(features, used), schema=part.schema._replace(indices=indices))


def take_columns(features: Floats | Design, order: Integers) -> Floats | Design:
    """The columns in another order. Only those that are all zeros may be left out."""
    if isinstance(features, np.ndarray):
        return features.take(order, axis=1)
    from daeron_node.problem.coded_design import CodedDesign

    places = np.zeros(features.shape[1], dtype=np.int64)
    places[order] = np.arange(len(order))
    if isinstance(features, CodedDesign):
        return CodedDesign(features.numbers, places[features.places], places[features.codes], len(order))
    from daeron_node.problem.sparse_design import SparseDesign

    if isinstance(features, SparseDesign):
        return SparseDesign(features.starts, places.take(features.columns), features.values, len(order))
    return features.dense(order)
