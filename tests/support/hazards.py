"""Seeded problems that mix the hazards of ordinary tables, and a ruling on an answer by other solvers."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tests.support import reference, solvers

LOSSES = ("lad", "quantile", "huber", "squared", "logistic", "hinge", "poisson", "gamma", "multinomial")
HAZARDS = (
    "feature code",
    "target code",
    "close",
    "polynomial",
    "heavy tails",
    "rare level",
    "rare class",
    "wide",
)
TOLERANCE = 1e-7  # an answer whose objective is further above the least, as a share of it, is wrong
LOOSEST = {"custom": 1e-5, "visits": 1e-3}  # the tolerance where the gap is not a proof of the finish


class Problem(NamedTuple):
    title: str
    X: np.ndarray
    y: np.ndarray
    settings: dict
    parts: list


def generate(seed, losses=LOSSES):
    chance = np.random.default_rng([seed, 11])
    loss = losses[seed % len(losses)]
    classifies = loss in ("logistic", "hinge", "multinomial")
    possible = [name for name in HAZARDS if name != ("target code" if classifies else "rare class")]
    hazards = {
        name for name in possible if chance.random() < (0.1 if name in ("wide", "rare class") else 0.3)
    }
    features = int(chance.choice([2, 4, 8, 16]))
    rows = int(features * chance.choice([10, 40, 150]))
    if "rare class" in hazards:
        rows, hazards = 10_000, hazards - {"wide"}
    elif "wide" in hazards:
        rows, features = int(chance.integers(16, 50)), int(chance.integers(60, 150))
    tails = 1.5 if "heavy tails" in hazards else 100
    X = chance.standard_t(tails, (rows, features)) + chance.choice([0, 3]) * chance.standard_normal((rows, 1))
    score = X[:, :8] @ chance.standard_normal(min(features, 8)) / 2
    X, score = _add_columns(X * 10 ** chance.uniform(-2, 3, features), score, hazards, chance)
    y = _target(loss, score, tails, hazards, chance)
    if "feature code" in hazards:
        X[chance.choice(rows, chance.choice([1, 1, 3]), replace=False), 0] = chance.choice([-999999, 9999999])
    order = np.argsort(y, kind="stable") if chance.random() < 0.6 else chance.permutation(rows)
    parts = np.array_split(order, chance.choice([1, 2, 4, 8]))
    settings = _settings(loss, hazards, chance)
    return Problem(f"{seed} {settings} {X.shape} on {len(parts)} {sorted(hazards)}", X, y, settings, parts)


def _add_columns(X, score, hazards, chance):
    rows = len(X)
    if "close" in hazards:
        start, lasting = (
            np.round(1.7e9 + chance.uniform(0, 3e7, rows)),
            np.round(chance.exponential(60, rows)),
        )
        X, score = np.column_stack((X, start, start + lasting)), score + lasting / 60 - 1
    if "polynomial" in hazards:
        year = chance.integers(1990, 2025, rows).astype(float)
        X, score = np.column_stack((X, year, year**2, year**3)), score + ((year - 2007) / 14) ** 3
    if "rare level" in hazards:
        level = np.append([0, 1, 1], chance.integers(2, 4, rows - 3))[chance.permutation(rows)]
        X, score = np.column_stack((X, np.eye(4)[level])), score + (level == 2)
    return X, score


def _target(loss, score, tails, hazards, chance):
    rows = len(score)
    if loss in ("logistic", "hinge"):
        noisy = score + chance.logistic(size=rows)
        return 1.0 * (noisy >= (noisy.max() if "rare class" in hazards else np.median(noisy)))
    if loss == "multinomial":
        noisy = score + chance.logistic(size=rows)
        cuts = [np.median(noisy), noisy.max() if "rare class" in hazards else np.quantile(noisy, 0.8)]
        return 1.0 * np.digitize(noisy, cuts)
    if loss == "poisson":
        y = chance.poisson(np.exp(np.clip(score / 3, -4, 4)) * chance.choice([0.3, 5, 1000])).astype(float)
    elif loss == "gamma":
        y = chance.gamma(3, np.exp(np.clip(score / 3, -4, 4))) * 10 ** chance.uniform(-2, 4)
    else:
        y = (score + chance.standard_t(tails, rows)) * 10 ** chance.uniform(-2, 3) + chance.choice([0, 1e4])
    if "target code" in hazards:
        y[chance.choice(rows, chance.choice([1, 1, 3]), replace=False)] = 9999999
    return y


def target_for(loss, numbers):
    """Of the kind that the loss takes."""
    if loss in ("logistic", "hinge", "multinomial"):
        return 1.0 * np.digitize(
            numbers, np.quantile(numbers, [0.3, 0.7] if loss == "multinomial" else [0.5])
        )
    return np.ceil(np.exp(numbers / numbers.std())) if loss in ("poisson", "gamma") else numbers


def _settings(loss, hazards, chance):
    settings = {"loss": loss}
    if loss == "quantile":
        settings["quantile"] = float(chance.choice([0.02, 0.25, 0.9]))
    extra = chance.choice(
        ["l1", "l2", "both"] if "wide" in hazards else [""] * 5 + ["l1", "l2", "both", "set"]
    )
    for penalty in ("l1", "l2"):
        if extra in (penalty, "both"):
            settings[penalty] = float(f"{10 ** chance.uniform(-3, -1):.1g}")
    if extra == "set":
        settings["constraint"] = str(chance.choice(["nonnegative", "box:-0.1,0.1", "ball:0.5", "simplex"]))
    return settings


def value(problem, model):
    """The objective on centred columns in extended precision, so that timestamps don't blur it."""
    long, centre = np.longdouble, np.median(problem.X, axis=0)
    moved = np.array(model, float).reshape(len(centre) + 1, -1)
    for column in moved.T:
        if np.isfinite(column).all():
            column[0] = sum(Fraction(a) * Fraction(b) for a, b in zip([1, *centre], column, strict=True))
    X, y = problem.X.astype(long) - centre, problem.y.astype(long)
    return reference.objective(X, y, moved.reshape(np.shape(model)), **problem.settings)


def best_known(problem):
    """The least objective that any other solver reaches, and its model."""
    constraint = problem.settings.get("constraint", "")
    with np.errstate(all="ignore"):
        models = [
            _feasible(model, constraint) for model in solvers.answers(problem.X, problem.y, problem.settings)
        ]
        found = [(value(problem, model), model) for model in models]
    finite = [pair for pair in found if np.isfinite(pair[0])]
    return min(finite, key=lambda pair: pair[0], default=(np.inf, None))


def _feasible(model, constraint):
    x = model[1:]
    if constraint.startswith("ball"):
        x = x * 0.5 / max(np.linalg.norm(x), 0.5)
    elif constraint:
        x = np.clip(x, *((-0.1, 0.1) if constraint.startswith("box") else (0, np.inf)))
    return np.concatenate((model[:1], x / x.sum() if constraint == "simplex" else x))


class Ruling(NamedTuple):
    excess: float  # over the best known objective, as a share of the loss without outliers
    false_proof: bool
    wrong: bool
    judged: bool  # another solver came near enough to have shown a wrong answer. If not, it is unchecked


def judge(problem, model, gap, proven, verdict="converged"):
    """`gap` is the one reported, as a share of the least objective."""
    model = model if len(model) == problem.X.shape[1] + 1 else model.reshape(problem.X.shape[1] + 1, -1)
    allowed = _feasible(model, problem.settings.get("constraint", ""))
    if not np.abs(allowed - model).max() <= 1e-9:
        return Ruling(np.nan, false_proof=False, wrong=True, judged=True)
    if verdict == "separable":
        wrong = bool({"l1", "l2"} & problem.settings.keys()) or not _has_every_row_right(problem, model)
        return Ruling(np.nan, False, wrong, judged=wrong or solvers.is_separable(problem.X, problem.y))
    ours = value(problem, model)
    least, _ = best_known(problem)
    rounding = _rounding(problem, model, ours)
    size = ours
    if problem.settings["loss"] in ("lad", "quantile", "huber"):
        ordinary = problem.y != 9999999
        size = min(ours, value(problem._replace(X=problem.X[ordinary], y=problem.y[ordinary]), model))
    excess = ours - least - rounding
    return Ruling(
        excess / (size or 1),
        false_proof=bool(proven and excess > gap * ours),
        wrong=bool(excess > TOLERANCE * size),
        judged=bool(least - ours - rounding <= TOLERANCE * size),
    )


def _rounding(problem, model, ours):
    """What the objective can't resolve, given that a model is held in double precision."""
    term = np.median(np.abs(problem.X) @ np.abs(model[1:]) + abs(model[0]))
    first = (np.arange(model.size) == 0).reshape(model.shape)
    nudged = [value(problem, model + first * by * term) for by in (1e-15, -1e-15)]
    return max(nudged) - ours + 1e-12 * ours + 1e-15 * term * (problem.settings["loss"] != "squared")


def _has_every_row_right(problem, model):
    scores = problem.X.astype(np.longdouble) @ model[1:] + model[0]
    if scores.ndim == 1:
        return bool((scores * np.where(problem.y > 0, 1, -1) > 0).all())
    own = scores[np.arange(len(scores)), problem.y.astype(int)]
    return bool(((scores >= own[:, None]).sum(axis=1) == 1).all())
