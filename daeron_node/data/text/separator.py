"""Splits a delimited file's first lines into rows, and finds the separator that makes them most regular."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from daeron_node.data.cells import is_date, is_number
from daeron_node.errors import InputError
from daeron_node.limits import MAX_COLUMNS

# On a tie the earlier wins: commas also occur in numbers and in text.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000
COMMENT_MARKS = ("#", "```")


class Row(NamedTuple):
    start: int  # the index of its first line
    end: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(COMMENT_MARKS)


def row_reader(lines: Iterable[str], sep: str, strict: bool = False) -> Any:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def first_rows(lines: list[str], sep: str, first_line: int = 1) -> Iterator[Row]:
    """The first rows that hold anything."""
    reader = row_reader((line + "\n" for line in lines), sep)
    start = rows = cells = 0
    while rows < _SAMPLE_ROWS and (cells < _SAMPLE_CELLS or rows < 4):
        try:
            row = next(reader, None)
        except csv.Error:
            if rows:
                return  # reading proper names the line
            raise InputError(
                f"line {first_line + start} has a quote that never closes, "
                f"or a cell past the limit of {csv.field_size_limit():,} characters"
            ) from None
        if row is None:
            return
        if len(row) > 2 * MAX_COLUMNS:
            raise InputError(
                f"line {first_line + start} has {len(row):,} columns, "
                f"past the limit of {MAX_COLUMNS:,}; save such rows as LIBSVM"
            )
        found = Row(start, reader.line_num, [cell.strip() for cell in row])
        start = found.end
        if found.filled:
            rows, cells = rows + (not found.is_comment), cells + len(row)
            yield found


def find_separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip() and not line.startswith(COMMENT_MARKS)][:_SAMPLE_ROWS]
    if len(lines) > 1 and not re.search(r"[,;\t|]", lines[0]) and not is_number(lines[0]):
        rest = lines[1:]
        if all(re.fullmatch(r"\s*(-?\d+(,\d+)?|[^\d,;\t|]*)\s*", line) for line in rest) and any(
            map(is_number, rest)
        ):
            return ";"  # one name above one column with decimal commas
    best, best_share = "", 0.0
    for sep in _SEPARATORS:
        if (share := _regularity(lines, sep)) > best_share:
            best, best_share = sep, share
    if best == "\t" and _mixes_spaces_and_tabs(lines, best_share):
        return " "
    if best_share >= 0.5 or (best and all(best in line for line in lines[-2:])):
        return best
    # The first line may be a title with a comma in it, and the last may be a note.
    has_numbers = lines and any(map(is_number, lines[-1].split()[:50] + lines[len(lines) // 2].split()[:50]))
    return " " if has_numbers and _regularity(lines, " ") > 0.5 else best or ","


def _mixes_spaces_and_tabs(lines: list[str], tab_share: float) -> bool:
    """Whether tabs are only one more kind of white space between the columns."""
    share = _regularity([line.replace("\t", " ") for line in lines], " ")
    if share != tab_share:
        return share > tab_share and any(map(is_number, lines[-1].split()[:50]))
    cells = lines[-1].split("\t")[:50]
    return any(
        sum(map(is_number, cell.split()[:50])) > 1
        and not is_number(cell)
        and not is_date(cell.strip())
        and '"' not in cell
        for cell in cells
    )


def _regularity(lines: list[str], sep: str) -> float:
    """The share of rows that have the commonest width above one."""
    if not any(sep in line for line in lines):
        return 0.0
    try:
        widths = Counter(len(row.cells) for row in first_rows(lines, sep))
    except InputError:
        if lines[0].count(sep) > MAX_COLUMNS:
            raise
        return 0.0
    return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)
