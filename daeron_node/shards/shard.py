"""A node's rows, and how one table is dealt out to several nodes."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.errors import InputError
from daeron_node.model.design import Design
from daeron_node.protocol.indices import distinct, pack_indices, unpack_indices
from daeron_node.protocol.schema import Schema
from daeron_node.shards.groups import joined, mixed

ROW_VALUES = ("target", "weights", "offset", "time", "entry", "strata", "cluster")  # of a shard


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
    time: Floats | None = None  # at which the target's status holds
    entry: Floats | None = None  # into the risk set
    strata: Integers | None = None
    cluster: Integers | None = None


def split_shard(shard: Shard, parts: int, how: str, seed: int) -> list[Shard]:
    """Parts whose sizes differ by at most one row. Each lists only the sparse columns that it has.

    Clusters, and the rows that share risk sets, are dealt out whole, so there may be fewer parts.
    """
    dealt = _deal_whole(shard, parts, how, seed)
    return [_part(shard, dealt, index) for index in range(len(dealt))]


def take_part(shard: Shard, index: int, parts: int, how: str, seed: int) -> Shard:
    """`split_shard(...)[index]`, without copying the other parts."""
    dealt = _deal_whole(shard, parts, how, seed)
    if not 0 <= index < parts:
        raise InputError(f"there is no part {index}: the {parts} parts are numbered from 0")
    if len(dealt) < parts:
        raise InputError(f"{why_fewer_parts(shard, len(dealt))}; lower the number of parts in --shard")
    return _part(shard, dealt, index)


def _part(shard: Shard, dealt: list[Integers], index: int) -> Shard:
    """The dropped rows are dealt out too, so that the parts' counts add up to the table's."""
    dropped = len(range(index, shard.dropped_rows, len(dealt)))
    return take_rows(shard, dealt[index])._replace(dropped_rows=dropped, part=(index, len(dealt)))


def why_fewer_parts(shard: Shard, parts: int) -> str:
    kept = ["the rows of a risk set"] * (shard.time is not None) + ["a cluster"] * (shard.cluster is not None)
    return f"{' and '.join(kept)} must stay on one node, so the table fills only {parts:,} of them"


def _inseparable(shard: Shard) -> Integers | None:
    """A code for each row, if some rows must stay together."""
    if shard.time is None:
        return shard.cluster
    if shard.strata is None:
        return np.zeros(len(shard.target), dtype=np.int64)
    return shard.strata if shard.cluster is None else joined(shard.strata, shard.cluster)


def _deal_whole(shard: Shard, parts: int, how: str, seed: int) -> list[Integers]:
    codes = _inseparable(shard)
    if codes is None:
        return _deal(len(shard.target), parts, how, seed)
    _, first_rows, groups = np.unique(codes, return_index=True, return_inverse=True)
    in_file_order = np.argsort(first_rows)
    dealt = _deal(len(first_rows), min(parts, len(first_rows)), how, seed)
    owners = np.zeros(len(first_rows), dtype=np.int64)
    for index, part in enumerate(dealt):
        owners[in_file_order[part]] = index
    by_row = owners[groups]
    return np.split(np.argsort(by_row, kind="stable"), np.cumsum(np.bincount(by_row))[:-1])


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
    """Sorted by a hash, so that separate processes always deal alike."""
    keys = mixed(np.arange(rows, dtype=np.uint64) + mixed(np.array([seed % 2**64], dtype=np.uint64)))
    return np.argsort(keys).astype(np.int64, copy=False)


def take_rows(shard: Shard, rows: Integers) -> Shard:
    """A copy, so that a node can let go of the whole table."""
    taken = {name: values[rows] for name in ROW_VALUES if (values := getattr(shard, name)) is not None}
    features = shard.features.take(rows) if isinstance(shard.features, Design) else shard.features[rows]
    part = Shard(features, schema=shard.schema, units=shard.units, **taken)
    if not (isinstance(features, Design) and part.schema.sparse and part.schema.indices):
        return part
    from daeron_node.model.sparse_design import SparseDesign

    if not isinstance(features, SparseDesign):
        return part
    used = distinct(features.columns) if features.stored else np.zeros(1, dtype=np.int64)
    indices = pack_indices(unpack_indices(part.schema.indices)[used])
    return part._replace(features=take_columns(features, used), schema=part.schema._replace(indices=indices))


def take_columns(features: Floats | Design, order: Integers) -> Floats | Design:
    """The columns in another order. Only those that are all zeros may be left out."""
    if isinstance(features, np.ndarray):
        return features.take(order, axis=1)
    from daeron_node.model.coded_design import CodedDesign

    places = np.zeros(features.shape[1], dtype=np.int64)
    places[order] = np.arange(len(order))
    if isinstance(features, CodedDesign):
        return CodedDesign(features.numbers, places[features.places], places[features.codes], len(order))
    from daeron_node.model.sparse_design import SparseDesign

    if isinstance(features, SparseDesign):
        return SparseDesign(features.starts, places.take(features.columns), features.values, len(order))
    return features.dense(order)
