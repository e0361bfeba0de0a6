"""When two spellings are one name or one level, and in what order levels come."""

import contextlib
import graphlib
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

_WHOLE = re.compile(r"[+-]?[0-9]{1,400}(?=(?:[.,]0+)?$)")
_FRACTION = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+(?:[eE][+-][0-9]+)?")  # 12E3 is likelier a code
_TRUTH = {"false": "0", "true": "1"}


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", name)
    return " ".join(name.split()).casefold()


def number_text(text: str) -> str:
    """One spelling for 00501, +501 and 501.0, exact for any whole number. Empty if it is no number."""
    if whole := _WHOLE.match(text):
        return str(int(whole[0]))
    if not _FRACTION.fullmatch(text) or math.isinf(number := float(text.replace(",", "."))):
        return ""
    return str(int(number)) if number.is_integer() else repr(number)


def level_key(level: str) -> str:
    """Formats store one value as 00501 or 501, as 0.5 or 0.50, as TRUE or 1. Other levels match exactly."""
    return _TRUTH.get(level.lower()) or number_text(level) or level


def match_names(
    wanted: Sequence[str], available: Sequence[str], key: Callable[[str], str] = name_key
) -> list[int | None]:
    """For each wanted name, its index among the available. Exact spellings win, so T and t may coexist."""
    exact = {name: place for place, name in enumerate(available)}
    places = [exact.get(name) for name in wanted]
    if None not in places:
        return places
    taken = set(places)
    loose: dict[str, int | None] = {}
    for place, name in enumerate(available):
        if place not in taken:
            shared = key(name)
            loose[shared] = None if shared in loose else place
    return [
        loose.pop(key(name), None) if place is None else place
        for name, place in zip(wanted, places, strict=True)
    ]


def match_levels(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """As for names, so 007 and 7 are two levels where one site has both."""
    return match_names(wanted, available, level_key)


def sort_labels(labels: Iterable[str]) -> tuple[str, ...]:
    """Distinct labels or levels, in numeric order if all are numbers and in text order otherwise."""
    ordered = sorted(set(labels))
    with contextlib.suppress(ValueError):
        numbers = {label: float(level_key(label)) for label in ordered}
        if all(map(math.isfinite, numbers.values())):
            ordered.sort(key=numbers.__getitem__)
    return tuple(ordered)


def is_event(label: str, event: str) -> bool:
    return level_key(name_key(label)) == level_key(name_key(event))


def arranged(levels: Iterable[str], orders: Iterable[Sequence[str]], event: str = "") -> tuple[str, ...]:
    """The levels in the files' own orders, with the event last.

    Levels that no order names follow the others. If the orders contradict each other, none counts.
    """
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for order in orders:
        for earlier, later in itertools.pairwise(dict.fromkeys(map(level_key, order))):
            sorter.add(later, earlier)
    ordered = list(sort_labels(levels))
    with contextlib.suppress(graphlib.CycleError):
        if ranks := {key: rank for rank, key in enumerate(sorter.static_order())}:
            ordered.sort(key=lambda level: ranks.get(level_key(level), len(ranks)))
    if event:
        ordered.sort(key=lambda label: (is_event(label, event), label == event))
    return tuple(ordered)


def quoted(text: str) -> str:
    """A name or a value as a message shows it: short, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 30) -> str:
    every = list(names)
    shown = ", ".join(map(quoted, every[:most]))
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
