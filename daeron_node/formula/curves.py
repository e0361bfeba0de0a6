"""The columns of a natural spline and of an orthogonal polynomial. They are those of R's ns() and poly()."""

from collections.abc import Sequence

import numpy as np

from daeron_node.arrays import Floats

_ORDER = 4  # cubic
_ROWS_AT_ONCE = 2**14


def natural_spline(x: Floats, knots: Sequence[float]) -> Floats:
    """A column for each interval between the knots. Beyond the outer ones, each is a straight line."""
    lowest, width = knots[0], knots[-1] - knots[0]
    padded = np.pad((np.array(knots) - lowest) / width, _ORDER - 1, mode="edge")
    ends = np.array([0.0, 1.0])
    # Without the first B-spline there is no constant. The rest are combined to have no curvature at the ends.
    curvatures = _b_splines(ends, padded, derivative=2)[:, 1:]
    combinations = np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:]
    derivatives = _b_splines(ends, padded, derivative=1)[:, 1:] @ combinations
    columns = np.empty((len(x), len(knots) - 1), order="F")
    for start in range(0, len(x), _ROWS_AT_ONCE):
        part = (x[start : start + _ROWS_AT_ONCE] - lowest) / width
        inside = part.clip(0.0, 1.0)
        beyond = (part - inside)[:, None] * derivatives[(part > 1).astype(int)]
        columns[start : start + _ROWS_AT_ONCE] = _b_splines(inside, padded)[:, 1:] @ combinations + beyond
    return columns


def _b_splines(x: Floats, knots: Floats, derivative: int = 0) -> Floats:
    """By the recurrence of Cox and de Boor."""
    intervals = (np.searchsorted(knots, x, "right") - 1).clip(_ORDER - 1, len(knots) - _ORDER - 1)
    splines: Floats = np.eye(len(knots) - 1)[intervals]
    for degree in range(1, _ORDER):
        supports = knots[degree:] - knots[:-degree]
        splines = splines / np.where(supports > 0, supports, np.inf)
        left, right = splines[:, :-1], splines[:, 1:]
        if degree >= _ORDER - derivative:
            splines = degree * (left - right)
        else:
            splines = (x[:, None] - knots[: -degree - 1]) * left + (knots[degree + 1 :] - x[:, None]) * right
    return splines


def orthogonal_polynomials(x: Floats, centres: Sequence[float], scales: Sequence[float]) -> Floats:
    """A column for each degree from 0 to that of the last centre, by the three-term recurrence."""
    columns = np.empty((len(x), len(scales)), order="F")
    columns[:, 0] = 1 / scales[0]
    for degree, centre in enumerate(centres):
        below = scales[degree] * columns[:, degree - 1] if degree else 0.0
        columns[:, degree + 1] = ((x - centre) * columns[:, degree] - below) / scales[degree + 1]
    return columns
