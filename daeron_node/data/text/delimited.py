"""Reads CSV and its relatives, block by block. Only here is a column's type guessed."""

import csv
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.data.budget import check_cells, most_cells
from daeron_node.data.numerals import NumberReader, Written, mostly_numbers
from daeron_node.data.selection import Selection
from daeron_node.data.settle import check_distinct_values, settle
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.data.text.body import Body
from daeron_node.data.text.layout import Layout, find_layout
from daeron_node.data.text.quick import Block, regular_block
from daeron_node.data.text.separator import row_reader
from daeron_node.data.text.source import Source
from daeron_node.errors import InputError
from daeron_node.limits import check_level_count


def read_delimited(source: Source, selection: Selection) -> Table:
    layout = find_layout(source.head(), source.line, selection)
    source.skip(layout.lines_before_data)
    body, top = Body(layout, selection), source.line
    splitter = _Splitter(source, layout, body, selection)
    columns = _Columns(selection.pick(layout.names, layout.naming_advice), selection, layout)
    places = [field.index for field in columns.fields]
    while text := source.take():
        _check_size(source, columns, source.line - top)
        last = splitter.cells_of(text[text.rfind("\n", 0, -1) + 1 :])
        block = None
        if columns.rows and not body.may_end_with(last):  # the first block settles the columns' kinds
            numeric = [field in columns.numeric for field in columns.fields]
            block = regular_block(text, source.line, layout, places, numeric, columns.reader.decimal)
        if block:
            source.line += len(block.lines)
        columns.add(block or _as_block(*body.rows(splitter.split(text)), places), source.share_read())
    return settle(body.table(*columns.finish(), "line"), columns.reader)


def _as_block(rows: list[list[str]], lines: list[int], places: list[int]) -> Block:
    cells, unread = list(zip(*rows, strict=True)), np.full((len(places), len(rows)), math.nan)
    block = Block(np.array(lines, dtype=np.int64), unread, {})
    block.text.update((at, (slice(None), cells[place])) for at, place in enumerate(places) if rows)
    return block


def _check_size(source: Source, columns: "_Columns", lines_read: int) -> None:
    """Refuses a file that is too large long before the parser would come to the limit."""
    if columns.rows:
        width = len(columns.fields) or 1
        most_lines = most_cells() // width * lines_read // columns.rows
        most_lines += most_lines // 8  # the rest may have more lines to a row
        if (lines := source.count_ahead(b"\n", lines_read, most_lines)) > most_lines:
            check_cells(lines * columns.rows // lines_read, width, ", or more,")


def _coder() -> dict[str, int]:
    """It gives each new key the next code."""
    return defaultdict(itertools.count().__next__)


class _Columns:
    """The cells so far, as numbers or codes. A column is neither until it has a value."""

    def __init__(self, fields: list[Field], selection: Selection, layout: Layout) -> None:
        self.fields, self.rows = fields, 0
        self.reader = NumberReader(selection, "line", layout.sep)
        self.numeric = {field for field in fields if field.kind == "number"}
        self._codes: dict[Field, dict[str, int]] = {field: _coder() for field in fields if field.wants_levels}
        self._values = np.empty((len(fields), 0))
        self._lines = bytearray()

    def add(self, block: Block, share_read: float) -> None:
        written = {}
        for place, (rows, cells) in block.text.items():
            if (field := self.fields[place]) not in self.numeric and field not in self._codes:
                self._guess_kind(field, dict.fromkeys(cells))
            if field in self.numeric:
                written[field] = Written(cells, block.lines[rows])
        self.reader.find_decimal(written)
        for place, (rows, cells) in block.text.items():
            if (field := self.fields[place]) in written:
                block.numbers[place, rows] = self.reader.numbers(field, written[field])
            elif field in self._codes:
                block.numbers[place, rows] = self._coded(field, cells)
        if block.repeats:
            places, equal = block.repeats
            block.numbers[places] = block.numbers[places].take(equal)
        check_cells(end := self.rows + len(block.lines), width := len(self.fields))
        if end > self._values.shape[1]:
            # Room for the whole file at once spares copies. What stays untouched takes no memory.
            room = min(int(end * max(1.1 / share_read, 1.5)), most_cells() // (width or 1))
            self._values, filled = np.empty((width, room)), self._values[:, : self.rows]
            self._values[:, : self.rows] = filled
        self._values[:, self.rows : end] = block.numbers
        self._lines += block.lines.data
        self.rows, self.reader.is_under_way = end, end > 0
        spellings = sum(len(codes) for field, codes in self._codes.items() if not field.known_levels)
        check_level_count(spellings - 2 * len(self._codes))  # less a few for missing cells

    def _guess_kind(self, field: Field, cells: Collection[str]) -> None:
        if mostly_numbers(cells, field.missing):
            self.numeric.add(field)
        elif not all(map(field.missing.anywhere, cells)):
            self._codes[field] = _coder()

    def _coded(self, field: Field, cells: Sequence[str]) -> Integers:
        codes = self._codes[field]
        found = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        check_distinct_values(field, codes)
        return found

    def finish(self) -> tuple[dict[Field, TypedColumn], Integers]:
        columns = {}
        for field, values in zip(self.fields, self._values[:, : self.rows], strict=True):
            if field in self._codes:
                codes = np.fmax(values, -1).astype(np.int32)
                columns[field] = TypedColumn.of_codes(codes, list(self._codes[field]), untyped=True)
            else:
                columns[field] = TypedColumn(values, np.isnan(values))
        return columns, np.frombuffer(self._lines, np.int64)


class _Splitter:
    """Splits lines into cells with the csv module."""

    def __init__(self, source: Source, layout: Layout, body: Body, selection: Selection) -> None:
        self._source, self._layout, self._body, self._notify = source, layout, body, selection.notify
        self._told: set[bool] = set()

    def split(self, text: str) -> Iterator[tuple[int, list[str]]]:
        source = self._source
        lines = [line + "\n" for line in text.split("\n")[:-1]]
        first, count = source.line, len(lines)
        reader = row_reader(self._continued(lines), self._layout.sep)
        while (start := reader.line_num) < count:
            try:
                row = next(reader)
                if reader.line_num == start + 1 and not (source.growing and row and "\n" in row[-1]):
                    yield first + start, row
                    continue
                rows = self._split_quoted(lines[start : reader.line_num], first + start)
            except csv.Error:
                if source.growing and source.has_ended and reader.line_num == len(lines):
                    break  # the rest of the cell is still to be written
                raise InputError(
                    f"line {first + start} has a quote that never closes, or a cell past the limit of "
                    f"{csv.field_size_limit():,} characters; it runs on to line {first + reader.line_num - 1}"
                ) from None
            yield from rows
        source.line += reader.line_num

    def cells_of(self, line: str) -> list[str]:
        """One line as one row. If its quotes don't pair up, they are plain characters."""
        sep = self._layout.sep
        try:
            return list(next(row_reader([line], sep, strict=True), []))
        except csv.Error:
            return line.split() if sep == " " else line.rstrip("\n").split(sep)

    def _continued(self, lines: list[str]) -> Iterator[str]:
        """The block's lines, then as many more as its last row needs, which are added to the list."""
        yield from lines
        for line in self._source.single_lines():
            lines.append(line)
            yield line

    def _split_quoted(self, lines: list[str], first: int) -> list[tuple[int, list[str]]]:
        """The rows in lines that quotes join into one. Raises csv.Error if the quotes are malformed.

        Two stray quotes, such as ditto marks, are valid CSV for one cell that holds all the rows between.
        """
        (joined,) = row_reader(lines, self._layout.sep, strict=True)
        rows = [(number, self.cells_of(line)) for number, line in enumerate(lines, first) if line.strip()]
        whole = [cells for _, cells in rows if self._body.is_whole_row(cells)]
        if len(whole) < 2:
            return [(first, joined)]
        stray = bool(self._layout.numeric) and len(whole) == len(rows)
        if stray not in self._told:
            self._told.add(stray)
            span = f"lines {first} and {first + len(lines) - 1}"
            self._notify(
                f"the quotes on {span} are read as plain characters, since each line between is a whole row"
                if stray
                else f"the quotes on {span} make one cell of {len(whole):,} lines that look like rows; "
                "remove the quotes if they are strays"
            )
        return rows if stray else [(first, joined)]
