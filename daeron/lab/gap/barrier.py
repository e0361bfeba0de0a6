"""The optimum of pooled rows by a barrier method, for what is no linear programme.

It shares no code with the nodes' solver, which it is there to judge.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron.lab.gap.objective import REGRESSIONS, Rows, fitted_intercept, objective
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.model.constraints import Constraint, parse_constraint
from daeron_node.protocol.settings import Settings

_NEWTON_STEPS = 200  # at each level of smoothing
_ENOUGH = 1e-7  # past this level, rounding may end the path
_FINE_STEPS = 20
_LEAST_PIVOT = 1e-4  # below it, the normal equations lose too many digits


def _kink(values: Floats, factor: float, mu: float) -> tuple[Floats, Floats]:
    """Two derivatives of factor * |values|, under the log barrier of its epigraph."""
    root = np.hypot(mu, factor * values)
    return factor**2 * values / (mu + root), factor**2 * mu / root / (mu + root)


class _Smoothed(NamedTuple):
    """The objective with its kinks rounded and its constraint as a barrier. It is off by a few `mu`."""

    settings: Settings
    constraint: Constraint
    rows: Rows
    tether: Floats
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

    def factor_of_rows(self, second: Floats) -> Floats:
        """A matrix whose Gram matrix is the Hessian of the rows' losses."""
        design, roots = self.rows.design, np.sqrt(self.rows.weights[:, None] * second)
        if self.settings.loss != "multinomial":
            return design * roots
        of_scores = roots[:, :, None] * (np.eye(self.rows.classes) - second[:, None, :])
        factor: Floats = np.einsum("ij,ikl->ikjl", design, of_scores)
        return factor.reshape(roots.size, -1)

    def of_coefficients(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The penalties' and the barrier's gradient, NaN outside the constraint, and a Hessian factor."""
        constraint, l2 = self.constraint, self.settings.l2
        mu = self.mu / len(coefficients)
        first, second = _kink(coefficients, self.settings.l1, mu)
        below = coefficients - constraint.lower
        above = constraint.upper - coefficients
        room = math.inf if constraint.radius is None else constraint.radius**2 - coefficients @ coefficients
        if not min(below.min(), above.min(), room) > 0:
            return first * math.nan, second
        outward = 2 * coefficients / room
        first += l2 * coefficients + mu * (1 / above - 1 / below + self.tether) + self.mu * outward
        second += l2 + mu / above**2 + mu / below**2 + 2 * self.mu / room
        return first, np.vstack((np.diag(np.sqrt(second)), math.sqrt(self.mu) * outward))


def solve(settings: Settings, rows: Rows, digits: int = 9) -> Floats:
    """The model with the least objective, to about that many digits of it. The weights add up to 1."""
    constraint, classes = parse_constraint(settings.constraint), rows.classes
    features = rows.design[:, 1:]
    centre = np.median(features[:: len(features) // 1000 + 1], axis=0) * settings.intercept
    design = np.column_stack((np.full(len(features), float(settings.intercept)), features - centre))
    rows = rows._replace(design=design)
    reaches = np.repeat(np.abs(design[:, 1:]).max(axis=0), classes)
    model = np.append(np.zeros(classes), _inside(constraint, reaches))
    if settings.intercept:
        model = fitted_intercept(settings, rows, model)
    with np.errstate(all="ignore"):  # a step that overflows is shortened
        table = _follow_path(settings, constraint, rows, model, digits).reshape(-1, classes)
    table[0] -= centre @ table[1:]
    return table.ravel()


def _inside(constraint: Constraint, reaches: Floats) -> Floats:
    """A point strictly inside, and where it can be, with scores that are safe to exponentiate."""
    if constraint.total is not None:
        return np.full(len(reaches), constraint.total / len(reaches))
    margins = np.minimum((constraint.upper - constraint.lower) / 2, 1 / np.maximum(reaches, 1))
    return np.asarray(np.clip(0.0, constraint.lower + margins, constraint.upper - margins))


def _tether(settings: Settings, constraint: Constraint, rows: Rows) -> Floats:
    """A faint linear pull towards a one-sided bound, whose barrier would push a free direction for ever."""
    side = math.isfinite(constraint.lower) - math.isfinite(constraint.upper)
    if not side or constraint.total is not None:
        return np.zeros(1)
    spread = float(np.ptp(rows.target)) if settings.loss in REGRESSIONS else 1.0
    sizes = [np.median(np.abs(column[column != 0])) if column.any() else 1.0 for column in rows.design.T[1:]]
    return np.asarray(side * np.repeat(sizes, rows.classes) / (100 * (spread or 1.0)))


def _follow_path(
    settings: Settings, constraint: Constraint, rows: Rows, model: Floats, digits: int
) -> Floats:
    flat = fitted_intercept(settings, rows, np.zeros(len(model)))
    negligible = 1e-20 * objective(settings, rows, flat[None])[0]
    least = float(objective(settings, rows, model[None])[0])
    tether = _tether(settings, constraint, rows)
    if not math.isfinite(least):
        raise DaeronError("the exact solver found no optimum")
    for level in (1 / 10**power for power in range(digits + 1)):  # of smoothing, as a share of the objective
        for _ in range(_NEWTON_STEPS if level > _ENOUGH else _FINE_STEPS):
            # The least so far, or a wide smoothing would raise the objective, and with it its own width.
            least = min(least, float(objective(settings, rows, model[None])[0]))
            if least <= negligible:
                return model
            width = level * float(rows.weights @ np.abs(rows.scores(model) - rows.target)[:, 0])
            smoothed = _Smoothed(settings, constraint, rows, tether, level * least, width or level)
            model, decrease = _newton_step(smoothed, model)
            if decrease <= 0.01 * smoothed.mu:
                break
        else:
            if level > _ENOUGH:
                raise DaeronError("the exact solver found no optimum")
            break
    return model


def _solve_gram(factor: Floats, sides: Floats, ridge: float) -> Floats:
    """For each row of `sides`, the x with factor.T @ factor @ x equal to it."""
    gram = factor.T @ factor
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    unit = np.eye(len(scale))
    upper = np.linalg.cholesky(gram * np.outer(scale, scale) + 1e-11 * unit).T
    if upper.diagonal()[gram.diagonal() > 0].min(initial=1.0) < _LEAST_PIVOT:
        upper = np.asarray(np.linalg.qr(np.vstack((factor * scale, ridge * unit)), mode="r"))
    solutions: Floats = np.linalg.solve(upper, np.linalg.solve(upper.T, (sides * scale).T)).T * scale
    return solutions


def _newton_step(smoothed: _Smoothed, model: Floats) -> tuple[Floats, float]:
    """The next model, and the square of Newton's decrement."""
    rows, own = smoothed.rows, slice(smoothed.rows.classes, None)
    scores = rows.scores(model)
    first, second = smoothed.of_rows(scores)
    gradient = (rows.design.T @ (rows.weights[:, None] * first)).ravel()
    own_gradient, own_factor = smoothed.of_coefficients(model[own])
    gradient[own] += own_gradient
    factor = np.vstack(
        (smoothed.factor_of_rows(second), np.pad(own_factor, ((0, 0), (rows.classes, 0)))), dtype=float
    )
    ones = (np.arange(len(model)) >= rows.classes).astype(float)
    # For columns that depend on each other, as a text column's levels and the intercept do.
    ridge = 3 * math.sqrt(np.finfo(gradient.dtype).eps)
    step, across = _solve_gram(factor, np.array([-gradient, ones], dtype=float), ridge)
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
