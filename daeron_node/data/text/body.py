"""Tells the rows of a text file or a sheet from its comments, repeated headers and notes."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from daeron_node.arrays import Integers
from daeron_node.data.budget import check_cells
from daeron_node.data.cells import TOTAL, is_number, may_name_totals
from daeron_node.data.selection import Selection
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.data.text.layout import Layout
from daeron_node.data.text.separator import COMMENT_MARKS
from daeron_node.errors import InputError
from daeron_node.protocol.names import quoted

_MOST_NOTES = 200
_NOTE = re.compile(r"[*†‡©]|[(\[]\w[)\]] |[^:]{1,40}:(\s|$)")


class _Record(NamedTuple):
    cells: list[str]
    line: int
    empty_rows: int  # above it
    after_gap: bool  # whether the line above it is blank


class Body:
    """Holds back empty rows and what may be notes, since they aren't rows if no row follows them."""

    def __init__(self, layout: Layout, selection: Selection) -> None:
        self._layout, self._selection, self._width = layout, selection, len(layout.names)
        self._notes: list[_Record] = []
        self._empty_rows, self._after_gap = 0, False
        self._passed_over: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}
        self._total_labels: dict[int, str] = {}

    def may_end_with(self, cells: list[str]) -> bool:
        """Whether the table may end above the line with these cells, or above a line that is held back."""
        return bool(self._notes or self._empty_rows) or not "".join(cells).strip() or self._may_be_note(cells)

    def rows(self, split: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
        """Of the next lines and their cells, the table's rows at its width, and the line of each."""
        records = self._notes + self._records(split)
        start = self._start_of_notes(records)
        self._notes = records[start:]
        rows: list[list[str]] = []
        lines: list[int] = []
        for cells, line, empty_rows, _ in records[:start]:
            if empty_rows:
                check_cells(empty_rows, self._width)
                rows += [[""] * self._width] * empty_rows
                lines += range(line - empty_rows, line)
            fits = len(cells) == self._width and not self._layout.unused
            rows.append(cells if fits else self._fitted(cells, line))
            lines.append(line)
        if may_name_totals("\n".join(map(" ".join, rows))):
            for cells, line in zip(rows, lines, strict=True):
                self._note_total(cells, line)
        return rows, lines

    def table(self, columns: dict[Field, TypedColumn], lines: Integers, unit: str) -> Table:
        """Of all the rows, with a notice of whatever else there was."""
        notify = self._selection.notify
        for what, count in self._passed_over.items():
            more = f", and {count - 1:,} more" if count > 1 else ""
            notify(f"passed over {what} on line {self._first_lines[what]}{more}")
        if self._notes:
            first, last = self._notes[0], self._notes[-1]
            span = f"lines {first.line} to {last.line}" if last is not first else f"line {first.line}"
            text = self._layout.sep.join(filter(None, first.cells))
            notify(f"passed over the notes under the table, on {span}: {quoted(text)}")
        return Table(columns, lines, notify, unit, total_labels=self._total_labels)

    def _records(self, split: Iterable[tuple[int, list[str]]]) -> list[_Record]:
        header, records = self._layout.header, []
        for line, cells in split:
            if not "".join(cells).strip():
                self._empty_rows += len(cells) > 1 or self._width == 1
                self._after_gap = True
            elif len(cells) != self._width and cells[0].startswith(COMMENT_MARKS):
                self._pass_over("a comment", line)
            elif header and cells[0].strip() == header[0] and [cell.strip() for cell in cells] == header:
                self._pass_over("a repeated header", line)  # of files joined end to end
            else:
                records.append(_Record(cells, line, self._empty_rows, self._after_gap))
                self._empty_rows, self._after_gap = 0, False
        return records

    def _pass_over(self, what: str, line: int) -> None:
        self._first_lines.setdefault(what, line)
        self._passed_over[what] += 1

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        width, unused = self._width, self._layout.unused
        if "".join(cells[width:]).strip() or not set(range(len(cells), width)).issubset(unused):
            is_long = len(cells) > width
            cause = "a value may hold the separator without quotes" if is_long else "it may be cut short"
            raise InputError(
                f"line {line} ({quoted(self._layout.sep.join(cells))}) has {len(cells):,} cells, "
                f"but the table has {width - len(unused):,} columns: {cause}; "
                "correct the line, or name the separator with --sep"
            )
        cells = cells[:width] + [""] * (width - len(cells))
        for place in unused:
            if cells[place].strip():
                raise InputError(
                    f"line {line} has {quoted(cells[place])} in column {place + 1}, which has no name; "
                    "correct the line, or name every column with --names"
                )
        return cells

    def is_whole_row(self, cells: list[str]) -> bool:
        if len(cells) < self._width - len(self._layout.unused) or "".join(cells[self._width :]).strip():
            return False
        return not self._layout.numeric or any(map(is_number, self._in_numeric_columns(cells)))

    def _in_numeric_columns(self, cells: list[str]) -> list[str]:
        values = (cells[place] for place in self._layout.numeric if place < len(cells))
        return [cell for cell in values if not self._selection.missing.among_numbers(cell)]

    def _may_be_note(self, cells: list[str]) -> bool:
        filled = [cell.strip() for cell in cells if cell.strip()]
        if self._width == 1 or not filled:
            return False
        if is_number(filled[0]) or self._selection.missing.among_numbers(filled[0]):
            return False
        if len(cells) != self._width and _NOTE.match(filled[0]):
            return True
        if self._layout.numeric:
            return not any(map(is_number, self._in_numeric_columns(cells)))
        return len(filled) == 1

    def _start_of_notes(self, records: list[_Record]) -> int:
        """The index from which the records are notes, if no row follows them."""
        start = len(records)
        for index in reversed(range(max(len(records) - _MOST_NOTES, 0), len(records))):
            cells = records[index].cells
            if not self._may_be_note(cells):
                break
            # A name beside empty cells is also what an incomplete row looks like, so it takes one more sign.
            filled = [cell.strip() for cell in cells if cell.strip()]
            alone = len(filled) == 1 and (len(cells) == 1 or self._in_numeric_columns(cells))
            if records[index].after_gap or alone or _NOTE.match(filled[0]):
                start = index
        return start

    def _note_total(self, cells: list[str], line: int) -> None:
        """Keeps the cell that calls this row a total, if any. In a column of numbers, it is then cleared."""
        if label := next(filter(TOTAL.search, cells), ""):
            self._total_labels[line] = label.strip()
            if (place := cells.index(label)) in self._layout.numeric:
                cells[place] = ""
