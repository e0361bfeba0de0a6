"""Finds the cells of a block that repeat an earlier one, so that only the others become Python strings."""

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers
from daeron_node.data.table import Mask

_LONGEST = 32  # bytes of a cell that are compared
_SLOT_BITS = 16
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses nothing


def equal_cells(data: NDArray[np.uint8], starts: Integers, lengths: Integers) -> tuple[Integers, Mask]:
    """For each cell, the flat index of one in its column with the same bytes, and whether that is its own.

    The arrays have a row for each column. A cell's length counts the line feed that ends it.
    """
    size = min(8 * -(-int(lengths.max()) // 8), _LONGEST)
    windows = np.ndarray(len(data), f"V{size}", data.tobytes() + bytes(size), strides=(1,))
    masks = (255 * np.tri(size + 1, size, -1, np.uint8)).view(np.uint64)
    words = windows[starts.reshape(-1, 1)].view(np.uint64) & masks.take(lengths.ravel(), 0, mode="clip")
    keys = [np.arange(len(starts), dtype=np.uint64).repeat(starts.shape[1]), *words.T]
    hashes = np.zeros(starts.size, np.uint64)
    for key in keys:
        hashes = (hashes + key) * _SCRAMBLE
    slots, own = (hashes >> np.uint64(64 - _SLOT_BITS)).view(np.int64), np.arange(starts.size)
    holders = np.empty(2**_SLOT_BITS, np.int64)
    holders[slots[::-1]] = own[::-1]  # backwards, so that the first cell keeps each slot
    found, is_equal = holders.take(slots), lengths.ravel() <= size
    for key in keys:
        is_equal &= key.take(found) == key
    found = np.where(is_equal, found, own)
    return found.reshape(starts.shape), (found == own).reshape(starts.shape)
