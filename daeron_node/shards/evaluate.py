"""Gives an expression its value in each row. A cell that is missing makes the result missing, as in R."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.cells import canonical_level
from daeron_node.data.settle import as_levels
from daeron_node.data.table import Field, Mask, Table, TypedColumn
from daeron_node.formula import expressions as grammar
from daeron_node.formula.basis import Basis
from daeron_node.formula.curves import natural_spline, orthogonal_polynomials
from daeron_node.formula.syntax import COMPARISONS, Node
from daeron_node.protocol.names import level_key, listed, number_text, quoted

TRUTHS = ("FALSE", "TRUE")
_Function = Callable[..., Any]
_ELEMENTWISE: dict[str, _Function] = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "log": np.log,
    "as.numeric": np.positive,
}
_OF_TWO: dict[str, _Function] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_SORTABLE_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?: [0-9:.]+)?")


def of_numbers(values: Floats, missing: Mask) -> TypedColumn:
    """Unlike a table's, its cells may be NaN or infinite without being missing."""
    return TypedColumn(np.where(missing, math.nan, values), missing)


def _of_truths(holds: Mask, missing: Mask) -> TypedColumn:
    return TypedColumn.of_codes(np.where(missing, -1, holds).astype(np.int32), TRUTHS)


class Evaluator:
    """A call whose constants are not in `basis` stands for its argument, which shows the missing cells."""

    def __init__(self, table: Table, basis: Basis = (), mentions: bool = False) -> None:
        """With `mentions`, a level that a comparison names and that no row has gets a notice."""
        self.table, self.mentions = table, mentions
        self.fields = {(field.name, field.use): field for field in table.with_role("input")}
        self.constants = {constants.call: constants for constants in basis}

    def columns(self, variable: Node) -> list[TypedColumn]:
        """Of one of a formula's variables."""
        if not variable.calls(*grammar.BASES):
            return [self.value(variable)]
        x, constants = self.numbers(grammar.arguments(variable)["x"]), self.constants.get(variable.title)
        count = grammar.spline_of(variable).columns if variable.calls("ns") else grammar.degree_of(variable)
        if not grammar.is_learnt(variable):
            matrix = x.values[:, None] ** np.arange(1, count + 1)
        elif constants is None:
            return [x] * count
        elif constants.knots:
            matrix = natural_spline(x.values, constants.knots)
        else:
            matrix = orthogonal_polynomials(x.values, constants.centres, constants.scales)[:, 1:]
        return [TypedColumn(column, x.missing) for column in matrix.T]

    def in_use(self, column: TypedColumn) -> TypedColumn:
        """With only the levels that its rows have."""
        return column if column.levels is None else column.take(slice(None))

    def value(self, node: Node, kind: str = "") -> TypedColumn:
        """`kind` is as in `expressions.uses`."""
        rows = self.table.rows
        if node.kind == "name":
            return self.table.columns[self.fields[node.value, kind]]
        if node.kind == "number":
            return TypedColumn(np.full(rows, float(node.value)), np.zeros(rows, np.bool_))
        if node.kind in ("text", "truth"):
            return TypedColumn.of_codes(np.zeros(rows, np.int32), [_level_named(node)])
        if node.kind == "call":
            return self._call(node, kind)
        if node.kind == "prefix" and node.value == "!":
            operand = self.truths(node.parts[0])
            return _of_truths(operand.values == 0, operand.missing)
        if node.kind == "prefix":
            operand = self.numbers(node.parts[0])
            return replace(operand, values=-operand.values) if node.value == "-" else operand
        if node.operators[0] in COMPARISONS:
            return self._comparison(node)
        if node.operators[0] in ("&", "|"):
            return reduce(_both if node.operators[0] == "&" else _either, map(self.truths, node.parts))
        result = self.numbers(node.parts[0])
        for operator, part in zip(node.operators, node.parts[1:], strict=True):
            result = _combined(_OF_TWO[operator], result, self.numbers(part))
        return result

    def numbers(self, node: Node) -> TypedColumn:
        return as_numbers(node, self.value(node, "number"))

    def truths(self, node: Node) -> TypedColumn:
        column = self.value(node)
        if column.levels is not None and not set(map(level_key, column.levels)) <= {"0", "1"}:
            example = f"{node.title[:60]} == {quoted(column.levels[0])}"
            raise node.error(f"a condition should come here, such as {example}")
        column = as_numbers(node, column)
        if not (np.isin(column.values, (0, 1)) | column.missing).all():
            raise node.error(f"a condition should come here, such as {node.title[:60]} > 0")
        return _of_truths(column.values == 1, column.missing)

    def levels(self, node: Node, field: Field, kind: str = "text") -> TypedColumn:
        column = self.value(node, kind)
        if column.levels is not None:
            return column
        return as_levels(field, replace(column, missing=column.missing | ~np.isfinite(column.values)))

    def _call(self, call: Node, kind: str) -> TypedColumn:
        given, function = grammar.arguments(call), call.value
        if function == "ifelse":
            return self._choice(call, kind)
        if function == "I":
            return self.value(given["x"], kind)
        if function == "is.na":
            return _of_truths(self.value(given["x"]).missing, np.zeros(self.table.rows, np.bool_))
        if function in grammar.FACTORS:
            column = self.levels(given["x"], Field.of_term(call.title, "feature", "text"))
            return self._ordered(given["x"], column, given["levels"]) if "levels" in given else column
        x = self.numbers(given["x"])
        if "base" in given:
            return _combined(lambda x, base: np.log(x) / np.log(base), x, self.numbers(given["base"]))
        if function in _ELEMENTWISE:
            return replace(x, values=_ELEMENTWISE[function](x.values))
        if function in _OF_TWO:
            return _combined(_OF_TWO[function], x, self.numbers(given["y"]))
        if function == "round":
            digits = int(grammar.number_of(given["digits"])) if "digits" in given else 0
            return replace(x, values=x.values.round(digits))
        if function == "cut":
            return _cut(x, grammar.breaks_of(call), grammar.truth_of(given.get("right"), True))
        if (constants := self.constants.get(call.title)) is None:
            return x
        (centre,), (scale,) = constants.centres or (0.0,), constants.scales or (1.0,)
        if function in ("center", "scale"):
            return replace(x, values=(x.values - centre) / scale)
        return of_numbers(np.full(len(x.values), scale if function == "sd" else centre), x.missing)

    def _ordered(self, subject: Node, column: TypedColumn, levels: Node) -> TypedColumn:
        """A level that is not listed is missing."""
        items = grammar.items_of(levels)
        for item in items:
            self._check_level(subject, column, item)
        order = tuple(map(_level_named, items))
        keys = set(map(level_key, order))
        return replace(
            column.keeping([level_key(level) in keys for level in column.levels or ()]), order=order
        )

    def _choice(self, call: Node, kind: str) -> TypedColumn:
        given, kind = grammar.arguments(call), grammar.branches_as(call, kind)
        test, yes, no = self.truths(given["test"]), *(self.value(given[it], kind) for it in ("yes", "no"))
        holds = test.values == 1
        missing = test.missing | np.where(holds, yes.missing, no.missing)
        if kind == "text":
            field = Field.of_term(call.title, "feature", "text")
            yes, no = (self.levels(given[branch], field) for branch in ("yes", "no"))
        if yes.levels is None or no.levels is None:
            yes, no = as_numbers(given["yes"], yes), as_numbers(given["no"], no)
            return of_numbers(np.where(holds, yes.values, no.values), missing)
        places = {level: place for place, level in enumerate(dict.fromkeys([*yes.levels, *no.levels]))}
        yes, no = (it.recoded(map(places.__getitem__, it.levels or ()), [*places]) for it in (yes, no))
        return TypedColumn.of_codes(np.where(missing, -1, np.where(holds, yes.values, no.values)), [*places])

    def _comparison(self, node: Node) -> TypedColumn:
        """18 <= age < 65 is both comparisons."""
        kind = grammar.compared_as(node.parts)
        if node.operators[0] in ("%in%", "not in"):
            return self._membership(node, kind)
        sides = pairwise((part, self.value(part, kind)) for part in node.parts)
        tests = (
            self._compare(it, *left, *right) for it, (left, right) in zip(node.operators, sides, strict=True)
        )
        return reduce(_both, tests)

    def _membership(self, node: Node, kind: str) -> TypedColumn:
        subject, items = node.parts[0], grammar.items_of(node.parts[1])
        column = self.value(subject, kind)
        if column.levels is None:
            wanted = [float(number_text(level_key(_level_named(item))) or "nan") for item in items]
            holds = np.isin(column.values, wanted)
        else:
            for item in items:
                self._check_level(subject, column, item)
            keys = {level_key(_level_named(item)) for item in items}
            holds = np.array([*(level_key(level) in keys for level in column.levels), False])[column.values]
        return _of_truths(holds == (node.operators[0] == "%in%"), column.missing)

    def _compare(
        self, operator: str, first: Node, left: TypedColumn, second: Node, right: TypedColumn
    ) -> TypedColumn:
        if left.levels is None or right.levels is None:
            left, right = as_numbers(first, left), as_numbers(second, right)
            unknown = np.isnan(left.values) | np.isnan(right.values)
            return _of_truths(_OF_TWO[operator](left.values, right.values), unknown)
        keys = sorted({level_key(level) for level in (*left.levels, *right.levels)})
        if operator in ("==", "!="):
            self._check_level(first, left, second)
            self._check_level(second, right, first)
        elif set(keys) <= set(order := [level_key(level) for level in left.order or right.order]):
            keys = order
        elif not (all(map(_SORTABLE_DATE.fullmatch, keys)) or set(keys) <= {"0", "1"}):
            raise first.error(
                f"{operator} compares numbers, dates such as '2024-01-31', or the levels of an ordered "
                "column; list other levels with %in%, as in stage %in% c('III', 'IV')"
            )
        ranks = {key: rank for rank, key in enumerate(keys)}
        left, right = (
            it.recoded([ranks[level_key(of)] for of in it.levels or ()], keys) for it in (left, right)
        )
        return _of_truths(_OF_TWO[operator](left.values, right.values), left.missing | right.missing)

    def _check_level(self, subject: Node, column: TypedColumn, named: Node) -> None:
        """A misspelled level would match no row, in silence."""
        if not self.mentions or subject.kind != "name" or named.kind not in ("text", "truth"):
            return
        levels, wanted = column.levels or (), _level_named(named)
        is_site = any(field.name == subject.value and field.index < 0 for field in self.fields.values())
        if is_site or level_key(wanted) in map(level_key, levels):
            return
        problem = f"no row has the level {quoted(wanted)} of {quoted(subject.value)}"
        if len(wanted) > 2 and wanted.casefold() in map(str.casefold, levels):
            raise named.error(problem + grammar.nearest(wanted, levels))
        self.table.notify(f"{problem}, whose levels here are {listed(levels, 8) or 'none'}")


def _level_named(literal: Node) -> str:
    if literal.kind == "truth":
        return TRUTHS[int(literal.value)]
    return canonical_level(literal.value) if literal.kind == "text" else literal.title


def as_numbers(node: Node, column: TypedColumn) -> TypedColumn:
    """TRUE is 1, and a level that spells a number is that number."""
    if column.levels is None:
        return column
    texts = [number_text(level_key(level)) for level in column.levels]
    if "" in texts:
        raise node.error(
            f"a number should come here, but this is text, such as {quoted(column.levels[texts.index('')])}"
        )
    return TypedColumn(np.array([*map(float, texts), math.nan])[column.values], column.missing)


def _combined(function: _Function, left: TypedColumn, right: TypedColumn) -> TypedColumn:
    return of_numbers(function(left.values, right.values), left.missing | right.missing)


def _both(left: TypedColumn, right: TypedColumn) -> TypedColumn:
    fails = (left.values == 0) | (right.values == 0)
    return _of_truths(~fails, (left.missing | right.missing) & ~fails)


def _either(left: TypedColumn, right: TypedColumn) -> TypedColumn:
    holds = (left.values == 1) | (right.values == 1)
    return _of_truths(holds, (left.missing | right.missing) & ~holds)


def _cut(x: TypedColumn, breaks: Sequence[float], closed_above: bool) -> TypedColumn:
    """A value outside the breaks is missing."""
    opening, closing = "(]" if closed_above else "[)"
    texts = [f"{number:.15g}".replace("inf", "Inf") for number in breaks]
    levels = [f"{opening}{lower},{upper}{closing}" for lower, upper in pairwise(texts)]
    codes = np.searchsorted(breaks, x.values, "left" if closed_above else "right") - 1
    codes[codes >= len(levels)] = -1  # NaN sorts last
    return TypedColumn.of_codes(codes.astype(np.int32), levels, order=levels)
