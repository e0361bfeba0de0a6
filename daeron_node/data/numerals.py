"""Reads numbers that are written as text."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from daeron_node.data.cells import (
    Missing,
    decimal_mark,
    has_unit,
    is_date,
    is_number,
    parse_number,
    plain_amount,
)
from daeron_node.data.options import GROUP_TERMS
from daeron_node.data.selection import Selection
from daeron_node.data.table import Field
from daeron_node.errors import InputError
from daeron_node.protocol.names import quoted

_ENOUGH_VOTES = 100
_SAMPLE = 200  # values that tell what a column holds


class Written(NamedTuple):
    cells: Sequence[str]
    lines: Iterable[Any]


def mostly_numbers(cells: Iterable[str], missing: Missing) -> bool:
    values = list(itertools.islice(itertools.filterfalse(missing.among_numbers, cells), _SAMPLE))
    return bool(values) and 2 * sum(map(is_number, values)) >= len(values)


class NumberReader:
    """Holds one table's decimal mark, which is empty until a number shows it."""

    def __init__(self, selection: Selection, unit: str = "row", sep: str = ",") -> None:
        self.decimal = selection.options.decimal
        self.is_under_way = False  # earlier rows have been read
        self.currencies: dict[str, str] = {}  # by column
        self.selection, self._unit, self._sep = selection, unit, sep
        self._told_of_amounts: set[tuple[str, bool, bool]] = set()
        self._told_of_thousands = bool(self.decimal)

    def find_decimal(self, columns: Mapping[Field, Written]) -> None:
        if self.decimal:
            return
        votes: Counter[str] = Counter()
        doubtful: dict[str, str] = {}
        for field, (cells, lines) in columns.items():
            for cell, line in zip(cells, lines, strict=True):
                if max(votes["."], votes[","]) > _ENOUGH_VOTES:
                    break
                if "." in cell or "," in cell:
                    votes[mark := decimal_mark(cell)] += 1
                    if mark == "?":
                        doubtful.setdefault("," if "," in cell else ".", self._at(line, field, cell))
        if votes["."] or votes[","]:
            self.decimal = "," if votes[","] > votes["."] else "."
        elif "," in doubtful or (doubtful and self._sep == ";"):
            raise InputError(
                f"{doubtful.get(',') or doubtful['.']} may have a decimal mark or a thousands separator; "
                "name the decimal mark with --decimal . or --decimal ,"
            )
        elif doubtful:
            self.decimal = "."
            if self._sep != ",":
                self.selection.notify(
                    f"{doubtful['.']} is read with a decimal point; --decimal , reads thousands"
                )

    def numbers(self, field: Field, written: Written) -> list[float]:
        """NaN stands for a missing cell."""
        cells, decimal = written.cells, self.decimal or "."
        thousands = "," if decimal == "." else "."
        joined = "".join(cells)
        if "_" not in joined and thousands not in joined:
            try:
                return list(map(float, cells if decimal == "." else [c.replace(",", ".") for c in cells]))
            except ValueError:
                pass
        values = []
        for cell, line in zip(cells, written.lines, strict=True):
            value = parse_number(cell, decimal)
            if value is None:
                is_missing = field.missing.among_numbers(cell)
                value = math.nan if is_missing else self._amount(field, cell.strip(), line, cells)
            elif thousands in cell and not self._told_of_thousands:
                self._told_of_thousands = True
                self.selection.notify(
                    f"{self._at(line, field, cell)} is read as {value:.15g}, since other "
                    f"numbers have the decimal mark {decimal!r}; --decimal names another"
                )
            values.append(value)
        return values

    def _at(self, line: int, field: Field, cell: str) -> str:
        return f"{self._unit} {line}, column {quoted(field.name)}: {quoted(cell.strip())}"

    def _amount(self, field: Field, cell: str, line: int, cells: Sequence[str]) -> float:
        text, currency = plain_amount(cell)
        value = parse_number(text, self.decimal or ".")
        if value is None:
            raise InputError(f"{self._at(line, field, cell)} {self._why_no_number(field, cell, cells)}")
        if currency and currency != (first := self.currencies.setdefault(field.name, currency)):
            raise InputError(
                f"{self._at(line, field, cell)} is in another currency than the {first} above it; "
                "save plain numbers in one currency"
            )
        if (kind := (field.name, bool(currency), value < 0)) not in self._told_of_amounts:
            self._told_of_amounts.add(kind)
            self.selection.notify(f"{self._at(line, field, cell)} and its like are read as {value:.15g}")
        return value

    def _why_no_number(self, field: Field, cell: str, cells: Sequence[str]) -> str:
        if is_number(cell):
            return (
                f"is not a number with the decimal mark {self.decimal!r}; "
                "correct it, or name the mark with --decimal"
            )
        if has_unit(cell):
            return "is a number with a unit or a sign attached; save plain numbers"
        advice = f"correct it, or pass --missing {quoted(cell)} to count it as missing"
        if field.role == "target" and not (self.is_under_way or any(map(is_number, cells))):
            return (
                f"is {'a date' if is_date(cell) else 'text'}, but a regression needs a numeric target; "
                f"choose another with --target, classify with --loss logistic or --loss multinomial, {advice}"
            )
        if field.role in ("feature", *GROUP_TERMS) and self.selection.model is None:
            advice += f", or --text {quoted(field.name)} to read the column as levels"
        return f"is not a number; {advice}"
