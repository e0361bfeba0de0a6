"""Fits the coefficients and a family's nuisance parameter in turns, as MASS's glm.nb does.

The proof is about the coefficients, at the last value of the parameter.
"""

import math
from typing import NamedTuple

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program, ask
from daeron_node.programs.fit import Fit
from daeron_node.programs.fitting import minimise
from daeron_node.programs.problem import Problem
from daeron_node.questions.nuisance import TryNuisance

_MOST_TURNS = 100
_MOST_STEPS = 60
_SETTLED = 1e-7  # a change of the parameter's log
_LONGEST_STEP = 2.0


class Nuisance(NamedTuple):
    value: float
    error: float = 0.0  # 0 at an end of its range


def minimise_with_nuisance(problem: Problem, start: Floats | None) -> Program[tuple[Fit, Nuisance]]:
    """The sites are left with the value that is returned. It is 0 for a family that has none."""
    fit = yield from minimise(problem, start)
    found = Nuisance(problem.family.nuisance)
    for _ in range(_MOST_TURNS):
        has_optimum = fit.incumbent.verdict == "converged" and 0 not in fit.incumbent.separating
        if not (found.value and has_optimum):
            return fit, found
        last = found.value
        found = yield from _likeliest(problem, fit.position.point, last)
        if found.value == last:
            return fit, found
        fit = yield from minimise(problem, fit.position.point)
    return fit._replace(incumbent=fit.incumbent._replace(verdict="gave up")), found


def _likeliest(problem: Problem, point: Floats, value: float) -> Program[Nuisance]:
    """Newton's method on the log, kept between the values that are known to be too low and too high."""
    least, most = problem.family.nuisance_range(problem.mean_target)
    too_low, too_high = 0.0, math.inf
    travelled = 0.0
    for steps_left in reversed(range(_MOST_STEPS)):
        first, second = yield from ask(TryNuisance(point, problem.census.weight, value))
        too_low, too_high = (value, too_high) if first < 0 else (too_low, value)
        step = -first / max(second, abs(first) / _LONGEST_STEP, 1e-300)
        wanted = min(max(value * math.exp(step), least), most)
        if not too_low <= wanted <= too_high:
            wanted = math.sqrt(too_low * too_high)
        change = abs(math.log(wanted / value))
        # Where the likelihood is flat in the parameter, its derivative is mostly rounding.
        is_immaterial = abs(first) * change < 1e-15 / problem.observations
        if change <= max(_SETTLED, 0.01 * travelled) or is_immaterial or not steps_left:
            break
        travelled += change
        value = wanted
    is_inside = least < value < most and second > 0
    return Nuisance(value, value / math.sqrt(second * problem.observations) if is_inside else 0.0)
