"""The sizes that make one set of rules fit any data: the metric, the ruler, and what counts as zero."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.problem.constraints import parse_constraint
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.losses import Squared, make_loss
from daeron_node.problem.moments import pull_of_fitted, to_metric, variances
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Metric, Moments, Tally


class Scales:
    """Made from the first survey of a group, and kept up to date with the curvature measured later."""

    def __init__(self, settings: Settings, survey: Tally) -> None:
        self.settings, self.loss = settings, make_loss(settings)
        self.constraint = parse_constraint(settings.constraint)
        self.custom = settings.loss == "custom"
        self.plain_moments = survey.moments[0]
        self.soft_moments: Moments | None = None
        self.dense = len(self.plain_moments.covariance) > 1
        self.features = len(self.plain_moments.mean) - 1
        self.baseline = float(survey.losses[0])  # soon the loss of a model without features
        self.curves = not (self.custom or isinstance(self.loss, Squared))
        self._ruler: tuple[float, Geometry] | None = None

    def geometry(self, metric: Metric) -> Geometry:
        return Geometry(metric, self.settings.l1, self.constraint)

    def floor(self, model: Floats) -> float:
        """A gap below this is rounding. It ends the fits whose least loss is zero."""
        if self.custom or self.loss.classifies:
            return (1e-14 if self.custom else 1e-9) * abs(self.baseline) + 1e-150
        moments = self.plain_moments
        typical = np.abs(moments.mean[1:]) + np.sqrt(variances(moments)[1:])
        magnitude = abs(model[0]) + float(typical @ np.abs(model[1:]))
        residual = 1e-10 * self.loss.width(self.baseline) + 1e-14 * magnitude
        return float(self.loss(np.array([residual, -residual]), np.zeros(2))[0].max()) + 1e-150

    def size(self, loss: float, model: Floats) -> float:
        """What gaps and radii are measured against. Only a custom objective can be negative."""
        if self.custom:
            return max(abs(loss), 1e-12 * (self.baseline - loss), 1e-100) if loss or self.baseline else 1.0
        return max(loss, self.floor(model))

    def typical_metric(self, size: float) -> Metric:
        settings = self.settings
        if self.custom:
            return self.measured_metric(self.plain_moments)
        return to_metric(
            self.plain_moments, self.loss.typical_curvature(size), settings.l2, settings.intercept
        )

    def measured_metric(self, moments: Moments) -> Metric:
        return to_metric(moments, 1.0, self.settings.l2, self.settings.intercept)

    def update(self, moments: Moments) -> None:
        """Takes the curvature for the ruler: soft for a classifier, and plain otherwise."""
        if self.loss.classifies:
            self.soft_moments = moments
        else:
            self.plain_moments = moments
        self._ruler = None

    def ruler(self, size: float) -> Geometry:
        """The metric of the gap's radius. It ignores kinks, which say nothing of how far the optimum is."""
        if self._ruler is None or not 0.8 < size / self._ruler[0] < 1.25:
            metric = (
                self.measured_metric(self.soft_moments) if self.soft_moments else self.typical_metric(size)
            )
            self._ruler = size, self.geometry(metric)
        return self._ruler[1]

    def radius(self, size: float, gap: float) -> float:
        """The guess of how far the optimum may be. A diagonal hides long valleys, so it guesses further."""
        root, l2 = math.sqrt(size), self.settings.l2
        if self.dense or not self.features:
            return 0.3 * root
        guess = root if self.custom else 0.5 * root
        if not l2:
            return guess
        # The penalty alone keeps the coefficients this close, which leaves only the intercept to guess.
        stiffest = float(self.ruler(size).diagonal.max())
        return min(guess, math.sqrt(2 * gap * stiffest / l2) + 0.05 * root)

    def first_points(self, survey: Tally, known: Floats) -> list[Floats]:
        """A model without features, the nodes' own fits pooled, and the models in `known`, all feasible."""
        constant = np.zeros(self.features + 1)
        constant[0] = survey.constant * self.settings.intercept
        size = max(survey.fit_loss, 1e-6 * self.baseline, 1e-100)
        geometry = self.geometry(self.typical_metric(size))
        points = [
            geometry.point(constant, np.zeros_like(constant), 0.0),
            *(self.constraint.snap_model(model) for model in known),
        ]
        if self.dense:
            pull = self.loss.typical_curvature(size) * pull_of_fitted(self.plain_moments, constant)
            points.append(geometry.point(constant, pull, 1.0))
        return points
