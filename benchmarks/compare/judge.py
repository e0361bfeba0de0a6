"""Finds when a trace first came within the tolerance of the exact optimum."""

from collections.abc import Sequence

import numpy as np

from benchmarks.compare.contender import Point
from benchmarks.compare.jobs import TOLERANCE
from benchmarks.compare.problem import Problem

WORTH_CHECKING = 2 * TOLERANCE
POINTS_AT_ONCE = 32


def first_within_tolerance(trace: Sequence[Point], problem: Problem) -> Point | None:
    """A sample of the rows rules out the points that are far off; only all the rows can accept one."""
    points = sorted(trace, key=lambda point: point.time)
    for start in range(0, len(points), POINTS_AT_ONCE):
        batch = points[start : start + POINTS_AT_ONCE]
        models = np.array([point.model for point in batch], dtype=float)
        near = np.flatnonzero(problem.estimated_gaps(models) < WORTH_CHECKING)
        if near.size:
            within = near[problem.gaps(models[near]) < TOLERANCE]
            if within.size:
                return batch[within[0]]
    return None
