"""What `describe` found: as a paper's first table, and as tidy rows for CSV and data frames."""

import json
import math
from collections.abc import Iterator
from typing import NamedTuple

from daeron.results.tidy import Tidy
from daeron.text.table import table
from daeron_node.errors import DaeronError
from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.protocol.description import Described, Description, Numbers, Summary

FILE_NAME = "description.csv"
ALL = "all"
_WITHHELD = "*"


class Entry(NamedTuple):
    """A column of numbers, or one level of a column, in one group. What is withheld or undefined is NaN."""

    column: str
    level: str
    group: str
    n: float  # of the level, or of the cells that hold a number
    missing: float  # of the column
    share: float  # of the level, among the cells that are not missing
    mean: float
    sd: float
    q1: float
    median: float
    q3: float


def group_names(description: Description) -> list[str]:
    return [ALL, *(f"{description.by}={group}" for group in description.groups)]


def entries(description: Description) -> list[Entry]:
    found = []
    for column, summaries in description.columns:
        for at, level in enumerate(column.levels or [""]):
            for group, rows, summary in zip(
                group_names(description), description.rows, summaries, strict=True
            ):
                share = _share(summary, at, rows) if column.levels else math.nan
                numbers = map(_or_nan, summary.numbers or [None] * len(Numbers._fields))
                counts = _or_nan(summary.counts[at]), _or_nan(summary.missing)
                found.append(Entry(column.name, level, group, *counts, share, *numbers))
    return found


def description_table(description: Description) -> Tidy:
    return Tidy(Entry._fields, entries(description))


def description_from_json(content: bytes) -> Description:
    """As a consortium sends it."""
    try:
        return unpack(Description, pack(json.loads(content)))
    except (BadMessage, ValueError, OverflowError) as error:
        raise DaeronError(f"the sites' description is malformed ({error})") from None


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number


def _share(summary: Summary, level: int, rows: int) -> float:
    """Where the missing cells' count is withheld, a share would give it back."""
    present = rows - _or_nan(summary.missing)
    return _or_nan(summary.counts[level]) / present if present else math.nan


def description_text(description: Description) -> str:
    lines = [("", *group_names(description)), ("rows", *map(_count, description.rows))]
    for described in description.columns:
        lines += _lines(described, description)
    text = table([tuple(map(_printable, line)) for line in lines], right=range(1, len(lines[0])))
    if any(_WITHHELD in line[1:] for line in lines):
        text += (
            f"\n\n{_WITHHELD} withheld: it is, or would give back, a count under {description.least} "
            "or the values of a few rows"
        )
    return text


def _lines(described: Described, description: Description) -> Iterator[tuple[str, ...]]:
    column, summaries = described
    yield column.name, *[""] * len(summaries)
    for at, level in enumerate(column.levels):
        shares = (
            _share(summary, at, rows) for summary, rows in zip(summaries, description.rows, strict=True)
        )
        cells = (
            _count(summary.counts[at]) + ("" if math.isnan(share) else f" ({share:.1%})")
            for summary, share in zip(summaries, shares, strict=True)
        )
        yield f"  {level}", *cells
    if not column.levels:
        means, medians = zip(*(_spreads(it, summaries[0].numbers) for it in summaries), strict=True)
        yield "  mean (sd)", *means
        yield "  median [q1, q3]", *medians
    if any(summary.missing != 0 for summary in summaries):
        yield "  missing", *(_count(summary.missing) for summary in summaries)


def _spreads(summary: Summary, overall: Numbers | None) -> tuple[str, str]:
    if (numbers := summary.numbers) is None:
        return ("", "") if summary.counts == (0,) else (_WITHHELD, _WITHHELD)
    # As many decimals as give the overall deviation three digits.
    size = (overall or numbers).deviation or abs(numbers.mean) or 1.0
    decimals = max(2 - math.floor(math.log10(size)), 0)
    form = f",.{decimals}f" if decimals <= 8 and abs(numbers.mean) + size < 1e15 else ".4g"
    deviation = "" if numbers.deviation is None else f" ({numbers.deviation:{form}})"
    quartiles = f"[{numbers.lower_quartile:{form}}, {numbers.upper_quartile:{form}}]"
    return f"{numbers.mean:{form}}{deviation}", f"{numbers.median:{form}} {quartiles}"


def _count(count: int | None) -> str:
    return _WITHHELD if count is None else f"{count:,}"


def _printable(cell: str) -> str:
    return cell if cell.isprintable() else json.dumps(cell, ensure_ascii=False)[1:-1]
