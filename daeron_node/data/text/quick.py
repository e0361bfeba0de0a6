"""Splits a block of regular rows with array operations, and declines any block that needs a closer look."""

import math

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.table import Mask
from daeron_node.data.text.bulk import plain_numbers
from daeron_node.data.text.layout import Layout

Bytes = NDArray[np.uint8]

_QUOTE, _NEWLINE, _SPACE = b'"\n '
_MOST_PADDING = 16  # a number with more spaces after it is read by itself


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
        if len(quotes) % 2 or neighbours.tobytes().translate(None, f'{sep}"\n'.encode()):
            return None
        opened, closed = np.searchsorted(ends, quotes).reshape(-1, 2).T
        if (opened != closed).any():
            ends = np.delete(ends, _ranges(opened, closed - opened))
    rows = int(np.count_nonzero(is_newline))
    width, extra = divmod(len(ends), rows)
    if extra or width < len(layout.names) or not is_newline[ends[width - 1 :: width]].all():
        return None
    data[ends] = _NEWLINE
    block = Block(data, ends, width, decimal)
    nameless = [*layout.unused, *range(len(layout.names), width)]
    return None if block.is_filled[:, nameless].any() else block


class Block:
    """Cells that each end in a line feed, row after row."""

    def __init__(self, data: Bytes, ends: Integers, width: int, decimal: str) -> None:
        self.rows = len(ends) // width
        self._data, self._decimal = data, decimal.encode()
        lengths = np.diff(ends, prepend=-1)
        self._ends, self._lengths = ends.reshape(-1, width), lengths.reshape(-1, width)
        last = data.take(ends - 1)  # of each cell, before any padding or quote; a line feed if it is empty
        padded = np.flatnonzero((last == _SPACE) | (last == _QUOTE))
        for back in range(2, _MOST_PADDING):
            if not len(padded):
                break
            last[padded] = found = data[ends[padded] - back]
            padded = padded[(found == _SPACE) | (found == _QUOTE)]
        self.is_filled = (last != _NEWLINE).reshape(-1, width)
        self._ends_in_digit = ((last >= ord("0")) & (last <= ord("9"))).reshape(-1, width)

    def numbers(self, columns: list[int]) -> tuple[Floats, Mask] | None:
        """A row for each of these columns: its plain numbers, and which cells hold something else."""
        is_wanted = np.zeros(self._ends.shape[1], dtype=np.bool_)
        is_wanted[columns] = True
        is_plain = self._ends_in_digit & is_wanted
        text, ends = self._only(is_plain.ravel())
        if any(mark in text for mark in (b".", b",") if mark != self._decimal):
            return None
        numbers = plain_numbers(text.replace(b",", b".").replace(b'"', b" "), ends)
        if numbers is None:
            return None
        if len(numbers) < is_plain.size:
            found, numbers = numbers, np.full(is_plain.size, math.nan)
            numbers[is_plain.ravel()] = found
        return numbers.reshape(is_plain.shape).T[columns], (self.is_filled & ~is_plain).T[columns]

    def _only(self, kept: Mask) -> tuple[bytes, Integers]:
        """The text of some cells, and where each ends in it."""
        ends, lengths, others = self._ends.ravel(), self._lengths.ravel(), np.flatnonzero(~kept)
        if 4 * len(others) > len(kept):
            return self._data[np.repeat(kept, lengths)].tobytes(), np.cumsum(lengths[kept]) - 1
        data = self._data.copy()  # a few are sooner blanked than cut out
        data[_ranges(ends[others] + 1 - lengths[others], lengths[others])] = _NEWLINE
        return data.tobytes(), ends[kept]

    def cells(self, column: int, rows: Integers | slice = slice(None)) -> list[str]:
        lengths = self._lengths[rows, column]
        text = self._data.take(_ranges(self._ends[rows, column] + 1 - lengths, lengths)).tobytes().decode()
        if '""' not in text:
            return text.replace('"', "").split("\n")[:-1]
        cells = text.split("\n")[:-1]
        bare = {cell: cell[1:-1].replace('""', '"') if cell[:1] == '"' else cell for cell in set(cells)}
        return list(map(bare.__getitem__, cells))


def _ranges(starts: Integers, lengths: Integers) -> Integers:
    """The numbers of all these ranges, one after the other."""
    shifts: Integers = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    return np.arange(len(shifts)) + shifts
