"""The optimum of pooled rows by a barrier method, for what is no linear programme.

It shares no code with the nodes' solver, which it is there to judge.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron.lab.gap.objective import Rows, fitted_intercept, objective
from daeron_node.arrays import Floats
from daeron_node.constraints import Constraint, parse_constraint
from daeron_node.errors import DaeronError
from daeron_node.protocol.settings import Settings

_LEVELS = [10.0**-power for power in range(10)]  # of smoothing, as a share of the objective
_NEWTON_STEPS = 100


def _kink(values: Floats, factor: float, mu: float) -> tuple[Floats, Floats]:
    """Two derivatives of factor * |values|, under the log barrier of its epigraph."""
    root = np.hypot(mu, factor * values)
    return factor**2 * values / (mu + root), factor**2 * mu / root / (mu + root)


class _Smoothed(NamedTuple):
    """The objective with its kinks rounded and its constraint as a barrier. It is off by a few `mu`."""

    settings: Settings
    constraint: Constraint
    rows: Rows
    mu: float
    width: float  # over which Huber's two changes of curvature are spread

    def of_rows(self, scores: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives in each score. With classes, the second is the probabilities."""
        settings, target = self.settings, self.rows.target
        residuals = scores - target
        match settings.loss:
            case "squared":
                return residuals, np.ones(scores.shape)
            case "poisson":
                return np.exp(scores) - target, np.exp(scores)
            case "gamma":
                return 1 - target * np.exp(-scores), target * np.exp(-scores)
            case "logistic":
                wrong = np.exp(-np.logaddexp(0, scores * target))
                return -target * wrong, wrong * (1 - wrong) + 1e-6 * self.mu
            case "multinomial":
                probabilities = np.exp(scores - np.logaddexp.reduce(scores, axis=1, keepdims=True))
                return probabilities - target, probabilities
            case "huber":
                delta = settings.huber_delta
                above = np.hypot(residuals + delta, self.width)
                below = np.hypot(residuals - delta, self.width)
                second = np.maximum((residuals + delta) / above - (residuals - delta) / below, 0) / 2
                floor = delta * self.width**2 / np.maximum(above, below) ** 3 / 100
                return 2 * delta * residuals / (above + below), second + floor
            case "lad":
                return _kink(residuals, 1.0, self.mu)
        first, second = _kink(residuals, 0.5, self.mu)
        return first + (-target / 2 if settings.loss == "hinge" else 0.5 - settings.quantile), second

    def hessian_of_rows(self, second: Floats) -> Floats:
        design, weights, classes = self.rows.design, self.rows.weights, self.rows.classes
        hessian = np.empty((design.shape[1] * classes,) * 2)
        for one, other in np.ndindex(classes, classes):
            curvatures = second[:, one]
            if self.settings.loss == "multinomial":
                curvatures = curvatures * ((one == other) - second[:, other])
            hessian[one::classes, other::classes] = (design.T * (weights * curvatures)) @ design
        return hessian

    def of_coefficients(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The gradient and Hessian of the penalties and the barrier. NaN outside the constraint."""
        constraint, l2 = self.constraint, self.settings.l2
        mu = self.mu / len(coefficients)
        first, second = _kink(coefficients, self.settings.l1, mu)
        below = coefficients - constraint.lower
        above = constraint.upper - coefficients
        room = math.inf if constraint.radius is None else constraint.radius**2 - coefficients @ coefficients
        if not min(below.min(), above.min(), room) > 0:
            return first * math.nan, np.diag(second)
        outward = 2 * coefficients / room
        first += l2 * coefficients + mu / above - mu / below + self.mu * outward
        second += l2 + mu / above**2 + mu / below**2 + 2 * self.mu / room
        return first, np.diag(second) + self.mu * np.outer(outward, outward)


def solve(settings: Settings, rows: Rows) -> Floats:
    """The model with the least objective. The weights add up to 1."""
    constraint, classes = parse_constraint(settings.constraint), rows.classes
    features = rows.design[:, 1:]
    centre = rows.weights @ features * settings.intercept
    design = np.column_stack((np.full(len(features), float(settings.intercept)), features - centre))
    design[:, 1:][:, np.ptp(features, axis=0) == 0] *= not settings.intercept  # rounding is no signal
    rows = rows._replace(design=design)
    reaches = np.repeat(np.abs(design[:, 1:]).max(axis=0), classes)
    model = np.append(np.zeros(classes), _inside(constraint, reaches))
    if settings.intercept:
        model = fitted_intercept(settings, rows, model)
    with np.errstate(all="ignore"):  # a step that overflows is shortened
        table = _follow_path(settings, constraint, rows, model).reshape(-1, classes)
    table[0] -= centre @ table[1:]
    return table.ravel()


def _inside(constraint: Constraint, reaches: Floats) -> Floats:
    """A point strictly inside, and where it can be, with scores that are safe to exponentiate."""
    if constraint.total is not None:
        return np.full(len(reaches), constraint.total / len(reaches))
    margins = np.minimum((constraint.upper - constraint.lower) / 2, 1 / np.maximum(reaches, 1))
    return np.asarray(np.clip(0.0, constraint.lower + margins, constraint.upper - margins))


def _follow_path(settings: Settings, constraint: Constraint, rows: Rows, model: Floats) -> Floats:
    first = least = float(objective(settings, rows, model[None])[0])
    if not math.isfinite(first):
        raise DaeronError("the exact solver found no optimum")
    for level in _LEVELS:
        for _ in range(_NEWTON_STEPS):
            # The least so far, or a wide smoothing would raise the objective, and with it its own width.
            least = min(least, float(objective(settings, rows, model[None])[0]))
            if least <= 1e-13 * first:
                return model
            width = level * float(rows.weights @ np.abs(rows.scores(model) - rows.target)[:, 0])
            smoothed = _Smoothed(settings, constraint, rows, level * least, width or level)
            model, decrease = _newton_step(smoothed, model)
            if decrease <= 0.01 * smoothed.mu:
                break
        else:
            if level > 1e-7:
                raise DaeronError("the exact solver found no optimum")
    return model


def _newton_step(smoothed: _Smoothed, model: Floats) -> tuple[Floats, float]:
    """The next model, and the square of Newton's decrement."""
    rows, own = smoothed.rows, slice(smoothed.rows.classes, None)
    scores = rows.scores(model)
    first, second = smoothed.of_rows(scores)
    gradient = (rows.design.T @ (rows.weights[:, None] * first)).ravel()
    hessian = smoothed.hessian_of_rows(second)
    own_gradient, own_hessian = smoothed.of_coefficients(model[own])
    gradient[own] += own_gradient
    hessian[own, own] += own_hessian
    scale = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    # The ridge is for columns that depend on each other, as a text column's levels and the intercept do.
    scaled = hessian * np.outer(scale, scale) + 1e-13 * np.eye(len(model))
    ones = (np.arange(len(model)) >= rows.classes).astype(float)
    step, across = np.linalg.solve(scaled, (np.array([-gradient, ones]) * scale).T).T * scale
    if smoothed.constraint.total is not None:
        step -= across * (ones @ step) / (ones @ across)
    moves = rows.design @ step.reshape(-1, rows.classes)
    weighted_moves = rows.weights[:, None] * moves

    def derivative(length: float) -> float:
        of_rows = smoothed.of_rows(scores + length * moves)[0]
        of_coefficients = smoothed.of_coefficients(model[own] + length * step[own])[0]
        return float(np.vdot(of_rows, weighted_moves) + of_coefficients @ step[own])

    # The objective is convex, so its derivatives at the middle and the end of a step bound its change.
    length, at_end = 1.0, derivative(1.0)
    while length > 1e-18:
        at_middle = derivative(length / 2)
        if at_middle + at_end <= 0:
            return model + length * step, float(-gradient @ step)
        length /= 2
        at_end = at_middle
    return model, 0.0
