"""Reads CSV and its relatives, block by block."""

import csv
import math
import re
from collections.abc import Iterator

import numpy as np

from daeron_node.data.budget import check_cells
from daeron_node.data.layout import COMMENT_MARKS, Layout, find_layout, row_reader
from daeron_node.data.selection import Selection
from daeron_node.data.source import Source
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import quoted

_TOTALS = r"(?i)\W*(grand )?(totals?|totale|totaal|sum|summe|gesamt)\b"


def read_delimited(source: Source, selection: Selection) -> Table:
    layout = find_layout(source.head(), source.line, selection)
    source.skip(layout.lines_before_data)
    has_names = layout.header or selection.options.names
    fields = selection.pick(layout.names, "" if has_names else "; name them in order with --names")
    table = Table(fields, selection, sep=layout.sep)
    careful, quick = _CarefulParser(source, table, layout), None
    last_text = source.take()
    careful.parse(last_text)  # the first block settles the kinds of the columns
    last_text = last_text.rstrip(f'{layout.sep}" \n')
    while text := source.take():
        from daeron_node.data.quick import QuickParser  # small files never need it

        quick = quick or QuickParser(table, layout)
        block = quick.parse(text, source.line)
        if block is None:
            careful.parse(text)
            quick = None
        else:
            careful.add_empty_rows()
            table.add_block(block, range(source.line, source.line + len(block)))
            source.line += len(block)
        last_text = text.rstrip(f'{layout.sep}" \n') or last_text
    if selection.model is None and re.match(_TOTALS, last_text[last_text.rfind("\n") + 1 :]):
        _drop_totals(table)
    return table


class _CarefulParser:
    """Splits rows with the csv module, and names the line of any that doesn't fit."""

    def __init__(self, source: Source, table: Table, layout: Layout) -> None:
        self._source, self._table, self._layout = source, table, layout
        self._empty_rows = 0  # held back, since those below the table aren't rows

    def parse(self, text: str) -> None:
        lines = [line + "\n" for line in text.split("\n")[:-1]]
        first, count, width = self._source.line, len(lines), len(self._layout.names)
        header, unused = self._layout.header, self._layout.unused
        reader = row_reader(self._continued(lines), self._layout.sep)
        rows: list[list[str]] = []
        numbers: list[int] = []
        while (start := reader.line_num) < count:
            try:
                row = next(reader)
                if reader.line_num > start + 1:
                    # Lenient parsing would let a stray quote swallow the rows below it.
                    list(row_reader(lines[start : reader.line_num], self._layout.sep, strict=True))
            except csv.Error:
                raise InputError(
                    f"line {first + start} has a quote that never closes, "
                    f"or a cell past the limit of {csv.field_size_limit():,} characters"
                ) from None
            if not "".join(row).strip():
                self._empty_rows += len(row) > 1 or width == 1
                continue
            if len(row) != width or unused:
                if len(row) != width and row[0].startswith(COMMENT_MARKS):
                    continue
                row = self._fitted(row, first + start)
            if header and row[0].strip() == header[0] and [cell.strip() for cell in row] == header:
                continue  # files joined end to end
            if self._empty_rows:
                check_cells(self._empty_rows, width)
                rows += [[""] * width] * self._empty_rows
                numbers += [first + start] * self._empty_rows
                self._empty_rows = 0
            rows.append(row)
            numbers.append(first + start)
        self._add(rows, numbers)
        self._source.line += reader.line_num

    def add_empty_rows(self) -> None:
        count, self._empty_rows = self._empty_rows, 0
        if count:
            self._table.add_block(np.broadcast_to(math.nan, (count, len(self._table.fields))), range(count))

    def _continued(self, lines: list[str]) -> Iterator[str]:
        """The block's lines, then as many more as its last row needs, which are added to the list."""
        yield from lines
        for line in self._source.single_lines():
            lines.append(line)
            yield line

    def _add(self, rows: list[list[str]], numbers: list[int]) -> None:
        if rows:
            columns = list(zip(*rows, strict=True))
            self._table.add_cells([columns[field.index] for field in self._table.fields], numbers)

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width, unused = len(self._layout.names), self._layout.unused
        if "".join(row[width:]).strip() or not set(range(len(row), width)).issubset(unused):
            cause = (
                "a value may hold the separator without quotes" if len(row) > width else "it may be cut short"
            )
            raise InputError(
                f"line {line} ({quoted(self._layout.sep.join(row))}) has {len(row):,} cells, "
                f"but the table has {width - len(unused):,} columns: {cause}; "
                "correct the line, or name the separator with --sep"
            )
        row = row[:width] + [""] * (width - len(row))
        for place in unused:
            if row[place].strip():
                raise InputError(
                    f"line {line} has {quoted(row[place])} in column {place + 1}, which has no name; "
                    "correct the line, or name every column with --names"
                )
        return row


def _drop_totals(table: Table) -> None:
    """Drop a last row that is called a total, if it does hold the sum of a column."""
    if table.rows < 3:
        return
    last = table.blocks[-1][-1]
    above = sum(np.nansum(block, axis=0) for block in table.blocks) - last
    numeric = np.array([field.kind == "number" for field in table.fields])
    if (numeric & (last != 0) & np.isclose(last, above, rtol=1e-3, atol=0)).any():
        table.blocks[-1] = table.blocks[-1][:-1]
        table.rows -= 1
        table.notify("left out the last row, which holds totals")
