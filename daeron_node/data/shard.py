"""A node's rows, and how one table is dealt out to several nodes."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Schema


class Shard(NamedTuple):
    features: Floats  # C-ordered, one column for each of feature_names(schema), and none for the intercept
    target: Floats  # for a classifier, indices into schema.labels; zeros where there is no target
    schema: Schema


def split_shard(shard: Shard, parts: int, how: str, seed: int) -> list[Shard]:
    """Parts whose sizes differ by at most one row. Each keeps the whole schema."""
    return [_take(shard, rows) for rows in _deal(len(shard.target), parts, how, seed)]


def take_part(shard: Shard, index: int, parts: int, how: str, seed: int) -> Shard:
    """`split_shard(...)[index]`, without copying the other parts."""
    dealt = _deal(len(shard.target), parts, how, seed)
    if not 0 <= index < parts:
        raise InputError(f"there is no part {index}: the {parts} parts are numbered from 0")
    return _take(shard, dealt[index])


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


def _take(shard: Shard, rows: Integers) -> Shard:
    # A copy, so that a node can let go of the whole table.
    return Shard(shard.features[rows], shard.target[rows], shard.schema)
