"""Solvers for hard tables. None shares code with the nodes' own."""

import warnings

import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import linprog
from scipy.special import expit, softmax

from daeron.lab.gap import barrier
from daeron.lab.gap.objective import Rows
from daeron_node.errors import DaeronError
from daeron_node.protocol.settings import Settings
from tests.support import reference


def answers(X, y, settings):
    """The models of those solvers that give one: HiGHS, a plain Newton loop or Clarabel, and the lab's."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        is_plain = not {"l1", "l2", "constraint"} & settings.keys()
        first = _unpenalised(X, y, **settings) if is_plain else None
        models = [_conic(X, y, settings) if first is None else first, _by_barrier(X, y, settings)]
    return [model for model in models if model is not None and np.isfinite(model).all()]


def _conic(X, y, settings):
    try:
        return reference.solve(X, y, **settings)
    except Exception:  # the conic solver's failures have several types
        return None


def _by_barrier(X, y, settings):
    """In extended precision, which penalties on close columns and wild targets need."""
    loss = settings["loss"]
    if loss == "multinomial":
        target = np.eye(int(y.max()) + 1)[y.astype(int)]
    else:
        target = (np.where(y > 0, 1.0, -1.0) if loss in ("logistic", "hinge") else y)[:, None]
    design = np.column_stack((np.ones(len(X)), X)).astype(np.longdouble)
    rows = Rows(design, target, np.full(len(y), 1 / len(y)), np.zeros(len(y)))
    try:
        model = barrier.solve(Settings(**settings), rows, digits=13).astype(float)
    except (DaeronError, np.linalg.LinAlgError):
        return None
    return model.reshape(design.shape[1], -1) if loss == "multinomial" else model


def is_separable(X, y):
    """Whether HiGHS finds scores under which every row's own class leads each other class by 1."""
    basis, _ = _orthonormal(X)
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    own = np.eye(int(y.max()) + 1)[y.astype(int)]
    rows, others = np.nonzero(own == 0)
    contrasts = (own[rows] - np.eye(own.shape[1])[others])[:, 1:]  # the first class has the score 0
    leads = np.einsum("ij,ik->ijk", basis[rows], contrasts).reshape(len(rows), -1)
    result = linprog(np.zeros(leads.shape[1]), A_ub=-leads, b_ub=-np.ones(len(leads)), bounds=(None, None))
    return bool(result.success and (leads @ result.x).min() > 0.5)


def _orthonormal(X):
    """Gram-Schmidt, twice, in extended precision: a basis of the columns' span, and its recipe."""
    design = np.column_stack((np.ones(len(X)), X)).astype(np.longdouble)
    basis, recipes = design[:, :0], np.zeros((design.shape[1], 0), np.longdouble)
    for column, recipe in zip(design.T, np.eye(design.shape[1], dtype=np.longdouble), strict=True):
        size = np.sqrt(column @ column)
        for _ in range(2):
            along = column @ basis
            column, recipe = column - basis @ along, recipe - recipes @ along
        if (left := np.sqrt(column @ column)) > 1e-14 * size:
            basis, recipes = (
                np.column_stack((basis, column / left)),
                np.column_stack((recipes, recipe / left)),
            )
    return basis.astype(float) * len(X) ** 0.5, recipes * len(X) ** 0.5


def _unpenalised(X, y, loss, quantile=0.5):
    basis, recipes = _orthonormal(X)
    if loss in ("lad", "quantile", "hinge"):
        signs = np.where(y > 0, 1.0, -1.0)
        shift = 0 if loss == "hinge" else np.median(y)
        unit = 1 if loss == "hinge" else np.median(np.abs(y - shift)) or 1
        costs, bounds = (shift - y) / unit, (quantile - 1, quantile)
        if loss == "hinge":
            costs, bounds = -signs, np.column_stack((np.minimum(signs, 0), np.maximum(signs, 0)))
        result = linprog(costs, A_eq=basis.T, b_eq=np.zeros(basis.shape[1]), bounds=bounds)
        if not result.success:
            return None
        model = recipes @ (-result.eqlin.marginals * unit)
        model[0] += shift
        return model.astype(float)
    return (
        recipes @ (_softmax_newton(basis, y) if loss == "multinomial" else _newton(basis, y, loss))
    ).astype(float)


def _descend(objective, z, direction):
    for _ in range(300):
        move, now = direction(z), objective(z)
        length = next((0.5**n for n in range(50) if objective(z + 0.5**n * move) < now), 0)
        if not length:
            break
        z = z + length * move
    return z


def _softmax_newton(basis, y):
    own = np.eye(int(y.max()) + 1)[y.astype(int)]

    def direction(z):
        p = softmax(basis @ z, axis=1)
        curvatures = p[:, :, None] * (np.eye(own.shape[1]) - p[:, None, :])
        hessian = np.einsum("ij,ikl,im->jkml", basis, curvatures, basis, optimize=True).reshape(
            z.size, z.size
        )
        gradient = (basis.T @ (p - own)).ravel()
        return -lstsq(hessian, gradient, 1e-15, lapack_driver="gelsy")[0].reshape(z.shape)

    def objective(z):
        return reference.objective(basis, y, np.pad(z, ((1, 0), (0, 0))), loss="multinomial")

    return _descend(objective, np.zeros((basis.shape[1], own.shape[1])), direction)


def _newton(basis, y, loss):
    def derivatives(s):
        return {
            "squared": lambda: (s - y, np.ones(len(y))),
            "huber": lambda: (np.clip(s - y, -1, 1), np.where(np.abs(s - y) < 1, 1, 0.01 / np.abs(s - y))),
            "logistic": lambda: (expit(s) - y, expit(s) * expit(-s)),
            "poisson": lambda: (np.exp(s) - y, np.exp(s)),
            "gamma": lambda: (1 - y * np.exp(-s), np.maximum(y * np.exp(-s), 1e-3)),
        }[loss]()

    def objective(z):
        return reference.objective(basis, y, np.append(0, z), loss=loss)

    z = np.zeros(basis.shape[1])
    z[0] = np.log(y.mean()) if loss in ("poisson", "gamma") else 0

    def direction(z):
        firsts, weights = derivatives(basis @ z)
        inverse = np.linalg.pinv(np.linalg.qr(basis * np.sqrt(weights)[:, None], mode="r"), 1e-12)
        return -inverse @ (firsts @ basis @ inverse)

    return _descend(objective, z, direction)
