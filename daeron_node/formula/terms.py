"""A formula's sides: its response, and the terms that +, -, :, *, / and ^ expand to."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from daeron_node.formula.expressions import (
    BASES,
    FACTORS,
    Use,
    arguments,
    degree_of,
    learnt_calls,
    number_of,
    reference_of,
    spline_of,
    uses,
    whole_number,
)
from daeron_node.formula.syntax import Node, parse
from daeron_node.limits import MAX_INTERACTION, MAX_LEARNT, MAX_TERMS

Term = tuple[Node, ...]  # the variables that are multiplied, in the order written
_Numbers = tuple[int, ...]  # a term, while it is expanded: the numbers of its variables
_MOST_PRODUCTS = 100 * MAX_TERMS  # that the expansion may try, since most can be repeats


class Survival(NamedTuple):
    entry: Node | None
    time: Node
    status: Node | None  # without it, every time is an event's


class Formula(NamedTuple):
    response: Node | None  # the status, if it is `Surv`
    survival: Survival | None
    terms: tuple[Term, ...]  # the main effects first, then pairs, and so on
    intercept: bool
    offsets: tuple[Node, ...]
    strata: tuple[Node, ...]
    has_dot: bool  # every column that the formula doesn't name is a main effect
    removed: tuple[Node, ...]  # columns that are subtracted

    @property
    def variables(self) -> list[Node]:
        return list({variable.place: variable for term in self.terms for variable in term}.values())

    @property
    def others(self) -> Iterator[tuple[str, Node]]:
        """What a row has besides its features and its target, each with its role."""
        if self.survival:
            pairs = (("entry", self.survival.entry), ("time", self.survival.time))
            yield from ((role, node) for role, node in pairs if node)
        yield from (("shift", node) for node in self.offsets)
        yield from (("strata", node) for node in self.strata)

    def learnt(self) -> list[Node]:
        """The calls whose constants come from the rows of all sites, in an order in which they can."""
        trees = [*self.variables, *filter(None, [self.response]), *(node for _, node in self.others)]
        return list({call.title: call for tree in trees for call in learnt_calls(tree)}.values())

    def name_of(self, variable: Node) -> str:
        """C(stage) is called stage, unless the formula has that column in another way too."""
        inner = variable
        while inner.calls(*FACTORS):
            inner = arguments(inner)["x"]
        if inner is variable or inner.kind != "name":
            return variable.title
        rivals = (other for other in self.variables if other is not variable)
        is_in_dot = self.has_dot and (variable,) not in self.terms
        return variable.title if is_in_dot or inner.key in map(_bare_key, rivals) else inner.title

    def references(self) -> tuple[str, ...]:
        """As --reference takes them."""
        chosen = ((it, reference_of(it)) for it in self.variables if it.calls(*FACTORS))
        return tuple(
            f"{self.name_of(it)}={ref.value if ref.kind == 'text' else ref.title}"
            for it, ref in chosen
            if ref
        )


def _bare_key(variable: Node) -> tuple[object, ...]:
    return _bare_key(arguments(variable)["x"]) if variable.calls(*FACTORS) else variable.key


ROLE_KINDS = {"entry": "number", "time": "number", "shift": "number", "strata": "text"}


def variable_uses(variable: Node) -> Iterator[Use]:
    return uses(arguments(variable)["x"], "number") if variable.calls(*BASES) else uses(variable)


def feature_names_of(formula: Formula, variable: Node) -> list[str]:
    """Of the columns that a variable gives. A factor is one."""
    name = formula.name_of(variable) if variable.calls(*FACTORS) else variable.title
    if not variable.calls(*BASES):
        return [name]
    count = degree_of(variable) if variable.calls("poly") else spline_of(variable).columns
    return [f"{name}[{number}]" for number in range(1, count + 1)]


def main_effects(formula: Formula) -> list[str]:
    """The names of the columns that the terms of one variable give."""
    return [name for term in formula.terms if len(term) == 1 for name in feature_names_of(formula, term[0])]


@lru_cache(maxsize=16)
def parse_formula(text: str) -> Formula:
    """Raises FormulaError for whatever can be found wrong without the data."""
    tree = parse("--formula", text)
    if tree.operators != ("~",) and (tree.kind, tree.value) != ("prefix", "~"):
        raise tree.error("a formula has one ~ between the target and the terms, as in y ~ age + arm")
    response = tree.parts[0] if tree.operators else None
    survival = _survival(response) if response and response.calls("Surv") else None
    formula = _Expansion().formula(tree.parts[-1], survival.status if survival else response, survival)
    for variable in formula.variables:
        feature_names_of(formula, variable)
        if not list(variable_uses(variable)):
            raise variable.error("a term needs a column")
        if not survival and formula.response and variable.key == formula.response.key:
            raise variable.error("the target can't be a term too")
    for node in (*filter(None, [formula.response]), *(node for _, node in formula.others)):
        if not list(uses(node)):
            raise node.error("a column should come here")
    if response and response.operators[:1] == ("+",):
        raise response.error("a formula has one target; a sum of columns goes within I()")
    if len(learnt := formula.learnt()) > MAX_LEARNT:
        raise learnt[MAX_LEARNT].error(
            f"this is past the limit of {MAX_LEARNT} splines, polynomials and centres"
        )
    return formula


def _survival(call: Node) -> Survival:
    given = arguments(call)
    if len(given) == 3:
        return Survival(given["time"], given["time2"], given["event"])
    return Survival(None, given["time"], given.get("event") or given.get("time2"))


class _Expansion:
    def __init__(self) -> None:
        self.variables: list[Node] = []
        self.numbers: dict[tuple[object, ...], int] = {}
        self.intercept = True
        self.removed: list[_Numbers] = []
        self.products = 0

    def formula(self, side: Node, response: Node | None, survival: Survival | None) -> Formula:
        terms = [self.term(numbers) for numbers in sorted(self.expand(side, outermost=True), key=len)]
        apart = {term[0].place: term[0] for term in terms if _is_special(term[0])}.values()
        removed = [term[0] for term in map(self.term, self.removed) if len(term) == 1]
        strata = [part for call in apart if call.calls("strata") for part in call.parts]
        return Formula(
            response,
            survival,
            tuple(term for term in terms if not _is_special(term[0])),
            self.intercept,
            offsets=tuple(arguments(call)["x"] for call in apart if call.calls("offset")),
            strata=tuple(strata),
            has_dot=any(node.kind == "name" for node in apart),
            removed=tuple(node for node in removed if node.kind == "name" and not _is_special(node)),
        )

    def term(self, numbers: _Numbers) -> Term:
        term = tuple(self.variables[number] for number in numbers)
        for variable in term:
            if len(term) > 1 and _is_special(variable):
                raise variable.error("this can be added to a formula, but can't be part of an interaction")
        return term

    def expand(self, node: Node, outermost: bool = False) -> list[_Numbers]:
        operator = node.operators[0] if node.operators else ""
        if operator in ("+", "-"):
            return self.sum(node, zip(("+", *node.operators), node.parts, strict=True), outermost)
        if outermost:
            return self.sum(node, [("+", node)], outermost)
        if node.kind in ("name", "call"):
            if self.numbers.setdefault(node.key, len(self.variables)) == len(self.variables):
                self.variables.append(node)
            return [(self.numbers[node.key],)]
        if operator == "^":
            return self.power(node)
        if operator in (":", "*", "/"):
            return self.product(node)
        if operator == "|":
            raise node.error("there are no random effects; --cluster gives errors that allow for groups")
        if node.kind == "text":
            raise node.error("a column's name goes between backticks, and not between quotes")
        if node.kind in ("number", "truth", "prefix") and node.value != "!":
            raise node.error("arithmetic goes within I(), as in I(age / 10)")
        raise node.error(f"a condition goes within I(), as in I({node.title[:60]})")

    def sum(self, node: Node, signed: Iterable[tuple[str, Node]], outermost: bool) -> list[_Numbers]:
        terms: list[_Numbers] = []
        for sign, part in signed:
            if part.kind == "prefix" and part.value in "+-":
                sign, part = "+" if sign == part.value else "-", part.parts[0]
            if outermost and part.kind == "number" and number_of(part) in (0, 1):
                self.intercept = (sign == "+") == (number_of(part) == 1)
            elif sign == "+":
                terms = self.distinct(node, [*terms, *self.expand(part)])
            else:
                self.removed += (unwanted := self.expand(part))
                sets = set(map(frozenset, unwanted))
                terms = [term for term in terms if frozenset(term) not in sets]
        return terms

    def product(self, node: Node) -> list[_Numbers]:
        terms = self.expand(node.parts[0])
        for operator, part in zip(node.operators, node.parts[1:], strict=True):
            more = self.expand(part)
            if operator == "/":  # nesting: the right side within everything on the left
                together = tuple(number for term in terms for number in term)
                terms = self.distinct(node, [*terms, *self.crossed(node, [together], more)])
            else:
                alone = [*terms, *more] if operator == "*" else []
                terms = self.distinct(node, [*alone, *self.crossed(node, terms, more)])
        return terms

    def power(self, node: Node) -> list[_Numbers]:
        terms = base = self.expand(node.parts[0])
        if len(base) == 1 and not _is_special(self.variables[base[0][0]]):
            # R takes it for the term itself, which is never what was meant.
            raise node.error(f"a power goes within I(), as in I({node.title[:60]})")
        for variable in (self.variables[number] for term in base for number in term):
            self.term((self.numbers[variable.key],) * 2)
        for _ in range(whole_number(node.parts[1], 1, MAX_INTERACTION) - 1):
            terms = self.distinct(node, [*terms, *self.crossed(node, terms, base)])
        return terms

    def crossed(self, node: Node, left: list[_Numbers], right: list[_Numbers]) -> list[_Numbers]:
        self.products += len(left) * len(right)
        if self.products > _MOST_PRODUCTS:
            raise node.error(f"this expands past the limit of {MAX_TERMS:,} terms")
        return [tuple(dict.fromkeys(first + second)) for first in left for second in right]

    def distinct(self, node: Node, terms: list[_Numbers]) -> list[_Numbers]:
        """b:a is a:b, and keeps the spelling that came first."""
        found: dict[frozenset[int], _Numbers] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
            if len(term) > MAX_INTERACTION:
                raise node.error(f"this is past the limit of {MAX_INTERACTION} variables in one interaction")
        if len(found) > MAX_TERMS:
            raise node.error(f"this expands past the limit of {MAX_TERMS:,} terms")
        return list(found.values())


def _is_special(variable: Node) -> bool:
    return variable.calls("offset", "strata") or variable.key == ("name", ".", ())
