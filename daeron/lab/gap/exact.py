"""The exact least absolute deviation with no penalty or constraint, from SciPy's HiGHS."""

import numpy as np

from daeron.lab.gap.objective import Rows
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.extras import require

_ROWS_PER_COLUMN = 12
_GUESS_STEPS = 12


def least_absolute(rows: Rows, intercept: bool) -> Floats:
    """The best model. It is found in standard units, since HiGHS's tolerances are absolute."""
    features, target = rows.design[:, 1:], rows.target[:, 0] - rows.offset
    centre = features.mean(axis=0) * intercept
    spread = np.abs(features - centre).max(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    shift = float(np.median(target)) * intercept
    unit = float(np.abs(target - shift).mean()) or 1.0
    design = np.column_stack((np.full(len(target), float(intercept)), (features - centre) / spread))
    found = unit * _solve(design, (target - shift) / unit, rows.weights / rows.weights.max())
    coefficients = found[1:] / spread
    return np.append((found[0] + shift - centre @ coefficients) * intercept, coefficients)


def _solve(design: Floats, target: Floats, weights: Floats) -> Floats:
    """Gives the solver only the rows near a guess, and fixes the signs of the other residuals.

    That problem lies below the whole one. So if the signs are right at its optimum, this is the whole one's.
    """
    count = _ROWS_PER_COLUMN * design.shape[1]
    is_small = len(target) <= 4 * count
    residuals = target if is_small else design @ _guess(design, target, weights) - target
    signs = np.where(residuals < 0, -1.0, 1.0)
    nearest = np.argsort(np.abs(residuals))
    near = np.full(len(target), is_small)
    while True:
        near[nearest[:count]] = True
        far_gradient = np.where(near, 0.0, signs * weights) @ design
        model = _by_highs(design[near], target[near], weights[near], far_gradient)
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


def _guess(design: Floats, target: Floats, weights: Floats) -> Floats:
    """Reweighted least squares. A poor guess costs time, and never accuracy."""
    trust = weights
    for _ in range(_GUESS_STEPS):
        weighted = design.T * trust
        model = np.linalg.lstsq(weighted @ design, weighted @ target, rcond=None)[0].astype(float)
        sizes = np.abs(design @ model - target)
        trust = weights / np.maximum(sizes, 1e-2 * sizes.mean() or 1.0)
    return model


def _by_highs(design: Floats, target: Floats, weights: Floats, far_gradient: Floats) -> Floats | None:
    """Solves the dual, which has one equation for each column, where the primal has one for each row."""
    result = require("scipy.optimize", "paper").linprog(
        -target, A_eq=design.T, b_eq=far_gradient, bounds=np.column_stack((-weights, weights)), method="highs"
    )
    return -np.asarray(result.eqlin.marginals) if result.success else None
