"""From a sum of Gram matrices to a triangular factor that has all its digits.

A Gram matrix has the square of its rows' condition number, so for columns such as two timestamps its sum is
mostly rounding. Then the next question has the sites whiten their rows by this factor before they multiply.
That sum is near the identity, and the product of the two factors is as good as a QR factor of the pooled
rows. So the factor improves from step to step, and costs no exchange of its own.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.factors import RESOLUTION, cholesky, recentred, safe_shift
from daeron_node.model.geometry import Geometry
from daeron_node.model.level_geometry import LevelGeometry
from daeron_node.model.metric import Metric
from daeron_node.programs.levels import (
    LevelFrame,
    level_factor,
    longest_text_column,
    next_level_frame,
    plain_level_frame,
)
from daeron_node.programs.problem import Problem
from daeron_node.questions.base import from_triangle
from daeron_node.questions.levels import ByLevel

_RESOLVED_PIVOT = 1e-4  # in a correlation matrix's factor; under it, half of the digits are gone
_PLAIN_PIVOT = 2e-3  # above it, the next Gram matrix will do without whitening
_SHARP_PIVOT = 0.01
_RIDGE = RESOLUTION / 4  # keeps the factor invertible, and is too small to hide a redundant column


class Frame(NamedTuple):
    """How the sites are to give their Gram matrices."""

    centre: Floats
    factor: Floats | None = None  # upper triangular, on the free coordinates
    axes: Floats | None = None  # the columns of its inverse, as moves of a whole model
    norms: Floats | None = None  # the sizes of the free columns, when the factor was made
    levels: LevelFrame | None = None  # in place of those three, where a long text column is eliminated

    @property
    def by_level(self) -> ByLevel | None:
        return None if self.levels is None else self.levels.asked


class Curvature(NamedTuple):
    geometry: Geometry  # of the loss and the L2 penalty together
    is_resolved: bool  # rounding has spoilt no direction of it
    is_sharp: bool  # a better frame would add next to nothing
    frame: Frame  # in which it was given
    triangle: Floats  # as it was given
    next_frame: Frame


def plain_frame(problem: Problem, centre: Floats) -> Frame:
    """For a curvature of which nothing is known yet."""
    column = longest_text_column(problem)
    if column is None:
        return Frame(centre)
    centre = centre.copy()
    centre[column.start : column.stop] = 0.0  # or the levels' Gram matrix would not be diagonal
    return Frame(centre, levels=plain_level_frame(problem, column))


def factorise(problem: Problem, frame: Frame, triangle: Floats) -> Curvature:
    """`triangle` is the total of the answers in this frame."""
    if frame.levels is not None:
        return _factorise_by_level(problem, frame, frame.levels, triangle)
    free, gram = problem.free, from_triangle(triangle)
    l2 = problem.penalty.on_coefficients(problem.penalty.l2, problem.size)
    if frame.factor is None or frame.axes is None or frame.norms is None:
        norms = _geometry(problem, frame.centre, np.zeros((0, problem.size)), gram.diagonal().clip(0)).norms
        ridge = (l2 + (_RIDGE * norms) ** 2)[free]
        upper, pivot = cholesky(gram[np.ix_(free, free)] + np.diag(ridge))
    else:
        stretched = frame.axes[:, free] * np.sqrt(l2[free] + (_RIDGE * frame.norms) ** 2)
        upper, pivot = cholesky(gram + stretched @ stretched.T)
        upper = upper @ frame.factor
    factor = np.zeros((len(free), problem.size))
    factor[:, free] = upper
    shift = frame.centre
    if len(frame.centre):
        shift = safe_shift(frame.centre, _weighted_mean(factor, problem.classes))
    if problem.classes > 1 and problem.settings.intercept:
        # Only differences of classes matter, so this is the column of the intercept that is pinned.
        factor[:, 0] = -factor[:, 1 : problem.classes].sum(axis=1)
    geometry = _geometry(problem, frame.centre, factor, np.zeros(problem.size))
    moved = recentred(factor, -shift)[:, free]
    next_frame = _frame_for(problem, frame.centre + shift, moved, geometry.norms[free], pivot)
    return Curvature(geometry, pivot > _RESOLVED_PIVOT, pivot > _SHARP_PIVOT, frame, triangle, next_frame)


def _factorise_by_level(problem: Problem, frame: Frame, levels: LevelFrame, sums: Floats) -> Curvature:
    factor, pivot = level_factor(levels, frame.centre, sums, problem.penalty.l2)
    geometry = LevelGeometry(factor, frame.centre, problem.pinned, problem.penalty)
    next_levels, next_centre = next_level_frame(problem, levels, frame.centre, factor)
    next_frame = Frame(next_centre, levels=next_levels)
    return Curvature(geometry, pivot > _RESOLVED_PIVOT, pivot > _SHARP_PIVOT, frame, sums, next_frame)


def _geometry(problem: Problem, centre: Floats, factor: Floats, diagonal: Floats) -> Geometry:
    return Geometry(Metric(centre, factor, diagonal, problem.pinned), problem.penalty)


def _weighted_mean(factor: Floats, classes: int) -> Floats:
    """Of the centred features, with each row weighted by its curvature. It is the best centre."""
    products = (factor[:, :classes].T @ factor).reshape(classes, -1, classes)
    sums = np.einsum("kjk->j", products)
    return np.asarray(sums[1:] / (sums[0] or 1.0))


def _frame_for(problem: Problem, centre: Floats, upper: Floats, norms: Floats, pivot: float) -> Frame:
    lengths = np.linalg.norm(upper, axis=0)
    is_used = lengths > 0
    is_well_conditioned = (np.abs(upper.diagonal()) >= _PLAIN_PIVOT * lengths).all()
    if is_well_conditioned and pivot > _RESOLVED_PIVOT:
        return Frame(centre)
    upper = upper + np.diag(1.0 * ~is_used)
    axes = np.zeros((len(upper), problem.size))
    axes[:, problem.free] = np.linalg.inv(upper).T
    return Frame(centre, upper, axes, norms)
