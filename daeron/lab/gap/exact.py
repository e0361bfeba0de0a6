"""The exact least absolute deviation, from SciPy's solvers, to judge the method by."""

import math

import numpy as np

from daeron.environment.extras import require
from daeron_node.arrays import Floats
from daeron_node.constraints import FREE, Constraint
from daeron_node.errors import DaeronError

_ROWS_PER_COLUMN = 12
_GUESS_STEPS = 12
_BALL_GAP = 1e-7


def least_absolute(
    design: Floats, target: Floats, weights: Floats | None = None, constraint: Constraint = FREE
) -> tuple[float, Floats]:
    """The least of sum(weights * |design @ x - target|), and its x. The weights default to a mean.

    The constraint binds every coordinate of x.
    """
    weights = np.full(len(target), 1 / len(target)) if weights is None else weights
    scaled = weights / weights.max()
    model = _solve(design, target, scaled, constraint._replace(radius=None))
    if constraint.radius is not None and np.linalg.norm(model) > constraint.radius:
        model = _solve(design, target, scaled, constraint)
    return float(weights @ np.abs(design @ model - target)), model


def _solve(design: Floats, target: Floats, weights: Floats, constraint: Constraint) -> Floats:
    """Gives the solver only the rows near a guess, and fixes the signs of the other residuals.

    That problem lies below the whole one. So if the signs are right at its optimum, this is the whole one's.
    """
    rows, count = len(target), _ROWS_PER_COLUMN * design.shape[1]
    residuals = target if rows <= 4 * count else design @ _guess(design, target, weights, constraint) - target
    signs, nearest = np.where(residuals < 0, -1.0, 1.0), np.argsort(np.abs(residuals))
    near = np.full(rows, rows <= 4 * count)
    solver = _by_highs if constraint.radius is None else _on_sphere
    while True:
        near[nearest[:count]] = True
        pull = np.where(near, 0.0, signs * weights) @ design
        model = solver(design[near], target[near], weights[near], pull, constraint)
        if model is not None:
            wrong = ~near & (signs * (design @ model - target) < 0)
            if not wrong.any():
                return model
            if wrong.sum() <= count:
                near |= wrong
                continue
        elif near.all():
            raise DaeronError("the exact solver found no optimum")
        count *= 2


def _guess(design: Floats, target: Floats, weights: Floats, constraint: Constraint) -> Floats:
    """Reweighted least squares. A poor guess costs time, and never accuracy."""
    trust = weights
    for _ in range(_GUESS_STEPS):
        weighted = design.T * trust
        model = _least_squares(weighted @ design, weighted @ target, constraint)
        sizes = np.abs(design @ model - target)
        trust = weights / np.maximum(sizes, 1e-2 * sizes.mean() or 1.0)
    return model


def _least_squares(gram: Floats, pull: Floats, constraint: Constraint) -> Floats:
    """Roughly, under a constraint: by projected gradient steps from the free answer."""
    model = constraint.snap(np.linalg.lstsq(gram, pull, rcond=None)[0].astype(float))
    if constraint != FREE:
        step = 1 / (float(np.abs(gram).sum(axis=1).max()) or 1.0)
        for _ in range(_GUESS_STEPS):
            model = constraint.snap(model + step * (pull - gram @ model))
    return model


def _by_highs(
    design: Floats, target: Floats, weights: Floats, pull: Floats, constraint: Constraint
) -> Floats | None:
    """Solves the dual, which has one equation for each column, where the primal has one for each row."""
    size = design.shape[1]
    columns, costs, bounds = [design.T], [-target], [np.column_stack((-weights, weights))]
    for sign, limit in ((1.0, constraint.lower), (-1.0, constraint.upper)):
        if math.isfinite(limit):
            columns.append(sign * np.eye(size))
            costs.append(np.full(size, -sign * limit))
            bounds.append(np.tile((0.0, math.inf), (size, 1)))
    if constraint.total is not None:
        columns.append(np.ones((size, 1)))
        costs.append(np.array([-constraint.total]))
        bounds.append(np.array([[-math.inf, math.inf]]))
    result = require("scipy.optimize", "paper").linprog(
        np.concatenate(costs), A_eq=np.hstack(columns), b_eq=pull, bounds=np.vstack(bounds), method="highs"
    )
    return constraint.snap(-np.asarray(result.eqlin.marginals)) if result.success else None


def _on_sphere(
    design: Floats, target: Floats, weights: Floats, pull: Floats, constraint: Constraint
) -> Floats | None:
    """A ball is no linear programme, but where it binds the dual is smooth. The duality gap is the proof."""
    radius = constraint.radius or 0.0

    def model_of(signs: Floats) -> Floats:
        slope: Floats = pull + (signs * weights) @ design
        return -radius / (float(np.linalg.norm(slope)) or 1.0) * slope

    def minus_dual(signs: Floats) -> tuple[float, Floats]:
        model = model_of(signs)
        residuals = weights * (design @ model - target)
        return -float(signs @ residuals + pull @ model), -residuals

    optimize, signs = require("scipy.optimize", "paper"), -np.sign(target)
    for _ in range(5):  # a fresh start gets L-BFGS-B going again when its line search has stalled
        options = {"ftol": 0.0, "gtol": 1e-12, "maxcor": 20}
        signs = optimize.minimize(
            minus_dual, signs, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(-1, 1), options=options
        ).x
        model = model_of(signs)
        residuals = design @ model - target
        if weights @ (np.abs(residuals) - signs * residuals) <= _BALL_GAP * (weights @ np.abs(target)):
            return model
    return None
