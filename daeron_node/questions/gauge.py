"""The safe curvature at a point, from which the table's steps get their metric.

It needs no earlier question and no fixed cohort: the total of any sites is divided by their weight.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Vector
from daeron_node.model.families.base import Smoothing
from daeron_node.model.objective import Objective
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length

WIDTH_SHARE = 0.3  # of a typical residual, over which a kink is smoothed
_DAMPING = 0.25


class Gauged(NamedTuple):
    """Each is a site's mean times its weight."""

    weight: float
    loss: float
    mass: float  # the curvature along an intercept
    log_residual: float  # for a loss with a kink
    gram: Vector  # a triangle of the curvature, for features less the question's centre


class Gauge(NamedTuple):
    number: int  # unique in the job
    point: Vector
    centre: Vector
    width: float  # 0 leaves it to each site

    def blank(self) -> Gauged:
        return Gauged(0.0, 0.0, 0.0, 0.0, np.zeros(triangle_length(len(self.point))))

    def check(self, size: int, classes: int) -> None:
        fits = len(self.point) == size and len(self.centre) in (0, size // classes - 1)
        expect(fits and self.width >= 0, "a question of the metric doesn't fit")

    def answer(self, objective: Objective) -> Gauged:
        site = linear(objective)
        family, rows = site.family, site.sample
        site.passes += len(rows) / site.rows
        scores = site.scores(rows, self.point)
        width = log_residual = 0.0
        if family.kink:
            residuals = np.abs(scores - rows.target)
            width = self.width or WIDTH_SHARE * float(np.median(residuals) or residuals.max() or 1.0)
            log_residual = float(np.log(np.hypot(residuals, width)) @ rows.shares)
        found = family.over(rows).derivatives(
            scores, rows.target, Smoothing(max(width, family.least_width), _DAMPING)
        )
        return Gauged(
            weight=site.weight,
            loss=site.weight * float(found.losses @ rows.shares),
            mass=site.weight * rows.mass(found.second),
            log_residual=site.weight * log_residual,
            gram=site.weight * to_triangle(site.gram(rows.gram, found.second, self.centre)),
        )
