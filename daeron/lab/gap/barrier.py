"""The optimum of pooled rows by a barrier method, for what is no linear programme.

It shares no code with the nodes' solver, which it is there to judge.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.constraints import Constraint, parse_constraint
from daeron_node.errors import DaeronError
from daeron_node.protocol.settings import Settings

LOSSES = ("lad", "quantile", "huber", "squared", "logistic", "hinge")
_LEVELS = [10.0**-power for power in range(10)]  # of smoothing, as a share of the objective
_NEWTON_STEPS = 100


def row_losses(settings: Settings, scores: Floats, target: Floats) -> Floats:
    """A classifier's targets are -1 and 1."""
    losses: Floats
    match settings.loss:
        case "logistic":
            losses = np.logaddexp(0, -scores * target)
        case "hinge":
            losses = np.maximum(1 - scores * target, 0)
        case "squared":
            losses = (scores - target) ** 2 / 2
        case "huber":
            inner = np.minimum(sizes := np.abs(scores - target), settings.huber_delta)
            losses = inner * (sizes - inner / 2)
        case "quantile":
            losses = np.maximum(
                settings.quantile * (under := target - scores), (settings.quantile - 1) * under
            )
        case _:
            losses = np.abs(scores - target)
    return losses


def penalty(settings: Settings, models: Floats) -> Floats:
    coefficients = models[..., 1:]
    values: Floats = (settings.l1 * np.abs(coefficients) + settings.l2 / 2 * coefficients**2).sum(axis=-1)
    return values


def _kink(values: Floats, slope: float, mu: float) -> tuple[Floats, Floats]:
    """Two derivatives of slope * |values|, under the log barrier of its epigraph."""
    root = np.hypot(mu, slope * values)
    return slope**2 * values / (mu + root), slope**2 * mu / root / (mu + root)


class _Smoothed(NamedTuple):
    """The objective with its kinks rounded and its constraint as a barrier. It is off by a few `mu`."""

    settings: Settings
    constraint: Constraint
    target: Floats
    weights: Floats
    mu: float
    width: float  # over which Huber's two bends are spread

    def of_rows(self, scores: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives in each row's score."""
        settings, target, residuals = self.settings, self.target, scores - self.target
        if settings.loss == "squared":
            first, second = residuals, np.ones(len(scores))
        elif settings.loss == "logistic":
            wrong = np.exp(-np.logaddexp(0, scores * target))
            first, second = -target * wrong, wrong * (1 - wrong) + 1e-6 * self.mu
        elif settings.loss == "huber":
            delta = settings.huber_delta
            above, below = np.hypot(residuals + delta, self.width), np.hypot(residuals - delta, self.width)
            first = 2 * delta * residuals / (above + below)
            second = ((residuals + delta) / above - (residuals - delta) / below) / 2
            second = np.maximum(second, 0) + delta * self.width**2 / np.maximum(above, below) ** 3 / 100
        else:
            first, second = _kink(residuals, 1.0 if settings.loss == "lad" else 0.5, self.mu)
            if settings.loss != "lad":
                first += -target / 2 if settings.loss == "hinge" else 0.5 - settings.quantile
        return self.weights * first, self.weights * second

    def of_coefficients(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient and Hessian of the penalties and the barrier. NaN outside the constraint."""
        lower, upper, _, radius = self.constraint
        mu, l2 = self.mu / len(coefficients), self.settings.l2
        first, second = _kink(coefficients, self.settings.l1, mu)
        below, above = coefficients - lower, upper - coefficients
        room = math.inf if radius is None else radius**2 - coefficients @ coefficients
        if not min(below.min(), above.min(), room) > 0:
            return first * math.nan, np.diag(second)
        outward = 2 * coefficients / room
        first += l2 * coefficients + mu / above - mu / below + self.mu * outward
        second += l2 + mu / above**2 + mu / below**2 + 2 * self.mu / room
        return first, np.diag(second) + self.mu * np.outer(outward, outward)


def solve(features: Floats, target: Floats, weights: Floats, settings: Settings) -> Floats:
    """The intercept and coefficients with the least weighted loss and penalty. The weights add up to 1."""
    constraint = parse_constraint(settings.constraint)
    centre = weights @ features * settings.intercept
    design = np.column_stack((np.full(len(target), float(settings.intercept)), features - centre))
    design[:, 1:][:, np.ptp(features, axis=0) == 0] *= not settings.intercept  # rounding is no signal
    model = np.append(0.0, _inside(constraint, features.shape[1]))
    if settings.intercept and settings.loss not in ("logistic", "hinge"):
        model[0] = np.median(target - design @ model)

    def objective() -> float:
        return float(weights @ row_losses(settings, design @ model, target) + penalty(settings, model))

    first = value = objective()
    for level in _LEVELS:
        for _ in range(_NEWTON_STEPS):
            # The least so far, or a wide smoothing would raise the objective, and with it its own width.
            if (value := min(value, objective())) <= 1e-13 * first:
                break
            width = level * float(weights @ np.abs(design @ model - target))
            smoothed = _Smoothed(settings, constraint, target, weights, level * value, width or level)
            model, decrease = _newton_step(smoothed, design, model)
            if decrease <= 0.01 * smoothed.mu:
                break
        else:
            if level > 1e-7:
                raise DaeronError("the exact solver found no optimum")
    return np.append(model[0] - centre @ model[1:], model[1:])


def _inside(constraint: Constraint, size: int) -> Floats:
    if constraint.total is not None:
        return np.full(size, constraint.total / size)
    margin = min((constraint.upper - constraint.lower) / 2, 1.0)
    return np.full(size, min(max(0.0, constraint.lower + margin), constraint.upper - margin))


def _newton_step(smoothed: _Smoothed, design: Floats, model: Floats) -> tuple[Floats, float]:
    """The next model, and the square of Newton's decrement."""
    scores = design @ model
    first, second = smoothed.of_rows(scores)
    gradient, hessian = first @ design, (design.T * second) @ design
    own_gradient, own_hessian = smoothed.of_coefficients(model[1:])
    gradient[1:] += own_gradient
    hessian[1:, 1:] += own_hessian
    scale = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    # The ridge is for columns that depend on each other, as a text column's levels and the intercept do.
    scaled = hessian * np.outer(scale, scale) + 1e-13 * np.eye(len(model))
    ones = np.append(0.0, np.ones(len(model) - 1))
    step, across = np.linalg.solve(scaled, (np.array([-gradient, ones]) * scale).T).T * scale
    if smoothed.constraint.total is not None:
        step -= across * (ones @ step) / (ones @ across)
    moves = design @ step

    def slope(length: float) -> float:
        of_coefficients = smoothed.of_coefficients(model[1:] + length * step[1:])[0]
        return float(smoothed.of_rows(scores + length * moves)[0] @ moves + of_coefficients @ step[1:])

    # The objective is convex, so the slopes at the middle and the end of a step bound its change from above.
    length, at_end = 1.0, slope(1.0)
    while length > 1e-18:
        if (at_middle := slope(length / 2)) + at_end <= 0:
            return model + length * step, float(-gradient @ step)
        length, at_end = length / 2, at_middle
    return model, 0.0
