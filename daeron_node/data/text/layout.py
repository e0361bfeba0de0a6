"""Finds a delimited file's separator, the start of its table and its header, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from daeron_node.data.cells import clean_text, is_date, is_number
from daeron_node.data.numerals import mostly_numbers
from daeron_node.data.selection import Selection
from daeron_node.errors import InputError
from daeron_node.limits import MAX_COLUMNS
from daeron_node.protocol.names import listed, name_key, quoted

# On a tie the earlier wins: commas also occur in numbers and in text.
_SEPARATORS = ("\t", ";", "|", ",")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 20_000
COMMENT_MARKS = ("#", "```")


class Layout(NamedTuple):
    sep: str  # " " stands for any run of spaces and tabs
    names: list[str]  # empty for a column that isn't read
    unused: list[int]  # columns with neither a name nor values, as trailing separators leave
    header: list[str]  # as written; empty if there is none
    lines_before_data: int
    numeric: list[int]  # columns that hold numbers in the first rows
    naming_advice: str  # for a message about a column that is not found


class _Row(NamedTuple):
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


def find_layout(lines: list[str], first_line: int, selection: Selection, sep: str = "") -> Layout:
    options = selection.options
    sep = sep or _SEPARATOR_NAMES.get(options.sep.lower(), options.sep)
    if len(sep) > 1 or sep in ('"', "\n", "\r", "\0"):
        raise InputError(f"--sep takes one character, 'tab' or 'space', not {quoted(options.sep)}")
    if lines and (hint := re.fullmatch(r'"?sep=([^"\w])"?[,;\t ]*', lines[0])):  # Excel's first line
        sep, lines = sep or hint[1], ["", *lines[1:]]
    sep = sep or _find_separator(lines)
    rows = list(_sample(lines, sep, first_line))
    if not rows:
        raise InputError("the file is empty")
    finder = _HeaderFinder(rows, first_line, selection)
    top, has_header = finder.find(sep, lines)
    row, below = rows[top], [row for row in rows[top + has_header :] if not finder.is_aside(row)]
    if passed := [above for above in rows[:top] if not above.is_comment]:
        selection.notify(
            f"the table starts on line {first_line + row.start}, "
            f"below {quoted(lines[passed[0].start].strip(sep))}; --skip sets another start"
        )
    header = row.cells if has_header else []
    names, unused = _name_columns(header, below, finder.width, selection)
    advice = "" if header or options.names else "; name them in order with --names"
    return Layout(sep, names, unused, header, row.end if has_header else row.start, finder.numeric, advice)


def _sample(lines: list[str], sep: str, first_line: int = 1) -> Iterator[_Row]:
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
        found = _Row(start, reader.line_num, [cell.strip() for cell in row])
        start = found.end
        if found.filled:
            rows, cells = rows + (not found.is_comment), cells + len(row)
            yield found


def _find_separator(lines: list[str]) -> str:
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
    if best_share >= 0.5 or (best and (best in lines[0] or all(best in line for line in lines[-2:]))):
        return best
    if _regularity(lines, " ") > 0.5 and any(map(is_number, lines[-1].split()[:50])):
        return " "
    return best or ","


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
        widths = Counter(len(row.cells) for row in _sample(lines, sep))
    except InputError:
        if lines[0].count(sep) > MAX_COLUMNS:
            raise
        return 0.0
    return max((count for width, count in widths.items() if width > 1), default=0) / max(widths.total(), 1)


class _HeaderFinder:
    def __init__(self, rows: list[_Row], first_line: int, selection: Selection) -> None:
        self._rows, self._first_line, self._selection = rows, first_line, selection
        self._missing = selection.missing
        plain = [row for row in rows if not row.is_comment] or rows
        widths = Counter(len(row.cells) for row in plain)
        if len(plain) > 1 and len(plain[-1].cells) == len(plain[-2].cells) > 1:
            del widths[1]  # lines of a title may outnumber the rows of a small table
        self.width = max(widths, key=lambda width: (widths[width], width))
        regular = [row.cells for row in plain if len(row.cells) == self.width]
        # The lower half of the sample is surely data.
        columns = list(zip(*regular[len(regular) // 2 :], strict=True))
        self._used = sum(map(any, columns))
        self.numeric = [
            place for place, cells in enumerate(columns[:500]) if mostly_numbers(cells, self._missing)
        ]
        self._whole_numbers = not any("." in cell or "," in cell for p in self.numeric for cell in columns[p])

    def is_aside(self, row: _Row) -> bool:
        return row.is_comment and len(row.cells) != self.width

    def find(self, sep: str, lines: list[str]) -> tuple[int, bool]:
        """The index of the table's first row, and whether that row is a header."""
        options, rows = self._selection.options, self._rows
        if options.header != "no" and (top := self._header_above_row_names(sep, lines)) is not None:
            rows[top].cells.insert(0, "")
            return top, True
        top = next((index for index in range(len(rows)) if self._starts_table(index)), 0)
        has_header = options.header == "yes" if options.header else self._is_header(rows[top])
        if not has_header and not options.header:
            for row in rows[:top]:
                if row.filled > 1 and not row.is_comment:
                    raise InputError(
                        f"line {self._line(row)} has {row.filled:,} cells but line {self._line(rows[top])} "
                        f"has {len(rows[top].cells):,}; correct it, name the separator with --sep, or pass "
                        f"--skip {self._line(rows[top]) - 1} and name the columns with --names"
                    )
        return top, has_header

    def _header_above_row_names(self, sep: str, lines: list[str]) -> int | None:
        """R's write.table starts each row with its name, and gives that column no cell in the header."""
        rows = self._rows
        first = next(index for index, row in enumerate(rows) if len(row.cells) == self.width)
        above, body = rows[first - 1], [row.cells for row in rows[first:] if len(row.cells) == self.width]
        if not first or above.is_comment or not 1 < above.filled == len(above.cells) == self.width - 1:
            return None
        names = [cells[0] for cells in body]
        if not all(names) or len(set(names)) < len(names) or not any(cells[-1] for cells in body):
            return None
        if self._above_numbers(rows[first])[0] or all(map(is_number, above.cells)):
            return None
        if not self.numeric and self._named(rows[first]) > self._named(above):
            return None
        # One cell too many may also be half of a number with a decimal comma.
        counted = names == [str(number + 1) for number in range(len(names))]
        doubtful = sep == "," and any(map(is_number, names)) and not lines[rows[first].start].startswith('"')
        return first - 1 if counted or not doubtful else None

    def _line(self, row: _Row) -> int:
        return self._first_line + row.start

    def _above_numbers(self, row: _Row) -> tuple[list[str], list[str]]:
        """The words and the numbers that a row has in the numeric columns."""
        cells = [row.cells[place] for place in self.numeric if place < len(row.cells)]
        values = [cell for cell in cells if not self._missing.among_numbers(cell)]
        return [cell for cell in values if not is_number(cell)], list(filter(is_number, values))

    def _starts_table(self, index: int) -> bool:
        row = self._rows[index]
        words, numbers = self._above_numbers(row)
        if self.is_aside(row):
            return False
        if self._selection.options.skip and not row.is_comment:
            return True
        if numbers and not words and len(row.cells) == self.width and not row.is_comment:
            return True
        if len(row.cells) < self._used or row.filled < max(self._used - 1, min(self._used, 2)):
            # An index column has no name.
            return self._used == 2 == len(row.cells) and not row.cells[0] and not self._header_follows(index)
        return not self._header_follows(index)

    def _header_follows(self, index: int) -> bool:
        """Whether this row is a title, a comment or a row of group names above the real header."""
        if index + 1 == len(self._rows):
            return False
        row, following = self._rows[index : index + 2]
        words, numbers = self._above_numbers(following)
        if numbers or not words or following.filled < self._used - 1:
            return False
        if self._named(row) != self._named(following):
            return self._named(following) > self._named(row)
        return row.is_comment or following.filled > row.filled or following.start > row.end

    def _named(self, row: _Row) -> int:
        return len(self._selection.expected_names.intersection(map(name_key, row.cells)))

    def _is_header(self, row: _Row) -> bool:
        words, numbers = self._above_numbers(row)
        if not numbers:
            if words or not self.numeric:
                return bool(words) or self._heads_text(row)
            return row.filled >= self._used and self._named(row) > 0
        if self._named(row) or (len(words) >= len(numbers) and all(map(str.isdigit, numbers))):
            return True
        counts_up = len(numbers) > 1 and all(n.isascii() and n.isdigit() and len(n) < 9 for n in numbers)
        counts_up = counts_up and [int(n) - int(numbers[0]) for n in numbers] == list(range(len(numbers)))
        if counts_up and numbers[0] == "0" and not row.cells[0]:
            return True  # a data frame with an index and no names
        if counts_up and (numbers[0] == "0" or 1900 <= int(numbers[0]) <= 2100):
            doubtful = len(numbers) > 2 or not self._whole_numbers
        else:
            doubtful = bool(words)
        if doubtful:
            raise self._doubt(row)
        return False

    def _heads_text(self, row: _Row) -> bool:
        """With no numbers to go by, a row is data if its cells come again below it."""
        below = [
            other.cells
            for other in self._rows
            if other.start > row.start and len(other.cells) == len(row.cells) and other.cells != row.cells
        ]
        columns = zip(row.cells, zip(*below, strict=True), strict=False)
        recurring = sum(bool(cell) and cell in column for cell, column in columns)
        if 2 * recurring > row.filled:
            return False
        if recurring and not self._named(row):
            raise self._doubt(row)
        return True

    def _doubt(self, row: _Row) -> InputError:
        return InputError(
            f"line {self._line(row)} ({listed(row.cells, 5)}) may be a header or data; "
            "say which with --header yes or --header no"
        )


def _name_columns(
    header: list[str], below: list[_Row], width: int, selection: Selection
) -> tuple[list[str], list[int]]:
    width = len(header) or width
    if not header:
        width = min(width, max(_last_filled(row.cells) for row in below)) if below else width
    if given := selection.options.names:
        if not (_last_filled(header) or width) <= len(given) <= max(width, *(len(r.cells) for r in below), 0):
            raise InputError(f"--names gives {len(given):,} names, but the file has {width:,} columns")
        return selection.distinct(list(map(clean_text, given))), []
    if not header:
        names = selection.positional_names(width)
        selection.notify(
            f"the file has no header, so its columns are called {listed(names, 6)}; --names gives others"
        )
        return names, []
    names, unused = list(map(clean_text, header)), []
    if _is_comment_mark(names, selection):
        names[0] = names[0].removeprefix("# ")
    for place in (place for place, name in enumerate(header) if not name):
        if not any(place < len(row.cells) and row.cells[place] for row in below):
            unused.append(place)
        elif place == 0:
            selection.notify("the first column has no name, so it is left out as an index; --names names it")
        else:
            names[place] = f"x{place}"
            selection.notify(f"column {place + 1} has no name, so it is called {quoted(names[place])}")
    return selection.distinct(names), unused


def _is_comment_mark(names: list[str], selection: Selection) -> bool:
    """numpy.savetxt starts a header with "# ", which in other files stands for "number"."""
    options = selection.options
    asked = selection.expected_names | set(map(name_key, (*options.drop, *options.text)))
    whole = name_key(names[0])
    if whole in asked or whole.removeprefix("# ") in asked:
        return whole not in asked
    return not whole.startswith("# of ") and not any(name.startswith("#") for name in names[1:])


def _last_filled(cells: list[str]) -> int:
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)
