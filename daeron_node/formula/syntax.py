"""From text to a tree, with R's order of operations."""

import re
from collections.abc import Callable
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.limits import MAX_FORMULA_LENGTH, MAX_MAGNITUDE, MAX_NESTING

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | `(?P<backticked>[^`]+)`
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<mark>%in%|%/%|%%|\*\*|&&|\|\||[<>=!]=|[-+*/^:~<>=!&|(),\[\]])""",
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")
_SPELLINGS = {"**": "^", "&&": "&", "and": "&", "||": "|", "or": "|", "not": "!", "in": "%in%"}
_TRUTHS = {"TRUE": "1", "True": "1", "FALSE": "0", "False": "0"}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "%in%", "not in")
_CONTEXT = 36  # characters that a message shows on each side of the place


class Place(NamedTuple):
    flag: str  # that gave the text
    text: str
    start: int
    end: int

    @property
    def written(self) -> str:
        return " ".join(self.text[self.start : self.end].split())

    def through(self, last: "Place") -> "Place":
        return self._replace(end=last.end)


class FormulaError(InputError):
    """Its message shows the text, with marks under the place."""

    def __init__(self, place: Place, problem: str) -> None:
        first, last = max(place.start - _CONTEXT, 0), min(place.end, place.start + _CONTEXT)
        line = "".join(it if it.isprintable() else " " for it in place.text[first : last + _CONTEXT])
        before, after = "..." * (first > 0), "..." * (last + _CONTEXT < len(place.text))
        marks = " " * (len(before) + place.start - first) + "^" * max(last - place.start, 1)
        super().__init__(f"{place.flag}: {problem}\n    {before}{line}{after}\n    {marks}")


class Node(NamedTuple):
    """A chain has the operands of one precedence side by side, so that a long sum is not a deep tree."""

    kind: str  # "number", "truth", "text", "name", "call", "keyword", "prefix" or "chain"
    value: str  # a literal, a name, or a prefix's operator
    place: Place
    parts: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()  # between a chain's parts

    @property
    def key(self) -> tuple[object, ...]:
        """The same for two spellings that differ only in spaces, parentheses or the form of a number."""
        value = float(self.value) if self.kind == "number" else self.value
        return self.kind, value, self.operators, *(part.key for part in self.parts)

    @property
    def title(self) -> str:
        return self.value if self.kind == "name" else self.place.written

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def error(self, problem: str) -> FormulaError:
        return FormulaError(self.place, problem)


class _Token(NamedTuple):
    kind: str
    value: str
    place: Place


def parse(flag: str, text: str) -> Node:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"{flag} has {len(text):,} characters, past the limit of {MAX_FORMULA_LENGTH:,}")
    parser = _Parser(_tokens(flag, text))
    tree = parser.sides()
    parser.expect("", "an operator")
    return tree


def _tokens(flag: str, text: str) -> list[_Token]:
    tokens, at = [], 0
    while (at := at + len(_SPACE.match(text, at)[0])) < len(text):  # type: ignore[index]
        if not (found := _TOKEN.match(text, at)):
            raise FormulaError(Place(flag, text, at, at + 1), _why_no_token(text[at]))
        kind, place = found.lastgroup or "", Place(flag, text, at, found.end())
        value = found[kind]
        if kind == "backticked":
            kind = "name"
        elif kind == "text":
            value = value[1:-1]
        elif kind == "number" and float(value) > MAX_MAGNITUDE:
            raise FormulaError(place, f"this number is past the limit of {MAX_MAGNITUDE:g}")
        elif value in _SPELLINGS:
            kind, value = "mark", _SPELLINGS[value]
        elif value in _TRUTHS:
            kind, value = "truth", _TRUTHS[value]
        tokens.append(_Token(kind, value, place))
        at = found.end()
    return [*tokens, _Token("mark", "", Place(flag, text, len(text), len(text)))]


def _why_no_token(character: str) -> str:
    if character in "'\"`":
        return "this quote never closes"
    if character in "\u2018\u2019\u201c\u201d":
        return "write a straight quote, ' or \""
    return f"{character!r} has no meaning here; a name with it goes between backticks, as in `2nd dose (mg)`"


class _Parser:
    """One method for each precedence, from the loosest down."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens, self.at, self.depth = tokens, 0, 0

    def sees(self, *marks: str, ahead: int = 0) -> bool:
        token = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return token.kind == "mark" and token.value in marks

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, mark: str, what: str) -> _Token:
        if self.sees(mark):
            return self.take()
        raise self.unexpected(what)

    def unexpected(self, what: str) -> FormulaError:
        token = self.tokens[self.at]
        if self.sees(""):
            return FormulaError(token.place, f"the text ends where {what} should come")
        hint = "; equality is written ==" * self.sees("=")
        if token.kind == "name" and self.at and self.tokens[self.at - 1].kind == "name":
            hint = "; a name with spaces goes between backticks, as in `blood pressure`"
        return FormulaError(token.place, f"{what} should come here{hint}")

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise FormulaError(self.tokens[self.at].place, f"this is nested past the limit of {MAX_NESTING}")
        node = rule()
        self.depth -= 1
        return node

    def chain(self, rule: Callable[[], Node], *marks: str) -> Node:
        first = self.tokens[self.at].place
        parts, operators = [rule()], []
        while operator := self.operator(marks):
            operators.append(operator)
            parts.append(rule())
        place = first.through(self.tokens[self.at - 1].place)
        return Node("chain", "", place, tuple(parts), tuple(operators)) if operators else parts[0]

    def operator(self, marks: tuple[str, ...]) -> str:
        if "not in" in marks and self.sees("!") and self.sees("%in%", ahead=1):
            self.at += 2
            return "not in"
        return self.take().value if self.sees(*marks) else ""

    def prefixed(self, rule: Callable[[], Node]) -> Node:
        mark, operand = self.take(), self.nested(rule)
        return Node("prefix", mark.value, mark.place.through(self.tokens[self.at - 1].place), (operand,))

    def sides(self) -> Node:
        return self.prefixed(self.either) if self.sees("~") else self.chain(self.either, "~")

    def either(self) -> Node:
        return self.chain(self.both, "|")

    def both(self) -> Node:
        return self.chain(self.negation, "&")

    def negation(self) -> Node:
        return self.prefixed(self.negation) if self.sees("!") else self.chain(self.sum, *COMPARISONS)

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.remainder, "*", "/")

    def remainder(self) -> Node:
        return self.chain(self.interaction, "%%", "%/%")

    def interaction(self) -> Node:
        return self.chain(self.signed, ":")

    def signed(self) -> Node:
        if self.sees("+", "-"):
            return self.prefixed(self.signed)
        first, base = self.tokens[self.at].place, self.atom()
        if not self.operator(("^",)):
            return base
        exponent = self.nested(self.signed)
        return Node("chain", "", first.through(self.tokens[self.at - 1].place), (base, exponent), ("^",))

    def atom(self) -> Node:
        if self.sees("(", "["):
            opening = self.take()
            listed = self.call("c", opening.place, ")" if opening.value == "(" else "]")
            is_grouping = opening.value == "(" and len(listed.parts) == 1
            if is_grouping and listed.parts[0].kind == "keyword":
                raise listed.parts[0].error("equality is written ==")
            return listed.parts[0] if is_grouping else listed
        if self.tokens[self.at].kind == "mark":
            raise self.unexpected("a column or a value")
        token = self.take()
        if token.kind == "name" and self.operator(("(",)):
            return self.call(token.value, token.place, ")")
        return Node(token.kind, token.value, token.place)

    def call(self, function: str, first: Place, closing: str) -> Node:
        arguments = []
        while not self.sees(closing):
            arguments.append(self.nested(self.argument))
            if not self.operator((",",)):
                break
        return Node("call", function, first.through(self.expect(closing, repr(closing)).place), (*arguments,))

    def argument(self) -> Node:
        if self.tokens[self.at].kind != "name" or not self.sees("=", ahead=1):
            return self.either()
        name, _ = self.take(), self.take()
        value = self.either()
        return Node("keyword", name.value, name.place.through(value.place), (value,))
