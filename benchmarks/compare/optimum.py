"""The exact optimum of the pooled problem, by methods that no contender uses, with a check of each answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from benchmarks.compare.objective import Objective, sigmoid

MOST_ROWS_FOR_HIGHS = 10_000
MOST_DUALITY_GAP = 1e-6
MOST_GRADIENT_NORM = 1e-7
MOST_NEWTON_STEPS = 60
SMOOTHING_WIDTHS = (1.0, 0.1, 0.01, 0.001)

# From scores: each row's loss, slope and curvature.
RowTerms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Optimum(NamedTuple):
    model: list[float]
    value: float
    check: str  # the name of the error measure
    error: float


def find_optimum(objective: Objective) -> Optimum:
    if objective.loss == "logistic":
        model = _logistic_by_newton(objective)
        value = float(objective.values(model[None])[0])
        check, limit = "gradient norm", MOST_GRADIENT_NORM
        error = float(np.linalg.norm(objective.gradients(model[None])))
    else:
        solve = _lad_by_highs if len(objective.target) <= MOST_ROWS_FOR_HIGHS else _lad_by_smoothing
        model, dual = solve(objective)
        value = float(objective.values(model[None])[0])
        check, limit = "relative duality gap", MOST_DUALITY_GAP
        error = 1 - _lad_lower_bound(objective, dual) / value
    if not abs(error) < limit:
        raise RuntimeError(f"the optimum is not exact: its {check} is {error:.1e}")
    return Optimum(model.tolist(), value, check, error)


def _lad_lower_bound(objective: Objective, dual: np.ndarray) -> float:
    """Any u in [-1, 1] with design.T u = 0 bounds the least loss from below by mean(u y)."""
    design = objective.design
    dual = dual - design @ np.linalg.solve(design.T @ design, dual @ design)
    return float(dual @ objective.target / max(1.0, np.abs(dual).max()) / len(dual))


def _lad_by_highs(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    zeros = np.zeros(objective.design.shape[1])
    answer = linprog(-objective.target, A_eq=objective.design.T, b_eq=zeros, bounds=(-1, 1), method="highs")
    if not answer.success:
        raise RuntimeError(f"HiGHS failed: {answer.message}")
    return -answer.eqlin.marginals, answer.x


def _lad_by_smoothing(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    design, target = objective.design, objective.target
    model = np.linalg.solve(design.T @ design, target @ design)
    for width in SMOOTHING_WIDTHS:

        def terms(scores: np.ndarray, width: float = width) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            residuals = scores - target
            smoothed = np.sqrt(residuals**2 + width**2)
            return smoothed, residuals / smoothed, width**2 / smoothed**3

        gradient_norm = 1e-9 if width == SMOOTHING_WIDTHS[-1] else 1e-3
        model = _newton(objective, terms, model, gradient_norm)
    return model, -terms(design @ model)[1]


def _logistic_by_newton(objective: Objective) -> np.ndarray:
    def terms(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chances = sigmoid(scores)
        losses = np.logaddexp(0.0, scores) - objective.target * scores
        return losses, chances - objective.target, chances * (1 - chances)

    return _newton(objective, terms, np.zeros(objective.design.shape[1]), MOST_GRADIENT_NORM / 10)


def _newton(objective: Objective, terms: RowTerms, model: np.ndarray, gradient_norm: float) -> np.ndarray:
    design = objective.design
    for _ in range(MOST_NEWTON_STEPS):
        scores = design @ model
        losses, slopes, curvatures = terms(scores)
        gradient = slopes @ design
        if np.linalg.norm(gradient) < gradient_norm * len(design):
            break
        blocks = objective.blocks(len(model))
        hessian = sum((design[block].T * curvatures[block]) @ design[block] for block in blocks)
        direction = np.linalg.solve(hessian, gradient)
        change, length = design @ direction, 1.0
        highest = losses.mean() * (1 + 1e-13)  # the last steps gain less than rounding loses
        while terms(scores - length * change)[0].mean() > highest:
            length /= 2
        model = model - length * direction
    return model
