"""Splits a block of regular rows with array operations, and declines any block that needs a closer look."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.layout import Layout
from daeron_node.data.numerals import plain_numbers
from daeron_node.data.table import Mask

Bytes = NDArray[np.uint8]

_QUOTE, _NEWLINE = b'"\n'
_DIGIT, _SIGN, _OTHER = 1, 2, 4  # bits for what a cell holds besides padding and quotes


def split_block(text: str, layout: Layout, decimal: str) -> "Block | None":
    """One row for each line of the text, or None."""
    sep = layout.sep
    may_repeat_header = layout.header and not layout.numeric
    if not sep.isascii() or (may_repeat_header and sep.join(layout.header) in text.replace('"', "")):
        return None
    # Once glibc has freed one allocation this large, it stops handing the scratch arrays' pages back to
    # the system after every block. Faulting them in again would nearly double the time.
    np.empty(2**23, dtype=np.uint8)
    if sep == " ":
        text = "".join(" ".join(line.split()) + "\n" for line in text.split("\n")[:-1])
    data = np.frombuffer(bytearray(text, "utf-8"), dtype=np.uint8)
    is_newline = data == _NEWLINE
    ends = np.flatnonzero(is_newline | (data == ord(sep)))
    if '"' in text:
        quotes = np.flatnonzero(data == _QUOTE)
        # Only quotes around a whole cell, and doubled ones within it, are regular.
        neighbours = data[np.concatenate([quotes[0::2] - 1, quotes[1::2] + 1])]
        if len(quotes) % 2 or not np.isin(neighbours, (ord(sep), _NEWLINE, _QUOTE)).all():
            return None
        ends_before = np.searchsorted(ends, quotes)
        if (ends_before[0::2] != ends_before[1::2]).any():
            ends = ends[np.bincount(ends_before, minlength=len(ends)).cumsum() % 2 == 0]
    rows = int(np.count_nonzero(is_newline))
    width, extra = divmod(len(ends), rows)
    if extra or width < len(layout.names) or not is_newline[ends[width - 1 :: width]].all():
        return None
    data[ends] = _NEWLINE
    block = Block(data, ends, width, decimal)
    nameless = [*layout.unused, *range(len(layout.names), width)]
    return None if block.content[:, nameless].any() else block


class Block:
    """Cells that each end in a line feed, row after row."""

    def __init__(self, data: Bytes, ends: Integers, width: int, decimal: str) -> None:
        self.rows = len(ends) // width
        self._data = data
        self._to_numerals, classes = _translations(decimal)
        starts = np.concatenate([[0], ends[:-1] + 1])
        self._starts = starts.reshape(-1, width)
        self._lengths = (ends + 1 - starts).reshape(-1, width)
        kinds = np.frombuffer(data.tobytes().translate(classes), np.uint8)
        self.content = np.bitwise_or.reduceat(kinds, starts).reshape(-1, width)

    def numbers(self, columns: list[int]) -> tuple[Floats, Mask] | None:
        """A row for each of these columns: its plain numbers, and which cells hold something else."""
        is_plain = np.zeros(self.content.shape, dtype=np.bool_)
        is_plain[:, columns] = True
        is_plain &= (self.content & ~np.uint8(_SIGN)) == _DIGIT
        data = (
            self._data if is_plain.all() else self._data[np.repeat(is_plain.ravel(), self._lengths.ravel())]
        )
        numbers = plain_numbers(data.tobytes().translate(self._to_numerals))
        if numbers is None:
            return None
        values = np.full(is_plain.shape, math.nan)
        values[is_plain] = numbers
        return values.T[columns], (~is_plain & (self.content > 0)).T[columns]

    def cells(self, column: int, rows: Integers | slice = slice(None)) -> list[str]:
        starts, lengths = self._starts[rows, column], self._lengths[rows, column]
        ends = np.cumsum(lengths)
        text = (
            self._data[np.arange(ends[-1]) + np.repeat(starts + lengths - ends, lengths)].tobytes().decode()
        )
        cells: list[str] = text.split("\n")[:-1]
        if '"' not in text:
            return cells
        bare = {cell: cell[1:-1].replace('""', '"') if cell[:1] == '"' else cell for cell in set(cells)}
        return list(map(bare.__getitem__, cells))


@functools.cache
def _translations(decimal: str) -> tuple[bytes, bytes]:
    """For `bytes.translate`: into what `plain_numbers` takes, and into each character's class."""
    classes = dict.fromkeys(' "\n', 0) | dict.fromkeys("0123456789", _DIGIT)
    classes |= dict.fromkeys("+-eE" + decimal, _SIGN)
    return bytes.maketrans(b'",\n', b" .,"), bytes(classes.get(chr(code), _OTHER) for code in range(256))
