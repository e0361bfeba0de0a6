"""What model.json holds of a formula, and which coefficients belong to which of its terms."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, Constants
from daeron_node.formula.curves import natural_spline, orthogonal_polynomials
from daeron_node.formula.expressions import BASES, arguments
from daeron_node.formula.terms import Formula, feature_names_of, parse_formula
from daeron_node.protocol.interactions import Column, Interaction, names_of
from daeron_node.protocol.schema import Schema, feature_names

_NUMBERS = ("knots", "centres", "scales")


def basis_json(basis: Basis) -> dict[str, Any]:
    return {it.call: {key: list(getattr(it, key)) for key in _NUMBERS if getattr(it, key)} for it in basis}


def basis_from_json(formula: str, record: Any) -> Basis:
    """In the formula's order, since a tool may have sorted the keys."""
    calls = [call.title for call in parse_formula(formula).learnt()]
    try:
        basis = tuple(
            Constants(call, *(tuple(map(float, record[call].get(key, ()))) for key in _NUMBERS))
            for call in calls
        )
        if all(math.isfinite(number) for it in basis for number in (*it.knots, *it.centres, *it.scales)):
            return basis
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        pass
    raise InputError('the model\'s "basis" lacks the knots or centres of its formula')


def interactions_of(formula: Formula, levels: dict[str, tuple[str, ...]]) -> tuple[Interaction, ...]:
    """`levels` are those of each variable that has any."""
    return tuple(
        tuple(Column(name, levels.get(name, ())) for name in names)
        for term in formula.terms
        if len(term) > 1
        for names in product(*(feature_names_of(formula, variable) for variable in term))
    )


def term_features(schema: Schema) -> dict[str, list[str]]:
    """The names of each term's coefficients. Without a formula, each column is a term."""
    if not schema.formula:
        plain = {name: [name] for name in feature_names(schema._replace(columns=()))}
        return plain | {column.name: list(names_of((column,))) for column in schema.columns}
    formula = parse_formula(schema.formula)
    titles = {
        name: variable.title if variable.calls(*BASES) else name
        for variable in formula.variables
        for name in feature_names_of(formula, variable)
    }
    terms: dict[str, list[str]] = {}
    for columns in (*((column,) for column in schema.columns), *schema.interactions):
        title = ":".join(titles.get(column.name, column.name) for column in columns)
        terms.setdefault(title, []).extend(names_of(columns))
    return terms


class Curve(NamedTuple):
    """A main effect that is a spline or an orthogonal polynomial."""

    term: str
    argument: str  # such as age, or log(dose)
    features: list[str]
    span: tuple[float, float]  # a spline's boundary; for a polynomial, two deviations around the mean
    knots: tuple[float, ...]  # the inner ones
    columns: Callable[[Floats], Floats]  # a row for each value of the argument, and a column for each feature


def curves_of(schema: Schema) -> list[Curve]:
    if not schema.formula:
        return []
    formula, basis = parse_formula(schema.formula), {it.call: it for it in schema.basis}
    curves = []
    for variable, *others in formula.terms:
        if others or not variable.calls(*BASES) or variable.title not in basis:
            continue
        _, knots, centres, scales = constants = basis[variable.title]
        span = (knots[0], knots[-1]) if knots else (centres[0] - 2 * scales[1], centres[0] + 2 * scales[1])
        names, argument = feature_names_of(formula, variable), arguments(variable)["x"].title
        curves.append(Curve(variable.title, argument, names, span, knots[1:-1], partial(_columns, constants)))
    return curves


def _columns(constants: Constants, x: Floats) -> Floats:
    x = np.asarray(x, np.float64)
    if constants.knots:
        return natural_spline(x, constants.knots)
    return orthogonal_polynomials(x, constants.centres, constants.scales)[:, 1:]
