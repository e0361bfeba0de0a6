"""A proven bound on the gap, from the totals of a dual point.

A Newton step dx solves A'(u + W A dx) = -(the penalty's subgradient), for the rows' derivatives u and
curvature W. So v = u + W A dx is feasible for the dual problem, whose value there is under the optimum. The
sites give A'v as it really is, after clipping v to its domain, and the proof stands only if that is right
to rounding.
"""

import math

from daeron_node.programs.fit import Position
from daeron_node.programs.problem import Problem

_ROUNDING = 1e-12
_MARGIN = 1.1  # where classes separate the bound is tight, and rounding alone could put it under the gap


def proven_gap(problem: Problem, here: Position) -> float:
    """In the loss's units. Infinite unless every site gave its part of a dual point that is feasible."""
    totals = here.totals
    if totals.certified < problem.census.sites:
        return math.inf
    gradient = totals.dual_gradient.copy()
    gradient[list(problem.pinned)] = 0.0
    # The second term is for a column whose rows all have a loss of almost 0, and so no terms to speak of.
    rounding = _ROUNDING * (totals.dual_magnitude + 10 * totals.dual_magnitude[0] * problem.typical_sizes())
    return _MARGIN * problem.penalty.duality_gap(here.point, gradient, rounding, totals.loss, totals.dual_gap)
