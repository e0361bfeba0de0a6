"""What the text of one cell means: a number, a level, a label or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron_node.data.options import ReadOptions
from daeron_node.protocol.names import number_text

_MISSING = frozenset(
    ("", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "null", "<na>", "\\n", "#na", "#n/a")
) | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv"}
# Among words, these can be values: a garage of type "None", a strand "-".
_MISSING_AMONG_NUMBERS = frozenset(("-", "--", "..", "\u2013", "\u2014", "none", "nil", "missing"))

_TYPOGRAPHY = str.maketrans("\u2212\uff0d\uff0b\uff0e\uff0c\u00a0\u202f\u2009\u2019", "--+.,   '")
_GROUPED = {
    ".": r"[+-]?[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}([. '])\d{3}(?:\1\d{3})*(?:,\d*)?",
}
_AMBIGUOUS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_CURRENCIES = "$€£¥"
_ACCOUNTING = re.compile(rf"[{_CURRENCIES}(]|-$")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?i)(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|\d\d?:\d\d(:\d\d)?|\d{8}T\d+"
    rf"|\d\d?[-. ]+{_MONTH}([-, ]+\d+)?|{_MONTH}[- ]\d+)([T ,.Z].*)?"
)
_WITH_UNIT = (
    r"[-+(]?[$€£¥]\s?-?[\d.,]+\)?|\([\d.,]+\)|-?\d+[.,]\d+\D+"
    r"|-?[\d.,]+(\s?[%$€£¥°]\w?|\s[^\W\d]{1,4}|-|[kmc]?[gml]|lbs?|ms|min)"
)
TOTAL = re.compile(
    r"(?i)\b(?:(?:sub-?|grand)?(?:totals?|totale|totaal|totalt)|(?:zwischen|gesamt)?summe|sum"
    r"|(?:ins)?gesamt|(?:gesamt|teil)?ergebnis)\b"
)
_TOTAL_STEMS = (b"tota", b"sum", b"gesamt", b"ergebnis")


class Missing:
    """What stands for a missing cell in a column: the usual spellings, and those that the user named."""

    def __init__(self, options: ReadOptions, own: Iterable[str] = ()) -> None:
        self._named = {text.strip().casefold() for text in (*options.missing, *own)} | {""}
        kept = {text.strip().casefold() for text in options.not_missing}
        self._anywhere = (_MISSING - kept) | self._named
        self._among_numbers = self._anywhere | _MISSING_AMONG_NUMBERS
        # A code such as -999 is also missing where it is written -999.0, or stored as a number.
        marks = ",." if options.decimal == "," else ".,"
        self.numbers: list[float] = []
        for text in self._named:
            readings = [number for mark in marks if (number := parse_number(text, mark)) is not None]
            self.numbers += [int(text)] if re.fullmatch(r"[+-]?[0-9]{1,100}", text) else readings[:1]
        self._number_texts = {number_text(repr(number)) for number in self.numbers} - {""}

    def is_named(self, cell: str) -> bool:
        text = cell.strip().casefold()
        return text in self._named or (bool(self.numbers) and number_text(text) in self._number_texts)

    def anywhere(self, cell: str) -> bool:
        return cell.strip().casefold() in self._anywhere or (bool(self.numbers) and self.is_named(cell))

    def among_numbers(self, cell: str) -> bool:
        return cell.strip().casefold() in self._among_numbers

    def among(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        """Compares in the values' own type, since a float32 holds -99.9 as -99.9000015."""
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return np.isin(values, np.array(self.numbers, dtype=np.float64).astype(values.dtype))
        bounds = np.iinfo(values.dtype)
        whole = [int(it) for it in self.numbers if bounds.min <= it <= bounds.max and it == int(it)]
        return np.isin(values, np.array(whole, dtype=values.dtype))


def parse_number(cell: str, decimal: str) -> float | None:
    """The number that a cell spells with this decimal mark, with or without thousands separators."""
    text = cell.strip() if cell.isascii() else cell.strip().translate(_TYPOGRAPHY)
    if "_" in text:  # float() would read the ID 1_2 as twelve
        return None
    if decimal == "." or "." not in text:
        try:
            return float(text if decimal == "." else text.replace(",", "."))
        except ValueError:
            pass
    if grouped := re.fullmatch(_GROUPED[decimal], text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return None


def plain_amount(cell: str) -> tuple[str, str]:
    """An amount such as $5, (5) or 5-, as a plain number's text and its currency sign."""
    text = cell.strip()
    if not _ACCOUNTING.search(text):
        return text, ""
    currency = next((sign for sign in _CURRENCIES if sign in text), "")
    if currency and not (core := text.strip("()+- ")).startswith(currency) and not core.endswith(currency):
        return text, ""
    text = text.replace(currency, "", 1).strip()
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1].strip()
    elif text[-1:] == "-":
        text = "-" + text[:-1].strip()
    return text, currency


def is_number(cell: str) -> bool:
    cell = plain_amount(cell)[0]
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(cell: str) -> str:
    """The mark that a cell proves; "?" for a number like 1,234 that reads both ways; else ""."""
    cell = plain_amount(cell)[0]
    if re.fullmatch(_AMBIGUOUS, cell.strip().translate(_TYPOGRAPHY)):
        return "?"
    point, comma = (parse_number(cell, mark) is not None for mark in ".,")
    return "" if point == comma else "." if point else ","


def is_date(text: str) -> bool:
    return re.fullmatch(_DATE, text) is not None


def has_unit(text: str) -> bool:
    """Whether this is a number with something attached, such as $5, 5 kg, 5% or (5)."""
    return re.fullmatch(_WITH_UNIT, text) is not None


def may_name_totals(text: str) -> bool:
    """Looks first for the stems, which is many times quicker than the pattern."""
    lower = text.encode(errors="replace").lower()
    return any(map(lower.__contains__, _TOTAL_STEMS)) and TOTAL.search(text) is not None


def clean_text(cell: str) -> str:
    """The text without padding, and with each accent and run of spaces spelled one way."""
    return " ".join((cell if cell.isascii() else unicodedata.normalize("NFC", cell)).split())


def canonical_level(cell: str) -> str:
    # Data frames write the code 3 as 3.0 once its column has a gap. Codes such as 007 and 1.10 stay.
    text = clean_text(cell)
    return text[:-2] if text.endswith((".0", ",0")) and text[:-2].lstrip("-").isdigit() else text


def canonical_label(cell: str) -> str:
    """One spelling for +1, 1.0 and 1."""
    text = clean_text(cell)
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return str(int(text))  # exact, even past 2**53
    number = parse_number(text.replace(",", "."), ".")
    if number is None or not math.isfinite(number):
        return text
    return str(int(number)) if number.is_integer() else repr(number)


def loose_key(level: str) -> str:
    """What a level shares with its likely mistypings."""
    return unicodedata.normalize("NFKC", level).casefold().rstrip(".").replace("\u2019", "'")
