"""Chooses a penalty by K-fold cross-validation, along a path on which each fit resumes the one before."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program, ask
from daeron_node.programs.fitting import minimise
from daeron_node.programs.fold_fits import Trial, fold_fits
from daeron_node.programs.problem import Problem
from daeron_node.programs.schedule import Schedule
from daeron_node.questions.expand import Expand, Expansion
from daeron_node.questions.variances import FeatureMoments

_SHRINK = {"l1": 0.6, "l2": 0.4}
_LONGEST_PATH = 60
_NEGLIGIBLE = 0.1  # the pull of a penalty, in standard errors of the gradient
_OVERFITS = 1.1  # a loss this many times the best, three times in a row, ends the path
_STRONGEST = 1e50


class Choice(NamedTuple):
    strength: float
    model: Floats  # of one fold, at that strength
    path: Floats  # each strength that was tried, and its cross-validated loss


def cross_validate(problem: Problem, start: Floats | None) -> Program[Choice]:
    kind, weight, centre = problem.settings.tune, problem.census.weight, problem.first_centre()
    moments = yield from ask(FeatureMoments(weight, centre if len(centre) else np.zeros(_features(problem))))
    variances = (moments.squares - moments.means**2 * bool(len(centre))).clip(0).repeat(problem.classes)
    smoothing = Schedule(problem, is_cold=True).smoothing
    constant = yield from ask(Expand(problem.constant_model(), weight, centre, smoothing, curvature=False))

    # This fit's steps are what is published until the choice is made.
    mild = problem.with_strength(_mild_strength(problem, variances, constant))
    whole = yield from minimise(mild, start, is_rough=True)

    strength = _strongest(problem, variances, constant)
    folds = fold_fits(problem, whole)
    path: list[tuple[float, float]] = []
    models: list[Floats] = []
    while True:
        trial = yield from folds.at(strength)
        path.append((strength, trial.held_loss))
        models.append(trial.model)
        if _has_ended(problem, path[(len(path) - 1) % folds.fineness :: folds.fineness], variances, trial):
            best = int(np.argmin([loss for _, loss in path]))
            return Choice(path[best][0], models[best], np.array(path))
        strength *= _SHRINK[kind] ** (1 / folds.fineness)


def _features(problem: Problem) -> int:
    return problem.size // problem.classes - 1


def _gradient_noise(problem: Problem, variances: Floats, totals: Expansion | Trial) -> Floats:
    """About the standard error of each coefficient's gradient."""
    derivative_variance = problem.family.kink**2 or 2 * totals.loss * totals.mass
    return np.sqrt(variances * derivative_variance / problem.observations)


def _mild_strength(problem: Problem, variances: Floats, constant: Expansion) -> float:
    if problem.settings.tune == "l1":
        sizes = _gradient_noise(problem, variances, constant)
    else:
        sizes = constant.mass * variances / problem.observations
    return min(float(np.median(sizes[sizes > 0])), _STRONGEST) if sizes.any() else 1.0


def _strongest(problem: Problem, variances: Floats, constant: Expansion) -> float:
    """A penalty that leaves next to nothing of the coefficients, in any fold."""
    if problem.settings.tune == "l1":
        found = 2 * np.abs(constant.gradient[problem.penalty.coefficients]).max(initial=0.0)
    else:
        found = 10 * constant.mass * variances.max(initial=0.0)
    return min(float(found), _STRONGEST) or 1.0


def _has_ended(problem: Problem, path: list[tuple[float, float]], variances: Floats, last: Trial) -> bool:
    losses = [loss for _, loss in path]
    if len(losses) >= _LONGEST_PATH or min(losses[-3:]) > _OVERFITS * min(losses):
        return True
    noise = _gradient_noise(problem, variances, last)
    coefficients = last.model[problem.penalty.coefficients]
    pulls = path[-1][0] * (1.0 if problem.settings.tune == "l1" else np.abs(coefficients))
    return len(losses) > 4 and bool((pulls <= _NEGLIGIBLE * noise)[noise > 0].all())
