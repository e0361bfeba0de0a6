"""Parses a block of plain rows with NumPy's C reader, and declines any block that needs a closer look."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.fields import Cached, Field
from daeron_node.data.layout import Layout
from daeron_node.data.table import Table

_GAP = "+nAn"  # stands in for a missing cell: NumPy reads it as NaN, and no one writes it


class QuickParser:
    """Gives exactly what `Table.add_cells` would give for the same rows, or nothing.

    It holds only while the table's column kinds and decimal mark stay as they were when it was made.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._layout = table, layout
        self._places = np.array([field.index for field in table.fields], dtype=np.int64)
        # Unread columns get a cheap converter rather than `usecols`, which would let ragged rows pass.
        self._converters: dict[int, Callable[[str], float]] = dict.fromkeys(range(len(layout.names)), len)
        for place in self._layout.unused:
            self._converters[place] = {"": 0.0, " ": 0.0, _GAP: 0.0}.__getitem__
        for field in self._table.fields:
            if field.kind == "number":
                del self._converters[field.index]
            else:
                self._converters[field.index] = Cached(partial(self._code, field)).__getitem__

    def parse(self, text: str) -> Floats | None:
        """One row for each line of the text, or None."""
        sep, width = self._layout.sep, len(self._layout.names)
        last = text[text.rfind("\n", 0, -1) + 1 :]
        if last.count('"') % 2 or not last.replace(sep, "").replace('"', "").strip():
            return None  # a quoted cell may go on in the next block, or the table may end in empty rows
        if self._table.decimal == "," == sep:
            return None
        lines = self._lines(text)
        try:
            block = np.loadtxt(
                lines,
                delimiter=None if sep == " " else sep,
                comments=None,
                quotechar='"',
                converters=self._converters or None,
                ndmin=2,
                encoding=None,
            )
        except (ValueError, TypeError):
            return None
        return np.take(block, self._places, axis=1) if block.shape == (len(lines), width) else None

    def _lines(self, text: str) -> list[str]:
        table, sep = self._table, self._layout.sep
        text = self._disguise(text)
        gaps = [self._disguise(gap) for gap in table.gap_spellings if table.missing.anywhere(gap)]
        if self._layout.sep == " ":
            gaps = []
        for gap in gaps:
            old, new = sep + gap + sep, sep + _GAP + sep
            # Neighbouring gaps share a separator, so one pass fills only every second one.
            text = text.replace(old, new).replace(old, new)
        lines = text.split("\n")[:-1]
        for gap in gaps:
            first, last, size = gap + sep, sep + gap, len(gap)
            lines = [_GAP + line[size:] if line.startswith(first) else line for line in lines]
            lines = [line[: len(line) - size] + _GAP if line.endswith(last) else line for line in lines]
        if lines[0].endswith(sep) and lines[0].count(sep) == len(self._layout.names):
            lines = [line.removesuffix(sep) for line in lines]  # a separator after the last cell
        return lines

    def _disguise(self, text: str) -> str:
        """Spell decimals as NumPy wants, and make points unreadable unless they are the decimal mark."""
        if self._table.decimal == ".":
            return text
        text = text.replace(".", "\0")  # the source hands out no NUL
        return text.replace(",", ".") if self._table.decimal else text

    def _code(self, field: Field, cell: str) -> float:
        if cell == _GAP:
            return math.nan
        if _GAP in cell or cell.lstrip().startswith('"'):
            raise ValueError("a gap was filled inside quotes, or a quote follows padding")
        if self._table.decimal != ".":
            cell = cell.replace(".", ",").replace("\0", ".")
        if field.coded:
            return field.code(cell, self._table.missing)
        if not self._table.missing.anywhere(cell):
            raise ValueError("the column's first value, which decides its kind")
        return math.nan
