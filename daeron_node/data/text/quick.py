"""Splits a block of regular rows with array operations, and declines any block that needs a closer look."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.cells import is_number, may_name_totals
from daeron_node.data.table import Mask
from daeron_node.data.text.bulk import plain_numbers
from daeron_node.data.text.layout import Layout
from daeron_node.data.text.repeats import equal_cells

Bytes = NDArray[np.uint8]

_QUOTE, _NEWLINE, _SPACE = b'"\n '
_MOST_PADDING = 16  # a number with more spaces after it is read by itself


class Block(NamedTuple):
    """Some rows of the columns in use."""

    lines: Integers
    numbers: Floats  # a row for each column, with NaN where a cell is empty or is left as text
    text: dict[int, tuple[Integers | slice, Sequence[str]]]  # by such a row: which cells are left, and those
    # The rows that hold levels, and for each of their cells an equal one. Only those are in `text`.
    repeats: tuple[list[int], Integers] | None = None


def regular_block(
    text: str, first_line: int, layout: Layout, columns: list[int], numeric: list[bool], decimal: str
) -> Block | None:
    """Of these columns, with the plain numbers of the numeric ones read. None unless each line is a row.

    A column may be listed twice, as when a filter takes its numbers and a formula its levels.
    """
    if layout.sep == " ":
        text = "".join(" ".join(line.split()) + "\n" for line in text.split("\n")[:-1])
    if not layout.sep.isascii():
        return None
    # Once glibc has freed one allocation this large, it stops handing the scratch arrays' pages back to
    # the system after every block. Faulting them in again would nearly double the time.
    np.empty(2**23, dtype=np.uint8)
    data = np.frombuffer(bytearray(text, "utf-8"), dtype=np.uint8)
    if not (split := _ends_of_cells(data, layout.sep, '"' in text)) or split[1] < len(layout.names):
        return None
    ends, width = split
    data[ends] = _NEWLINE
    last, padding = _last_characters(data, ends)
    is_numeric = np.zeros(width, dtype=np.bool_)
    is_numeric[list(itertools.compress(columns, numeric))] = True
    is_plain = (last >= ord("0")) & (last <= ord("9")) & np.tile(is_numeric, len(ends) // width)
    is_word = (last != _NEWLINE) & ~is_plain
    grid = is_word.reshape(-1, width)
    if grid[:, layout.unused].any() or grid[:, len(layout.names) :].any():
        return None  # a value with no name, or a comment
    if (numbers := _numbers(data, ends, padding, is_plain, decimal.encode())) is None:
        return None
    block = Block(first_line + np.arange(len(grid)), numbers.reshape(-1, width).T[columns], {})
    left = grid.T[columns]
    if coded := [place for place, has_numbers in enumerate(numeric) if not has_numbers]:
        cells = np.take(columns, coded)[:, None] + np.arange(0, len(ends), width)
        equal, is_first = equal_cells(data, *_spans(ends, cells))
        block = block._replace(repeats=(coded, equal))
        block.numbers[coded], left[coded] = math.nan, is_first & (last.take(cells) != _NEWLINE)
        is_word[cells] &= is_first
    if may_name_totals(_cut_out(data, ends, is_word).tobytes().decode()):
        return None
    for place in np.flatnonzero(left.any(axis=1)).tolist():
        rows = np.flatnonzero(left[place])
        block.text[place] = rows, _unquoted(data.take(_places(ends, rows * width + columns[place])))
    return None if layout.header and _may_repeat_header(block, text, layout, columns) else block


def _may_repeat_header(block: Block, text: str, layout: Layout, columns: list[int]) -> bool:
    """A name that is no number would be among the cells that are left, which are sooner searched."""
    for place, column in enumerate(columns):
        if (name := layout.header[column] if column < len(layout.header) else "") and not is_number(name):
            return place in block.text and name in map(str.strip, block.text[place][1])
    bare = str.maketrans("", "", '" \t')
    return layout.sep.join(layout.header).translate(bare) in text.translate(bare)


def _ends_of_cells(data: Bytes, sep: str, has_quotes: bool) -> tuple[Integers, int] | None:
    """And how many are on a line. None if the lines differ in that, or have irregular quotes."""
    is_newline = data == _NEWLINE
    is_end = is_newline | (data == ord(sep))
    if has_quotes:
        quotes = np.flatnonzero(data == _QUOTE)
        opening, closing = quotes[0::2], quotes[1::2]
        # Only quotes around a whole cell, and doubled ones within it, are regular.
        neighbours = data.take(np.concatenate([opening - 1, closing + 1]))
        if len(quotes) % 2 or neighbours.tobytes().translate(None, f'{sep}"\n'.encode()):
            return None
        is_end[_ranges(opening, closing - opening)] = False
    ends = np.flatnonzero(is_end)
    width, extra = divmod(len(ends), int(np.count_nonzero(is_newline)))
    return None if extra or not is_newline[ends[width - 1 :: width]].all() else (ends, width)


def _last_characters(data: Bytes, ends: Integers) -> tuple[Bytes, Bytes]:
    """Of each cell, and how many spaces or quotes come after it. An empty cell has a line feed."""
    last, padding = data.take(ends - 1), np.zeros(len(ends), np.uint8)
    padded = np.flatnonzero((last == _SPACE) | (last == _QUOTE))
    for back in range(2, _MOST_PADDING):
        if not len(padded):
            break
        padding[padded] = back - 1
        last[padded] = found = data[ends[padded] - back]
        padded = padded[(found == _SPACE) | (found == _QUOTE)]
    return last, padding


def _numbers(data: Bytes, ends: Integers, padding: Bytes, is_plain: Mask, decimal: bytes) -> Floats | None:
    """NaN for the other cells. None if a plain one is no number after all."""
    if 8 * len(others := np.flatnonzero(~is_plain)) > len(ends):
        numerals, ends = _cut_out(data, ends, is_plain), np.cumsum(np.diff(ends, prepend=-1)[is_plain]) - 1
    else:  # a few are sooner blanked than cut out
        numerals = data.copy()
        numerals[_places(ends, others)] = _NEWLINE
        ends = ends[is_plain]
    text = numerals.tobytes()
    if any(mark in text for mark in (b".", b",") if mark != decimal):
        return None
    if padding.any():
        ends = ends - padding[is_plain]
    found = plain_numbers(text.replace(b",", b".").replace(b'"', b" "), ends)
    if found is None or not len(others):
        return found
    numbers = np.full(len(is_plain), math.nan)
    numbers[is_plain] = found
    return numbers


def _unquoted(cells: Bytes) -> list[str]:
    text = cells.tobytes()
    if b'""' not in text:
        return text.translate(None, b'"').decode().split("\n")[:-1]
    return [it[1:-1].replace('""', '"') if it[:1] == '"' else it for it in text.decode().split("\n")[:-1]]


def _cut_out(data: Bytes, ends: Integers, is_kept: Mask) -> Bytes:
    """The marked cells, with their line feeds."""
    if 4 * np.count_nonzero(is_kept) > len(ends):
        return data[np.repeat(is_kept, np.diff(ends, prepend=-1))]
    return data.take(_places(ends, np.flatnonzero(is_kept)))


def _spans(ends: Integers, cells: Integers) -> tuple[Integers, Integers]:
    """Where these cells start, and their lengths with their line feeds."""
    starts = np.where(cells > 0, ends.take(cells - 1) + 1, 0)
    return starts, ends.take(cells) + 1 - starts


def _places(ends: Integers, cells: Integers) -> Integers:
    return _ranges(*_spans(ends, cells))


def _ranges(starts: Integers, lengths: Integers) -> Integers:
    """The numbers of all these ranges, one after the other."""
    shifts: Integers = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    return np.arange(len(shifts)) + shifts
