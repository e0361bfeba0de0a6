"""Tells categories from text that only looks like them: dates, IDs, damaged numbers and typos."""

from daeron_node.data.cells import has_unit, is_date, is_number, loose_key
from daeron_node.data.fields import Field
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import quoted

_MOST_RARE_LEVELS = 20  # a small site may well hold this many categories once each


def question_levels(table: Table, field: Field, codes: list[int]) -> None:
    """Raise InputError unless the levels with these codes are plausibly meant as categories."""
    lines = {field.levels[code]: field.first_seen[code] for code in codes}
    name = quoted(field.name)

    def refuse(level: str, problem: str, fix: str) -> InputError:
        advice = (
            fix if field.kind == "label" else f"{fix}, or pass --text {name} to keep its values as levels"
        )
        return InputError(f"{table.at(lines[level], field)}: {quoted(level)} {problem}; {advice}")

    spellings: dict[str, str] = {}
    for level in lines:
        # Short codes such as Aa and AA differ on purpose.
        twin = spellings.setdefault(loose_key(level) if len(level) > 2 else level, level)
        if twin != level:
            raise refuse(level, f"is nearly {quoted(twin)} on {table.unit} {lines[twin]}", "spell them alike")
    if field.kind == "label":
        return
    drop = f"leave the column out with --drop {name}"
    if 2 * len(dates := list(filter(is_date, lines))) > len(lines):
        raise refuse(dates[0], "is a date or a time", f"turn it into a number, {drop}")
    words = [level for level in lines if not is_number(level)]
    if words and 2 * len(words) <= len(lines):
        raise refuse(words[0], "is not a number", f"correct it, pass --missing {quoted(words[0])}")
    amounts = list(filter(has_unit, words))
    if amounts and 2 * (len(amounts) + len(lines) - len(words)) > len(lines):
        raise refuse(amounts[0], "is a number with a unit or a sign attached", "save plain numbers")
    if len(lines) > _MOST_RARE_LEVELS and 2 * len(lines) > table.rows:
        problem = f"is one of {len(lines):,} different values in {table.rows:,} rows, like an ID"
        raise refuse(next(iter(lines)), problem, drop)
