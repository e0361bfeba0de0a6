"""Parses a block of regular rows with array operations, and declines any block that needs a closer look."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.decimals import MARGIN, Bytes, Mask, parse_decimals
from daeron_node.data.fields import Cached, Field
from daeron_node.data.layout import Layout
from daeron_node.data.table import Table
from daeron_node.errors import InputError

_QUOTE, _NEWLINE, _SPACE = b'"\n '


class _Declined(Exception):
    pass


class QuickParser:
    """Gives exactly what `Table.add_cells` would give for the same rows, or nothing.

    It holds only while the table's column kinds and decimal mark stay as they were when it was made.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._layout = table, layout
        fields = table.fields
        self._numeric = np.flatnonzero([field.kind == "number" for field in fields])
        self._numeric_columns = np.array([fields[place].index for place in self._numeric], dtype=np.int64)
        self._coders: dict[int, Callable[[bytes], float]] = {
            place: Cached(partial(self._code, field)).__getitem__
            for place, field in enumerate(fields)
            if field.kind != "number"
        }

    def parse(self, text: str, first_line: int) -> Floats | None:
        """One row for each line of the text, or None."""
        sep = self._layout.sep
        last = text[text.rfind("\n", 0, -1) + 1 :]
        if not sep.isascii() or not last.replace(sep, "").replace('"', "").strip():
            return None  # empty rows at the end of a table aren't rows
        # Once glibc has freed one allocation this large, it stops handing the scratch arrays' pages back to
        # the system after every block. Faulting them in again would nearly double the time.
        np.empty(2**23, dtype=np.uint8)
        if sep == " ":
            text = "".join(" ".join(line.split()) + "\n" for line in text.split("\n")[:-1])
        try:
            return self._parse(b"\n" * MARGIN + text.encode(), first_line)
        except (_Declined, InputError):
            return None  # a bad number may be in a comment or a repeated header

    def _parse(self, raw: bytes, first_line: int) -> Floats:
        table = self._table
        data = np.frombuffer(raw, dtype=np.uint8)
        starts, points, ends = self._split(raw, data)
        block = np.empty((len(starts), len(table.fields)))
        for place, code in self._coders.items():
            column = table.fields[place].index
            block[:, place] = list(map(code, _cells(raw, starts[:, column], ends[:, column])))
        if not len(self._numeric):
            return block
        starts, points, ends = (array.take(self._numeric_columns, axis=1) for array in (starts, points, ends))
        values, declined = parse_decimals(data, starts.ravel(), points.ravel(), ends.ravel())
        values, declined = values.reshape(starts.shape), declined.reshape(starts.shape)
        if declined.any():
            empty = starts == ends
            values[empty] = math.nan
            declined &= ~empty
            for column in np.flatnonzero(declined.any(axis=0)).tolist():
                rows = np.flatnonzero(declined[:, column])
                cells = [cell.decode() for cell in _cells(raw, starts[rows, column], ends[rows, column])]
                if not table.decimal and any("." in cell or "," in cell for cell in cells):
                    raise _Declined
                field = table.fields[self._numeric[column]]
                values[rows, column] = table.numbers(field, cells, (rows + first_line).tolist())
        if not self._coders:
            return values
        block[:, self._numeric] = values
        return block

    def _split(self, raw: bytes, data: Bytes) -> tuple[Integers, Integers, Integers]:
        """Where each cell starts, has its decimal mark and ends, without its quotes: rows by columns."""
        sep, decimal = ord(self._layout.sep), ord(self._table.decimal or "\0")
        quoted = b'"' in raw
        is_mark = (data == sep) | (data == _NEWLINE) | (data == decimal)
        if quoted:
            is_mark |= data == _QUOTE
        marks = np.flatnonzero(is_mark)[MARGIN - 1 :]
        kinds = data.take(marks)
        is_newline = kinds == _NEWLINE
        is_border = is_newline | (kinds == sep)
        if quoted:
            is_quote = kinds == _QUOTE
            _check_quotes(data, marks[is_quote], sep)
            inside = np.logical_xor.accumulate(is_quote)
            if (inside & is_newline).any():
                raise _Declined
            is_border &= ~inside
        borders = np.flatnonzero(is_border)
        width = self._width(is_newline.take(borders[1:]))
        edges = marks.take(borders)
        starts, ends = edges[:-1] + 1, edges[1:]
        last_marks = borders[1:] - 1
        if quoted:
            wrapped = np.flatnonzero(is_quote.take(last_marks))
            starts[wrapped] += 1
            ends[wrapped] -= 1
            last_marks[wrapped] -= 1
        is_point = (kinds == decimal) & ~is_border
        points = np.where(is_point.take(last_marks), marks.take(last_marks), ends)
        if b" " in raw:
            _trim(data, starts, ends)
        starts, points, ends = (array.reshape(-1, width) for array in (starts, points, ends))
        nameless = [*self._layout.unused, *range(len(self._layout.names), width)]
        if nameless and (starts[:, nameless] != ends[:, nameless]).any():
            raise _Declined
        if width == 1 and (starts == ends).any():
            raise _Declined
        return starts, points, ends

    def _width(self, ends_line: Mask) -> int:
        rows = int(np.count_nonzero(ends_line))
        width, extra = divmod(len(ends_line), rows)
        if extra or width < len(self._layout.names) or not ends_line[width - 1 :: width].all():
            raise _Declined
        return width

    def _code(self, field: Field, raw: bytes) -> float:
        cell = raw.decode()
        if field.coded:
            return field.code(cell.replace('""', '"'), self._table.missing)
        if not self._table.missing.anywhere(cell):
            raise _Declined  # the column's first value, which decides its kind
        return math.nan


def _check_quotes(data: Bytes, quotes: Integers, sep: int) -> None:
    """Only quotes around a whole cell, and doubled ones within it, are regular."""
    if len(quotes) % 2:
        raise _Declined
    neighbours = data.take(np.concatenate([quotes[0::2] - 1, quotes[1::2] + 1]))
    if not ((neighbours == sep) | (neighbours == _NEWLINE) | (neighbours == _QUOTE)).all():
        raise _Declined


def _trim(data: Bytes, starts: Integers, ends: Integers) -> None:
    # Wider padding than this is left to the slower parser of single cells.
    for edges, offset, step in ((starts, 0, 1), (ends, -1, -1)):
        for _ in range(16):
            padded = (data.take(edges + offset) == _SPACE) & (starts < ends)
            if not padded.any():
                break
            edges += step * padded


def _cells(raw: bytes, starts: Integers, ends: Integers) -> list[bytes]:
    return [raw[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
