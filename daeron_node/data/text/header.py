"""Finds the row on which a table starts, and whether that row is a header."""

from collections import Counter

from daeron_node.data.cells import is_number
from daeron_node.data.numerals import mostly_numbers
from daeron_node.data.selection import Selection
from daeron_node.data.text.separator import Row
from daeron_node.errors import InputError
from daeron_node.protocol.names import listed, name_key


class HeaderFinder:
    def __init__(self, rows: list[Row], first_line: int, selection: Selection) -> None:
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

    def is_aside(self, row: Row) -> bool:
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

    def _line(self, row: Row) -> int:
        return self._first_line + row.start

    def _above_numbers(self, row: Row) -> tuple[list[str], list[str]]:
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
        if numbers or not words or following.filled < self._used - 1 or self.is_aside(following):
            return False
        if self._named(row) != self._named(following):
            return self._named(following) > self._named(row)
        return row.is_comment or following.filled > row.filled or following.start > row.end

    def _named(self, row: Row) -> int:
        return len(self._selection.expected_names.intersection(map(name_key, row.cells)))

    def _is_header(self, row: Row) -> bool:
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

    def _heads_text(self, row: Row) -> bool:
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

    def _doubt(self, row: Row) -> InputError:
        return InputError(
            f"line {self._line(row)} ({listed(row.cells, 5)}) may be a header or data; "
            "say which with --header yes or --header no"
        )
