"""The functions that exist, the arguments of each, and which columns an expression reads as what."""

import difflib
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from daeron_node.formula.syntax import COMPARISONS, Node, parse
from daeron_node.limits import MAX_DEGREE, MAX_SPLINE_COLUMNS

ELEMENTWISE = (
    *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "ceiling"),
    *("sin", "cos", "tan", "tanh"),
)
FACTORS = ("C", "factor", "as.factor", "relevel")
SUMMARIES = ("mean", "sd", "median", "center", "scale")  # which need a number from all sites' rows
BASES = ("poly", "ns")  # which give several columns
# A parameter that ends in ? may be left out.
_PARAMETERS = dict.fromkeys((*ELEMENTWISE, *SUMMARIES, "I", "is.na", "as.numeric", "offset"), "x") | {
    **dict.fromkeys(("C", "relevel"), "x ref? levels?"),
    **dict.fromkeys(("factor", "as.factor"), "x levels? ref?"),
    "log": "x base?",
    "round": "x digits?",
    "pmin": "x y",
    "pmax": "x y",
    "ifelse": "test yes no",
    "cut": "x breaks right?",
    "poly": "x degree raw?",
    "ns": "x df? knots? Boundary.knots?",
    "Surv": "time time2? event?",
}
_OTHER_NAMES = {"ln": "log", "ceil": "ceiling", "minimum": "pmin", "maximum": "pmax", "where": "ifelse"}
_OTHER_NAMES |= {"min": "pmin", "max": "pmax", "bs": "ns", "cr": "ns", "rcs": "ns", "s": "ns"}
_OWN_PLACES = {
    **dict.fromkeys((*BASES, "offset", "strata"), "can only be a term of a formula's right side"),
    "Surv": "can only be a formula's left side",
    "cbind": "is not supported; write the share, as in I(events / trials), with --weights trials",
    "c": "is a list, which can only follow %in%, or give knots or breaks",
}


class Use(NamedTuple):
    """A column that an expression reads."""

    node: Node
    kind: str  # "number", "text", or "" for whatever the file holds


class Spline(NamedTuple):
    columns: int
    knots: tuple[float, ...] | None  # the inner ones, if they are given
    boundary: tuple[float, ...] | None


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message, if one of them is much like the word."""
    by_key = {name.casefold(): name for name in known if name}
    close = difflib.get_close_matches(word.casefold()[:100], by_key, 1, 0.6)
    return f"; did you mean {by_key[close[0]]!r}?" if close else ""


def arguments(call: Node) -> dict[str, Node]:
    """By the parameters' names."""
    if call.value not in _PARAMETERS:
        word = call.value.removeprefix("np.")
        hint = nearest(_OTHER_NAMES.get(word, word), [*_PARAMETERS, "strata"])
        raise call.error(f"there is no function {call.value[:60]!r}{hint}")
    declared = _PARAMETERS[call.value].split()
    names = [name.removesuffix("?") for name in declared]
    usage = f"{call.value} takes {', '.join(names)}"
    given: dict[str, Node] = {}
    for part in call.parts:
        if part.kind == "keyword":
            if part.value not in names or part.value in given:
                raise part.error(f"{usage}, each once" + "; equality is written ==" * (call.value == "I"))
            given[part.value] = part.parts[0]
    free = [name for name in names if name not in given]
    placed = [part for part in call.parts if part.kind != "keyword"]
    if len(placed) > len(free):
        raise placed[len(free)].error(f"{usage}, and no more")
    given |= dict(zip(free, placed, strict=False))
    if absent := [name for name in declared if not name.endswith("?") and name not in given]:
        raise call.error(f"{usage}, and {absent[0]} is not given")
    return given


def number_of(node: Node) -> float:
    if node.kind == "prefix" and node.value in "+-":
        return number_of(node.parts[0]) * (-1 if node.value == "-" else 1)
    if node.kind == "name" and node.value == "Inf":
        return math.inf
    if node.kind != "number":
        raise node.error("a plain number should come here")
    return float(node.value)


def whole_number(node: Node, least: int, most: int) -> int:
    if not least <= (number := number_of(node)) <= most or number % 1:
        raise node.error(f"a whole number from {least} to the limit of {most} should come here")
    return int(number)


def truth_of(node: Node | None, default: bool) -> bool:
    if node is None:
        return default
    if node.kind != "truth" and node.key not in (("name", "T", ()), ("name", "F", ())):
        raise node.error("TRUE or FALSE should come here")
    return node.value in ("1", "T")


def items_of(node: Node) -> tuple[Node, ...]:
    return node.parts if node.calls("c") else (node,)


def rising_numbers(node: Node, fewest: int, most: int, finite: bool = True) -> tuple[float, ...]:
    numbers = tuple(sorted(map(number_of, items_of(node))))
    if not fewest <= len(set(numbers)) == len(numbers) <= most or (finite and math.inf in map(abs, numbers)):
        count = fewest if fewest == most else f"from {fewest} to {most}"
        raise node.error(f"{count} different{' finite' * finite} numbers should come here, as in c(40, 60)")
    return numbers


def spline_of(call: Node) -> Spline:
    given = arguments(call)
    boundary = rising_numbers(given["Boundary.knots"], 2, 2) if "Boundary.knots" in given else None
    if ("df" in given) == ("knots" in given):
        raise call.error("ns takes either df or knots, as in ns(age, 3) or ns(age, knots = c(40, 60))")
    if "df" in given:
        return Spline(whole_number(given["df"], 1, MAX_SPLINE_COLUMNS), None, boundary)
    knots = rising_numbers(given["knots"], 1, MAX_SPLINE_COLUMNS - 1)
    if boundary and not boundary[0] < knots[0] <= knots[-1] < boundary[1]:
        raise given["knots"].error("the knots must lie between the Boundary.knots")
    return Spline(len(knots) + 1, knots, boundary)


def degree_of(call: Node) -> int:
    return whole_number(arguments(call)["degree"], 1, MAX_DEGREE)


def breaks_of(call: Node) -> tuple[float, ...]:
    return rising_numbers(arguments(call)["breaks"], 2, 100, finite=False)


def is_learnt(node: Node) -> bool:
    """Whether the call needs constants that come from the rows of all sites."""
    if node.calls("poly"):
        return not truth_of(arguments(node).get("raw"), False)
    return node.calls("ns", *SUMMARIES)


def learnt_calls(node: Node) -> Iterator[Node]:
    """Inner calls come first, since the outer ones need them."""
    for part in node.parts:
        yield from learnt_calls(part)
    if is_learnt(node):
        yield node


def compared_as(parts: Iterable[Node]) -> str:
    """How a column is read that is compared with these."""
    kinds = {item.kind for part in parts for item in items_of(part)}
    if "text" in kinds:
        return "text"
    return "" if kinds <= {"name", "truth"} else "number"


def uses(node: Node, kind: str = "") -> Iterator[Use]:
    """Every column that the expression reads, if its own value is wanted as `kind`. Raises FormulaError."""
    if node.kind == "name":
        if node.value == ".":
            raise node.error("the dot, for all other columns, can only be added to a formula's right side")
        yield Use(node, kind)
    elif node.kind == "keyword":
        raise node.error("equality is written ==")
    elif node.kind == "prefix":
        yield from uses(node.parts[0], "" if node.value == "!" else "number")
    elif node.kind == "chain":
        yield from _chain_uses(node)
    elif node.kind == "call":
        if node.value in _OWN_PLACES:
            raise node.error(f"this {_OWN_PLACES[node.value]}")
        yield from _call_uses(node, kind)


def _chain_uses(node: Node) -> Iterator[Use]:
    if node.operators[0] == ":":
        raise node.error("an interaction can't stand within an expression; multiply numbers with *")
    if node.operators[0] not in COMPARISONS:
        for part in node.parts:
            yield from uses(part, "" if node.operators[0] in "&|" else "number")
        return
    kind = compared_as(node.parts)
    if not {"%in%", "not in"}.intersection(node.operators):
        for part in node.parts:
            yield from uses(part, kind)
        return
    if len(node.parts) > 2:
        raise node.error("put parentheses around the test with %in%")
    for item in items_of(node.parts[1]):
        _check_level(item)
    yield from uses(node.parts[0], kind)


def _check_level(node: Node) -> Node:
    if node.kind in ("name", "call", "keyword", "chain"):
        raise node.error("a level should come here: a number, or text between quotes")
    if node.kind == "prefix":
        number_of(node)
    return node


def reference_of(factor: Node) -> Node | None:
    """Also from statsmodels' C(arm, Treatment('placebo'))."""
    level = arguments(factor).get("ref")
    if level and level.calls("Treatment") and len(level.parts) == 1:
        (level,) = level.parts
        if level.kind == "keyword" and level.value == "reference":
            (level,) = level.parts
    return level and _check_level(level)


def _call_uses(call: Node, kind: str) -> Iterator[Use]:
    given = arguments(call)
    if call.value == "ifelse":
        yield from uses(given["test"])
        for part in (given["yes"], given["no"]):
            yield from uses(part, branches_as(call, kind))
        return
    if "digits" in given:
        whole_number(given.pop("digits"), -15, 15)
    if call.value == "cut":
        breaks_of(call)
        truth_of(given.get("right"), True)
    if call.value in FACTORS:
        reference_of(call)
    for item in items_of(given["levels"]) if "levels" in given else ():
        _check_level(item)
    for name in ("x", "y", "base"):
        if name in given:
            yield from uses(given[name], argument_as(call, kind))


def branches_as(call: Node, kind: str) -> str:
    given = arguments(call)
    return "text" if "text" in (given["yes"].kind, given["no"].kind) else kind


def argument_as(call: Node, kind: str) -> str:
    """How a function reads a column, if its own value is wanted as `kind`."""
    if call.value in FACTORS:
        return "text"
    return {"I": kind, "is.na": ""}.get(call.value, "number")


@lru_cache(maxsize=16)
def parse_filter(text: str) -> Node:
    tree = parse("--where", text)
    if "~" in (*tree.operators, tree.value if tree.kind == "prefix" else ""):
        raise tree.error("a filter is a condition, such as age >= 18 and arm == 'drug'; negation is ! or not")
    if not list(uses(tree)):
        raise tree.error("a filter needs a column, as in age >= 18")
    for call in learnt_calls(tree):
        raise call.error("a filter can't depend on other rows; write the number itself")
    return tree
