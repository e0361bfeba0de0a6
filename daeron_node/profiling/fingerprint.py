"""A hash by which two nodes are known to hold the same rows, in whatever order of rows and columns."""

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.design import Design, as_design
from daeron_node.protocol.interactions import names_of
from daeron_node.protocol.names import level_key, name_key
from daeron_node.protocol.schema import Schema, column_numbers
from daeron_node.shards.groups import Hashes, mixed
from daeron_node.shards.shard import Shard

FEWEST_ROWS = 20  # fewer may be the same at two sites by chance
_BLOCK_CELLS = 2**15


def fingerprint(shard: Shard) -> int:
    """0 for a shard of too few rows."""
    rows = len(shard.target)
    if rows < FEWEST_ROWS:
        return 0
    hashes = _feature_hashes(as_design(shard.features), _feature_keys(shard.schema))
    if shard.schema.labels:
        hashes += _text_keys(map(level_key, shard.schema.labels))[shard.target.astype(np.int64)]
    else:
        hashes += _bits(shard.target) * _text_keys(["the target"])
    terms = {
        "the weights": shard.weights,
        "the offset": shard.offset,
        "the time": shard.time,
        "the entry": shard.entry,
    }
    for role, values in terms.items():
        if values is not None:
            hashes += _bits(values) * _text_keys([role])
    if not _has_many_kinds(hashes):
        # Two sites may well have the same two-by-two table, so such rows must also stand in the same order.
        hashes += mixed(np.arange(rows, dtype=np.uint64))
    # Two parts of one file both count, even if the file repeats itself.
    total = mixed(hashes).sum(keepdims=True) + _text_keys([str(shard.part)])
    return int(total[0] >> np.uint64(3)) + 1


def _has_many_kinds(hashes: Hashes) -> bool:
    return any(len(set(some.tolist())) >= FEWEST_ROWS for some in (hashes[:1000], hashes))


def _feature_keys(schema: Schema) -> Hashes:
    if (numbers := column_numbers(schema)) is not None:
        return mixed(numbers.astype(np.uint64)) | np.uint64(1)
    names = [f"{name_key(name)}={level_key(it)}" for name, levels in schema.columns for it in levels or [""]]
    return _text_keys([*names, *(name for each in schema.interactions for name in names_of(each))])


def _text_keys(texts: Iterable[str]) -> Hashes:
    """Odd, so that multiplying by one loses no bit."""
    digests = (blake2b(text.encode(errors="replace"), digest_size=8).digest() for text in texts)
    keys: Hashes = np.frombuffer(b"".join(digests), "<u8")
    return keys | np.uint64(1)


def _feature_hashes(design: Design, keys: Hashes) -> Hashes:
    """For each row, a sum over its cells. Integers add up alike in any order, as floats would not."""
    if isinstance(design, CodedDesign):
        hashes = _dense_hashes(design.numbers, keys[design.places])
        level_hashes = keys * _bits(np.ones(1))
        for codes in design.codes:
            hashes += level_hashes[codes]
        return hashes
    if design.stored == design.shape[0] * design.shape[1]:
        return _dense_hashes(design.dense(), keys)
    from daeron_node.model.sparse_design import SparseDesign

    assert isinstance(design, SparseDesign)
    hashes = np.empty(len(design), dtype=np.uint64)
    stride = _BLOCK_CELLS * len(design) // (design.stored + 1) + 1
    for start in range(0, len(design), stride):
        starts = design.starts[start : start + stride + 1]
        cells = slice(starts[0], starts[-1])
        running = np.zeros(starts[-1] - starts[0] + 1, dtype=np.uint64)
        np.cumsum(_bits(design.values[cells]) * keys[design.columns[cells]], out=running[1:])
        hashes[start : start + stride] = np.diff(running[starts - starts[0]])
    return hashes


def _dense_hashes(values: Floats, keys: Hashes) -> Hashes:
    hashes = np.empty(len(values), dtype=np.uint64)
    stride = _BLOCK_CELLS // (len(keys) + 1) + 1
    for start in range(0, len(values), stride):
        hashes[start : start + stride] = _bits(values[start : start + stride]) @ keys
    return hashes


def _bits(values: Floats) -> Hashes:
    """Zero stays zero, so that a sparse row and its dense form agree."""
    bits = (values + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0
    bits ^= bits >> np.uint64(32)  # a product would push the sign and the exponent out
    return bits
