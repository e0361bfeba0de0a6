"""Reads CSV and its relatives, block by block. Only here is a column's type guessed."""

import csv
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_cells, most_cells
from daeron_node.data.not_data import may_name_totals
from daeron_node.data.numerals import NumberReader, Written, mostly_numbers
from daeron_node.data.selection import Selection
from daeron_node.data.settle import check_distinct_values, settle
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.data.text.body import Body
from daeron_node.data.text.layout import Layout, find_layout, row_reader
from daeron_node.data.text.quick import Block, split_block
from daeron_node.data.text.source import Source
from daeron_node.errors import InputError
from daeron_node.limits import check_level_count


def read_delimited(source: Source, selection: Selection) -> Table:
    layout = find_layout(source.head(), source.line, selection)
    source.skip(layout.lines_before_data)
    body, top = Body(layout, selection), source.line
    splitter = _Splitter(source, layout, body, selection)
    columns = _Columns(selection.pick(layout.names, layout.naming_advice), selection, layout)
    while text := source.take():
        _check_size(source, columns, source.line - top)
        last = splitter.cells_of(text[text.rfind("\n", 0, -1) + 1 :])
        may_be_last = not "".join(last).strip() or body.may_be_note(last) or body.is_holding_back
        # The first block settles the columns' kinds.
        is_regular = columns.rows and not (may_be_last or may_name_totals(text))
        block = split_block(text, layout, columns.reader.decimal) if is_regular else None
        if block and columns.add_block(block, source.line):
            source.line += block.rows
        else:
            columns.add_rows(*body.rows(splitter.split(text)))
    return settle(body.table(*columns.finish(), "line"), columns.reader)


def _check_size(source: Source, columns: "_Columns", lines_read: int) -> None:
    """Refuses a file that is too large long before the parser would come to the limit."""
    if columns.rows:
        width = len(columns.fields) or 1
        most_lines = most_cells() // width * lines_read // columns.rows
        most_lines += most_lines // 8  # the rest may have more lines to a row
        if (lines := source.count_ahead(b"\n", lines_read, most_lines)) > most_lines:
            check_cells(lines * columns.rows // lines_read, width, ", or more,")


class _Columns:
    """The cells so far, as numbers or codes."""

    def __init__(self, fields: list[Field], selection: Selection, layout: Layout) -> None:
        self.fields, self.rows = fields, 0
        self.reader = NumberReader(selection, "line", layout.sep)
        self._numeric = {field for field in fields if field.kind == "number"}
        self._codes: dict[Field, dict[str, int]] = {field: {} for field in fields if field.wants_levels}
        # These grow in place, where joining blocks at the end would need the memory twice.
        self._values = [bytearray() for _ in fields]
        self._lines = bytearray()

    def add_rows(self, rows: list[list[str]], lines: list[int]) -> None:
        if not rows:
            return
        columns = list(zip(*rows, strict=True))
        for field in self.fields:
            if field not in self._numeric and field not in self._codes:
                self._guess_kind(field, dict.fromkeys(columns[field.index]))
        written = {it: Written(columns[it.index], lines) for it in self.fields if it in self._numeric}
        self.reader.find_decimal(written)
        values = np.full((len(self.fields), len(rows)), math.nan)
        for place, field in enumerate(self.fields):
            if field in written:
                values[place] = self.reader.numbers(field, written[field])
            elif field in self._codes:
                values[place] = self._coded(field, columns[field.index])
        self._add(values, np.array(lines))

    def _guess_kind(self, field: Field, cells: Collection[str]) -> None:
        if mostly_numbers(cells, field.missing):
            self._numeric.add(field)
        elif not all(map(field.missing.anywhere, cells)):
            self._codes[field] = {}

    def add_block(self, block: Block, first_line: int) -> bool:
        """Adds just what `add_rows` would, or else nothing."""
        numeric = [place for place, field in enumerate(self.fields) if field in self._numeric]
        if not (parsed := block.numbers([self.fields[place].index for place in numeric])):
            return False
        lines = np.arange(first_line, first_line + block.rows)
        values = np.empty((len(self.fields), block.rows))
        values[numeric], unread = parsed
        for at in np.flatnonzero(unread.any(axis=1)).tolist():
            field, rows = self.fields[numeric[at]], np.flatnonzero(unread[at])
            cells = block.cells(field.index, rows)
            if not self.reader.decimal and any("." in cell or "," in cell for cell in cells):
                return False
            try:
                values[numeric[at], rows] = self.reader.numbers(field, Written(cells, lines[rows].tolist()))
            except InputError:
                return False  # it may be in a comment or a repeated header
        for place, field in enumerate(self.fields):
            if field in self._codes:
                values[place] = self._coded(field, block.cells(field.index))
            elif field not in self._numeric:
                if not all(map(field.missing.anywhere, set(block.cells(field.index)))):
                    return False  # the column's first value, which decides its kind
                values[place] = math.nan
        self._add(values, lines)
        return True

    def _coded(self, field: Field, cells: Sequence[str]) -> Floats:
        codes = self._codes[field]
        try:
            return np.fromiter(map(codes.__getitem__, cells), np.float64, len(cells))
        except KeyError:
            found = [codes.setdefault(cell, len(codes)) for cell in cells]
        check_distinct_values(field, codes)
        return np.array(found, dtype=np.float64)

    def _add(self, values: Floats, lines: Integers) -> None:
        for column, more in zip(self._values, values, strict=True):
            column += more.data
        self._lines += lines.astype(np.int64).data
        self.rows += len(lines)
        check_cells(self.rows, len(self.fields))
        spellings = sum(len(codes) for field, codes in self._codes.items() if not field.known_levels)
        check_level_count(spellings - 2 * len(self._codes))  # less a few for missing cells

    def finish(self) -> tuple[dict[Field, TypedColumn], Integers]:
        columns = {}
        for field, values in zip(self.fields, map(np.frombuffer, self._values), strict=True):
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
                if source.growing and source.is_exhausted() and reader.line_num == len(lines):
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
