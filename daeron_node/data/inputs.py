"""Which columns a formula and a filter read, and as what."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.formula.expressions import FACTORS, Use, arguments, nearest, parse_filter, uses
from daeron_node.formula.syntax import Node, Place
from daeron_node.formula.terms import ROLE_KINDS, Formula, parse_formula, variable_uses
from daeron_node.protocol.names import listed, name_key, quoted
from daeron_node.protocol.schema import Schema, coded_columns

SITE = "site"  # stands for the site's name, in a table that has no such column


class Input(NamedTuple):
    use: Use
    kind: str  # as which it is read. A model may know more of that than its formula says.
    known_levels: tuple[str, ...] = ()


def inputs_for_fit(formula: Formula | None, where: str, by: str = "") -> list[Input]:
    found = list(uses(parse_filter(where))) if where else []
    if by:
        found.append(Use(Node("name", by, Place("--by", by, 0, len(by))), "text"))
    if formula:
        found += [use for variable in formula.variables for use in variable_uses(variable)]
        found += _other_uses(formula)
    return list({(use.node.value, use.kind): Input(use, use.kind) for use in reversed(found)}.values())[::-1]


def inputs_for_model(model: Schema) -> list[Input]:
    formula, levels = parse_formula(model.formula), dict(coded_columns(model))
    found = [use for variable in formula.variables for use in variable_uses(variable)]
    found += [use for node in formula.offsets for use in uses(node, "number")]
    inputs = {(use.node.value, use.kind): Input(use, use.kind) for use in found}
    for variable in formula.variables:
        known = levels.get(formula.name_of(variable), ())
        if _plain_column(variable):
            (use,) = uses(variable)
            inputs[use.node.value, use.kind] = Input(use, "text" if known else "number", known)
    return list(inputs.values())


def no_such_column(node: Node, names: Sequence[str], advice: str) -> InputError:
    if name_key(node.value) == SITE:
        hint = ". It stands for the site's name only with a table for each site, or with --site NAME"
    else:
        hint = nearest(node.value, names) or f"; the columns are {listed(filter(None, names), 20)}{advice}"
    if node.place.flag == "--where" and "?" not in hint:
        hint += f". A level goes between quotes, as in {quoted(node.value)}"
    return node.error(f"there is no column {quoted(node.value)}{hint}")


def not_in_dot(formula: Formula) -> list[str]:
    """The columns that the formula has in such a way that its dot doesn't stand for them."""
    plain = (_plain_column(term[0]) for term in formula.terms if len(term) == 1)
    nodes = [*formula.removed, *filter(None, plain), *(use.node for use in _other_uses(formula))]
    return [node.value for node in nodes]


def _plain_column(variable: Node) -> Node | None:
    if variable.calls(*FACTORS):
        return _plain_column(arguments(variable)["x"])
    return variable if variable.kind == "name" else None


def _other_uses(formula: Formula) -> Iterator[Use]:
    for role, node in formula.others:
        yield from uses(node, ROLE_KINDS[role])
    if formula.response and formula.response.kind != "name":
        yield from uses(formula.response)
