"""Keeps a spreadsheet from running our CSV output as formulas."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

Row = Sequence[str | float]

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def spreadsheet_safe(text: str) -> str:
    """The text, behind an apostrophe if it would start a formula. Numbers such as -1 are left alone."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if risky and not _NUMBER.fullmatch(text) else text


def write_csv(path: Path, head: Sequence[str], rows: Iterable[Row]) -> None:
    with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(head)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return "" if math.isnan(value) else repr(value).removesuffix(".0")
