"""The consortium file: the parties' keys, the columns and the rules."""

import difflib
import hashlib
import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from daeron_node.consortium.keys import PublicKey, parse_public_key
from daeron_node.data.cells import canonical_level, clean_text
from daeron_node.errors import InputError
from daeron_node.limits import MAX_TEXT_LENGTH
from daeron_node.protocol.names import listed, match_names, name_key, quoted
from daeron_node.protocol.schema import first_repeat
from daeron_node.protocol.state import NAME_RULE, is_valid_name, name_order

MOST_SITES = 256  # each site makes a mask for every other
_MOST_DIFFERENCES = 8


class Refusal(InputError):
    """The sites won't do an analysis. The message names a rule and a column, and never a value."""

    @property
    def public(self) -> str:
        return str(self)


class Rules(NamedTuple):
    min_sites: int = 3
    min_rows: int = 10  # at each site
    min_count: int = 3  # in a level or a cell, over all sites
    by_site: bool = False


class Declared(NamedTuple):
    """What a column may hold."""

    levels: tuple[str, ...] = ()  # empty for numbers
    low: float = -math.inf
    high: float = math.inf
    missing: tuple[str, ...] = ()


@dataclass(frozen=True)
class Agreement:
    coordinator: PublicKey
    sites: Mapping[str, PublicKey]  # in the order of their names
    analysts: Mapping[str, PublicKey]
    columns: Mapping[str, Declared]
    rules: Rules
    runner: str  # the site that runs the programs

    @cached_property
    def terms(self) -> dict[str, str]:
        """All that it says, whatever the file's layout and comments."""
        terms = {"the coordinator's key": str(self.coordinator), "the runner": self.runner}
        terms |= {f"the site {name!r}": str(key) for name, key in self.sites.items()}
        terms |= {f"the analyst {name!r}": str(key) for name, key in self.analysts.items()}
        terms |= {f"the column {name!r}": _spelled(column) for name, column in self.columns.items()}
        terms["the order of the columns"] = json.dumps(list(self.columns))
        rules = self.rules._asdict().items()
        return terms | {f"the rule {name.replace('_', '-')}": json.dumps(value) for name, value in rules}

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(json.dumps(self.terms, sort_keys=True).encode()).digest()

    def differences(self, theirs: Mapping[str, str]) -> str:
        ours, found = self.terms, []
        for term in ours | dict(theirs):
            if term not in ours or term not in theirs:
                found.append(f"{term} is only {'here' if term in ours else 'there'}")
            elif ours[term] != theirs[term]:
                found.append(f"{term} is {ours[term][:200]} here and {theirs[term][:200]} there")
        more = len(found) - _MOST_DIFFERENCES
        return "; ".join(found[:_MOST_DIFFERENCES]) + f"; and {more:,} more" * (more > 0)

    def name_of(self, key: PublicKey, role: str) -> str:
        """Raises InputError unless the key has this role: "coordinator", "site" or "analyst"."""
        roles = {"coordinator": {"": self.coordinator}, "site": self.sites, "analyst": self.analysts}
        for held, keys in roles.items():
            for name in (name for name, known in keys.items() if known == key):
                if held != role:
                    holder = f"the {held} {name!r}" if name else "the coordinator"
                    raise InputError(
                        f"this key belongs to {holder}, and can't be used for the role of {role}"
                    )
                return name
        raise InputError(f"the consortium file doesn't list this key, whose public key is {key}")

    def column_named(self, name: str) -> str:
        """The file's spelling. Raises Refusal for a column that it doesn't declare."""
        names = list(self.columns)
        (place,) = match_names([name], names)
        if place is None:
            raise Refusal(
                f"the column {quoted(name)} is not declared in the consortium file, which has {listed(names)}"
            )
        return names[place]


def _spelled(column: Declared) -> str:
    has_range = math.isfinite(column.low) or math.isfinite(column.high)
    parts = {"levels": column.levels, "range": has_range and (column.low, column.high)}
    return json.dumps({key: it for key, it in (parts | {"missing": column.missing}).items() if it})


def parse_agreement(document: Mapping[str, Any]) -> Agreement:
    """From the parsed TOML. Raises InputError."""
    _only(document, ("coordinator", "runner", "sites", "analysts", "columns", "rules"), "the file")
    coordinator = _key(document.get("coordinator"), "coordinator")
    sites, analysts = _parties(document, "sites"), _parties(document, "analysts")
    if len(sites) > MOST_SITES:
        raise InputError(f"there are {len(sites):,} sites, past the limit of {MOST_SITES}")
    if (twice := first_repeat([*sites, *analysts])) is not None:
        raise InputError(f"{twice!r} names both a site and an analyst; give each party its own name")
    holders: dict[bytes, str] = {}
    for name, key in (("the coordinator", coordinator), *sites.items(), *analysts.items()):
        for half in key:
            if holders.setdefault(half, name) != name:
                raise InputError(f"{holders[half]} and {name} have the same key; each party needs its own")
    declared = _table(document, "columns")
    if (twice := first_repeat([name_key(name) for name in declared])) is not None:
        raise InputError(f"[columns] has {quoted(twice)} twice")
    columns = {_text(name, "a column's name", clean_text): _column(name, it) for name, it in declared.items()}
    runner = document.get("runner", next(iter(sites)))
    if not isinstance(runner, str) or runner not in sites:
        raise InputError(f"runner must be one of the sites, {listed(sites)}")
    return Agreement(coordinator, sites, analysts, columns, _rules(document.get("rules", {})), runner)


def _only(table: object, known: Collection[str], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, with keys among {listed(known)}")
    for key in table.keys() - set(known):
        close = difflib.get_close_matches(key, known, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys are {listed(known)}"
        raise InputError(f"{where} has the unknown key {quoted(key)}; {hint}")


def _table(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = document.get(name)
    if not isinstance(table, dict) or not table:
        raise InputError(f"it needs a table [{name}], with at least one line")
    return table


def _key(text: object, where: str) -> PublicKey:
    if (key := parse_public_key(text)) is None:
        raise InputError(f"{where} needs a public key, which is the line that `daeron key` prints")
    return key


def _parties(document: Mapping[str, Any], role: str) -> dict[str, PublicKey]:
    table = _table(document, role)
    for name in table:
        if not is_valid_name(name):
            raise InputError(f"[{role}] has {quoted(name)}, but a name has {NAME_RULE}")
    return {name: _key(table[name], f"[{role}] {name}") for name in sorted(table, key=name_order)}


def _text(value: object, what: str, canonical: Any = canonical_level) -> str:
    text: str = canonical(str(value)) if isinstance(value, str | int | float) else ""
    if not 0 < len(text) <= MAX_TEXT_LENGTH:
        raise InputError(f"{what} must be a number, or text of 1 to {MAX_TEXT_LENGTH:,} characters")
    return text


def _column(name: str, table: Any) -> Declared:
    where = f"the column {quoted(name)}"
    _only(table, ("range", "levels", "missing"), where)
    for key, values in table.items():
        if not isinstance(values, list) or not (values or key == "missing"):
            raise InputError(f"{where}: {key} must be a list in [ ], with something in it")
    missing = tuple(sorted({_text(it, f"{where}: a missing code") for it in table.get("missing", ())}))
    if "levels" in table:
        levels = [_text(level, f"{where}: a level") for level in table["levels"]]
        if "range" in table:
            raise InputError(f"{where} has both levels and a range; give one")
        if (twice := first_repeat([*levels, *missing])) is not None:
            raise InputError(f"{where} lists {quoted(twice)} twice")
        return Declared(tuple(levels), missing=missing)
    limits = table.get("range", [-math.inf, math.inf])
    are_numbers = all(type(it) is float or (type(it) is int and abs(it) < 2**1000) for it in limits)
    if len(limits) != 2 or not are_numbers or not limits[0] <= limits[1]:
        raise InputError(f"{where}: range must be [LOWEST, HIGHEST]")
    return Declared((), float(limits[0]), float(limits[1]), missing)


def _rules(table: Any) -> Rules:
    defaults = {name.replace("_", "-"): value for name, value in Rules._field_defaults.items()}
    _only(table, defaults, "[rules]")
    for name, value in table.items():
        if isinstance(defaults[name], bool) and not isinstance(value, bool):
            raise InputError(f"[rules] {name} must be true or false")
        if type(value) is not type(defaults[name]) or not (isinstance(value, bool) or 0 < value < 2**31):
            raise InputError(f"[rules] {name} must be a whole number of at least 1")
    return Rules(**{name.replace("-", "_"): value for name, value in table.items()})
