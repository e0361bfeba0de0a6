"""When a text column is long enough to be eliminated, and from the sums by level to their factor."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.factors import RESOLUTION, cholesky, safe_shift
from daeron_node.model.level_geometry import LevelFactor
from daeron_node.model.rows import Rows
from daeron_node.programs.problem import Problem
from daeron_node.protocol.shapes import WIDEST_FACTOR
from daeron_node.questions.levels import ByLevel

_LEAST_LEVELS = 64  # under this, the whole Gram matrix costs as little
_MOST_CELLS = 2**22  # levels times other features
_MOST_OTHERS = 512  # past this, a wide job is sooner done by L-BFGS
_PLAIN_PIVOT = 2e-3
_RIDGE = RESOLUTION / 4
_ROUNDING = 1e-15


class LevelFrame(NamedTuple):
    asked: ByLevel
    factor: Floats  # upper triangular; the axes are the columns of its inverse, or 0 for a pinned feature


def has_long_text_column(problem: Problem) -> bool:
    return any(len(column.levels) >= _LEAST_LEVELS for column in problem.schema.columns)


def longest_text_column(problem: Problem) -> range | None:
    """Its features, if eliminating them pays."""
    widths = [len(column.levels) or 1 for column in problem.schema.columns]
    count = max(widths, default=0)
    others = problem.size - count
    is_supported = problem.family.rows is Rows and problem.penalty.constraint.total is None
    is_too_costly = problem.size > WIDEST_FACTOR and (others > _MOST_OTHERS or count * others > _MOST_CELLS)
    if is_too_costly or not (is_supported and has_long_text_column(problem)):
        return None
    first = sum(widths[: widths.index(count)])
    return range(first, first + count)


def plain_level_frame(problem: Problem, column: range) -> LevelFrame:
    side = problem.size - 1 - len(column)
    asked = ByLevel(column.start, np.zeros((len(column) + 1, side)), np.eye(side), is_plain=True)
    return _frame(problem, asked, np.eye(side))


def _frame(problem: Problem, asked: ByLevel, upper: Floats) -> LevelFrame:
    is_free = ~np.isin(asked.others + 1, problem.pinned)
    return LevelFrame(asked._replace(axes=asked.axes * is_free[:, None]), upper)


def level_factor(
    frame: LevelFrame, centre: Floats, flat: Floats, l2: float = 0.0
) -> tuple[LevelFactor, float]:
    """With the least pivot of the deviations' factor, as a share of what was summed."""
    asked = frame.asked
    masses, sums, gram = asked.split(flat)
    shifts = sums / np.where(masses > 0, masses, np.inf)[:, None]
    means = asked.means + shifts @ frame.factor
    within = gram - shifts.T @ sums
    uncentred = means + centre[asked.others] if len(centre) else means
    squares = masses @ uncentred**2 + np.einsum("ij,ij->j", within @ frame.factor, frame.factor).clip(0)
    stretched = asked.axes * np.sqrt(l2 + _RIDGE**2 * squares)
    ridge = stretched @ stretched.T
    np.fill_diagonal(within, np.maximum(within.diagonal(), _ROUNDING * gram.diagonal()))
    upper, pivot = cholesky(within + ridge)
    summed = np.sqrt((gram + ridge).diagonal())
    is_used = upper.diagonal() > 0
    pivot = float(np.min(upper.diagonal()[is_used] / summed[is_used], initial=pivot))
    factor = LevelFactor(
        levels=1 + asked.first + np.arange(asked.level_count),
        head=np.append(0, 1 + asked.others),
        masses=masses,
        means=np.column_stack((np.ones(len(means)), means)),
        within=np.column_stack((np.zeros(len(upper)), upper @ frame.factor)),
    )
    return factor, pivot


def next_level_frame(
    problem: Problem, frame: LevelFrame, centre: Floats, factor: LevelFactor
) -> tuple[LevelFrame, Floats]:
    """With its centre, which is the mean of the other features, each row weighted by its curvature."""
    means = factor.means[:, 1:]
    if len(centre):
        shift = safe_shift(centre[frame.asked.others], factor.masses @ means / (factor.masses.sum() or 1.0))
        means = means - shift
        centre = centre.copy()
        centre[frame.asked.others] += shift
    asked, upper = frame.asked, factor.within[:, 1:]
    lengths = np.sqrt(factor.masses @ means**2 + (upper**2).sum(axis=0))
    is_well_conditioned = (np.abs(upper.diagonal()) >= _PLAIN_PIVOT * lengths).all()
    if is_well_conditioned and len(upper) >= _LEAST_LEVELS:  # with fewer columns, whitening costs little
        return plain_level_frame(problem, range(asked.first, asked.first + asked.level_count)), centre
    upper = upper + np.diag(1.0 * (upper.diagonal() == 0))
    axes = np.asarray(np.linalg.inv(upper).T, dtype=float)
    return _frame(problem, ByLevel(asked.first, means, axes), upper), centre
