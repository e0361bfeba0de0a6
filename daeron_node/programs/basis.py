"""Agrees a formula's knots, centres and scales over all sites."""

import math

import numpy as np

from daeron_node.formula.basis import Basis, Constants, learnt_in
from daeron_node.formula.expressions import degree_of, spline_of
from daeron_node.formula.syntax import Node
from daeron_node.programs.base import Program, ask
from daeron_node.programs.quantiles import interpolated, means_and_deviations
from daeron_node.questions.samples import Adopt, CountBelow, ExtendPolynomial

_NEGLIGIBLE = 1e-9  # a polynomial's scale, as a share of the column's deviation


def agree_basis(formula: str, least: int = 1) -> Program[Basis]:
    """Over `FormulaSamples`. A spline's boundary has `least` rows at or beyond each end.

    Raises InputError if the rows can't give a call what it needs.
    """
    basis: Basis = ()
    for number, call in enumerate(learnt_in(formula)):
        rows = round((yield from ask(Adopt(basis))).rows)
        if rows < 2 * least:
            raise call.error("there are too few complete rows in which this is finite")
        try:
            if call.calls("ns"):
                constants = yield from _knots(call, number, rows, least)
            elif call.calls("poly"):
                constants = yield from _recurrence(call, number, rows)
            else:
                constants = yield from _summary(call, number, rows)
        except OverflowError:
            raise call.error("the values are too large for this; divide them, within the call") from None
        basis += (constants,)
    return basis


def _knots(call: Node, number: int, rows: int, least: int) -> Program[Constants]:
    """As in R, the inner knots are at evenly spaced quantiles of the rows within the boundary."""
    spline, first, last = spline_of(call), 0.0, rows - 1.0
    places = [] if spline.boundary else [least - 1.0, rows - least]
    if spline.knots is None:
        if spline.boundary:
            limits = np.array([[spline.boundary[0], math.nextafter(spline.boundary[1], math.inf)]])
            below = yield from ask(CountBelow(np.array([number]), limits))
            first, last = below.rows[0].round() - (0, 1)
        if last < first:
            raise call.error("no row lies between the Boundary.knots")
        places += np.linspace(first, last, spline.columns + 1)[1:-1].tolist()
    found = (
        (yield from interpolated(np.full(len(places), number), np.array(places))).tolist() if places else []
    )
    lowest, highest = spline.boundary or (found.pop(0), found.pop(0))
    inner = spline.knots or found
    if spline.knots and not lowest < inner[0] <= inner[-1] < highest:
        raise call.error(
            f"the knots must lie between the boundary's, which are {lowest:g} and {highest:g}; "
            "move them, or give Boundary.knots"
        )
    within = [knot for knot in inner if lowest < knot < highest]
    if lowest == highest or (inner and not within):
        raise call.error(
            "too many rows have the same value for this spline; give its knots, or use C() or cut()"
        )
    # A knot on the boundary would leave a column empty.
    inner = [lowest + (within[0] - lowest) / 8 if knot <= lowest else min(knot, highest) for knot in inner]
    inner = [highest - (highest - within[-1]) / 8 if knot == highest else knot for knot in inner]
    return Constants(call.title, knots=(lowest, *inner, highest))


def _recurrence(call: Node, number: int, rows: int) -> Program[Constants]:
    spread = yield from means_and_deviations(np.array([number]))
    centres, scales = [float(spread.means[0])], [math.sqrt(rows)]
    for _ in range(degree_of(call)):
        sums = yield from ask(ExtendPolynomial(number, tuple(centres), tuple(scales)))
        scales.append(math.sqrt(sums.squares))
        if not scales[-1] > max(_NEGLIGIBLE * scales[1], 1e-14 * abs(centres[0])):
            raise call.error("the degree must be less than the number of different values")
        centres.append(centres[0] + sums.moment / sums.squares)
    return Constants(call.title, centres=tuple(centres[:-1]), scales=tuple(scales))


def _summary(call: Node, number: int, rows: int) -> Program[Constants]:
    if call.calls("median"):
        median = yield from interpolated(np.array([number]), np.array([(rows - 1) / 2]))
        return Constants(call.title, centres=tuple(median.tolist()))
    spread = yield from means_and_deviations(np.array([number]))
    centres = () if call.calls("sd") else tuple(spread.means.tolist())
    scales = tuple(spread.deviations.tolist()) if call.calls("sd", "scale") else ()
    if scales and not scales[0] > 1e-15 * abs(spread.means[0]):
        raise call.error("this has the same value in every row, so it has no scale")
    return Constants(call.title, centres=centres, scales=scales)
