"""The constants that a formula takes from the rows of all sites: knots, centres and scales."""

from itertools import pairwise
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.formula.expressions import degree_of, spline_of
from daeron_node.formula.syntax import Node
from daeron_node.formula.terms import parse_formula


class Constants(NamedTuple):
    call: str  # as it is written
    knots: tuple[float, ...] = ()  # of a spline: rising, with the boundary's first and last
    centres: tuple[float, ...] = ()  # a polynomial has one for each degree
    scales: tuple[float, ...] = ()  # a polynomial has one more, for its constant


Basis = tuple[Constants, ...]  # in the order of `Formula.learnt`


def learnt_in(formula: str) -> list[Node]:
    return parse_formula(formula).learnt() if formula else []


def check_basis(formula: str, basis: Basis, whole: bool = True) -> None:
    """Raises InputError unless these could be the formula's constants, or without `whole` its first."""
    calls = learnt_in(formula)
    is_complete = len(basis) == len(calls) or (len(basis) < len(calls) and not whole)
    if not is_complete or not all(map(_fits, calls, basis)):
        raise InputError("the knots and centres are not those of the formula")


def _fits(call: Node, constants: Constants) -> bool:
    knots = constants.knots
    if call.calls("ns"):
        counts = spline_of(call).columns + 1, 0, 0
    elif call.calls("poly"):
        counts = 0, degree_of(call), degree_of(call) + 1
    else:
        counts = 0, int(not call.calls("sd")), int(call.calls("sd", "scale"))
    return (
        constants.call == call.title
        and counts == (len(knots), len(constants.centres), len(constants.scales))
        and all(scale > 0 for scale in constants.scales)
        and all(lower <= upper for lower, upper in pairwise(knots))
        and (not knots or (knots[0] < knots[1] and knots[-2] < knots[-1]))
    )
