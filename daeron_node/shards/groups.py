"""Strata and clusters: which rows belong together, and so must stay on one node."""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers
from daeron_node.data.table import Field, Mask, Table, TypedColumn
from daeron_node.errors import InputError
from daeron_node.protocol.names import level_key, quoted

Hashes = NDArray[np.uint64]
_EXACT = 2**53


def mixed(keys: Hashes) -> Hashes:
    """SplitMix64. Unlike numpy.random, it costs no import and is the same in every NumPy version."""
    keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def group_codes(table: Table, role: str, rows: Mask) -> Integers | None:
    """For each row, a hash of its values in the columns of this role. It is the same in every file."""
    codes = None
    for field, column in table.with_role(role).items():
        own = _hashes(table, field, column)[rows]
        codes = mixed(own if codes is None else codes + own)
    return None if codes is None else codes.view(np.int64)


def _hashes(table: Table, field: Field, column: TypedColumn) -> Hashes:
    if column.levels is not None:
        digests = (
            blake2b(level_key(level).encode(errors="replace"), digest_size=8).digest()
            for level in column.levels
        )
        return np.asarray(np.frombuffer(b"".join(digests), "<u8")[column.values])
    if (is_rounded := np.abs(column.values) >= _EXACT).any():
        raise InputError(
            f"{table.at(int(is_rounded.argmax()), field)}: a number this long loses its last digits; "
            f"pass --text {quoted(field.name)}"
        )
    return np.asarray(column.values + 0.0).view(np.uint64)  # adding 0 makes one number of -0 and 0


def joined(first: Integers, second: Integers) -> Integers:
    """The smallest groups that split no group of either."""
    first, second = (np.unique(codes, return_inverse=True)[1] for codes in (first, second))
    parents = list(range(first.max() + 1))

    def root(group: int) -> int:
        while parents[group] != group:
            parents[group] = parents[parents[group]]
            group = parents[group]
        return group

    partners = np.zeros(second.max() + 1, dtype=np.int64)
    partners[second] = first
    for one, other in set(zip(first.tolist(), partners[second].tolist(), strict=True)):
        parents[root(one)] = root(other)
    return np.array(list(map(root, range(len(parents)))))[first]
