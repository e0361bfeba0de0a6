"""Standard errors and the likelihood, from totals at the optimum."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.level_geometry import LevelGeometry
from daeron_node.programs.base import Program, ask
from daeron_node.programs.curvature import Curvature, Frame, factorise, plain_frame
from daeron_node.programs.fit import Fit
from daeron_node.programs.levels import level_factor
from daeron_node.programs.problem import Problem
from daeron_node.protocol.statistics import Statistics
from daeron_node.questions.base import from_triangle
from daeron_node.questions.information import TIE_BUCKETS, Inform, Information
from daeron_node.questions.residuals import Residuals

_MOST_FRAMES = 4  # each resolves seven more digits of the factor
# The share of the rows that one value of the target may have at the quantile, in standard errors of the
# share of rows under it. Past that, the estimate jumps from value to value and has no normal law.
_LARGEST_TIE = 1.0
_TIES = (
    "too many rows have the same target at this quantile, so the estimate moves in jumps; "
    "for counts, ratings or costs with zeros, use --loss poisson, or squared with --errors robust"
)


class Kernel(NamedTuple):
    """For the density of the residuals at 0."""

    bandwidth: float = 0.0
    density_share: float = 1.0  # of the rows within it. The others are there because the fit put them there.
    tied_share: float = 0.0  # of all rows: those that the model goes through, beyond the ones that it must


def standard_errors(problem: Problem, fit: Fit, statistics: Statistics) -> Program[Statistics]:
    """`statistics` with the errors and the likelihood, or with the reason why there are none."""
    family, count = problem.family, problem.observations
    kernel = (yield from _choose_kernel(problem, fit)) if family.kink else Kernel()
    frame = plain_frame(problem, fit.frame.centre) if family.kink else fit.frame
    totals, curvature = yield from _information(problem, fit, frame, kernel)
    dependent = curvature.geometry.dependent()
    if dependent and len(totals.scatter):
        # A column without curvature has a huge axis, along which the scatter would drown all the others.
        left_out = np.flatnonzero(curvature.geometry.spreads() == 0).tolist()
        problem = problem._replace(pinned=tuple(sorted({*problem.pinned, *left_out})))
        totals, curvature = yield from _information(problem, fit, plain_frame(problem, frame.centre), kernel)
    geometry = curvature.geometry
    rank = geometry.rank
    statistics = statistics._replace(rank=rank)
    if count <= rank and (family.has_dispersion or len(totals.scatter)):
        return statistics._replace(no_errors="there are too few rows")
    dispersion = totals.pearson * count / (count - rank) if family.has_dispersion else 1.0
    if not problem.has_sampling_weights:
        mean = family.log_likelihood(fit.position.totals.loss, dispersion, totals.saturated)
        statistics = statistics._replace(log_likelihood=None if mean is None else count * mean)
    if _has_ties(problem, kernel, totals):
        return statistics._replace(no_errors=_TIES)
    if len(totals.scatter):
        spreads = _sandwich_spreads(problem, curvature, totals.scatter) / kernel.density_share
    else:
        spreads = geometry.spreads() * math.sqrt(dispersion)
    errors = np.fmin(spreads / math.sqrt(count), 1e200)
    errors[[*problem.pinned, *dependent, *fit.incumbent.separating]] = 0.0
    return statistics._replace(errors=errors)


def _information(
    problem: Problem, fit: Fit, frame: Frame, kernel: Kernel
) -> Program[tuple[Information, Curvature]]:
    is_robust = problem.settings.errors == "robust" or problem.has_sampling_weights
    for _ in range(_MOST_FRAMES):
        question = Inform(
            fit.position.point,
            problem.census.weight,
            frame.centre,
            frame.axes,
            sandwich=is_robust or not problem.family.has_noise_model,
            sampled_rows=problem.census.rows * problem.has_sampling_weights,
            bandwidth=kernel.bandwidth,
            levels=frame.by_level,
        )
        totals = yield from ask(question)
        curvature = factorise(problem, frame, totals.gram)
        if curvature.is_resolved:
            break
        frame = curvature.next_frame
    return totals, curvature


def _sandwich_spreads(problem: Problem, curvature: Curvature, scatter: Floats) -> Floats:
    geometry, frame = curvature.geometry, curvature.frame
    if isinstance(geometry, LevelGeometry) and frame.levels is not None:
        return geometry.sandwich_spreads(level_factor(frame.levels, frame.centre, scatter)[0])
    # The filling is taken in the coordinates in which the bread is the identity.
    root = geometry.whitening.root
    along = root if frame.factor is None else frame.factor @ root[problem.free]
    values, vectors = np.linalg.eigh(along.T @ from_triangle(scatter) @ along)
    return np.asarray(np.linalg.norm(geometry.uncentred(root) @ (vectors * np.sqrt(values.clip(0))), axis=1))


def _choose_kernel(problem: Problem, fit: Fit) -> Program[Kernel]:
    """The half-width that holds Hall and Sheather's share of the residuals."""
    family, level, normal = problem.family, problem.settings.quantile, NormalDist()
    mean_residual = fit.position.totals.loss / family.kink
    scale = 2.0 ** math.frexp(max(problem.spread, problem.target_deviation) or mean_residual or 1.0)[1]
    question = Residuals(fit.position.point, problem.census.weight, scale, 1e-6 * min(scale, mean_residual))
    sizes = yield from ask(question)
    z = normal.inv_cdf(level)
    cubed = 1.5 * (normal.inv_cdf(0.975) * normal.pdf(z)) ** 2 / (2 * z * z + 1) / problem.observations
    fitted_rows = 0 if family.least_width else len(problem.free)
    fitted = fitted_rows / problem.observations
    wanted = min(2 * min(cubed ** (1 / 3), level, 1 - level) + fitted, 0.999)
    within = np.cumsum(sizes.shares)
    at = min(int(np.searchsorted(within, wanted)), len(within) - 1)
    return Kernel(
        bandwidth=float(question.upper_edges()[at]),
        density_share=max(1 - fitted / float(within[at]), 0.1),
        tied_share=(sizes.exact_rows - fitted_rows) / problem.census.rows,
    )


def _has_ties(problem: Problem, kernel: Kernel, totals: Information) -> bool:
    if not problem.family.kink or kernel.bandwidth < problem.family.least_width:
        return False
    within = float(totals.buckets.sum())
    all_pairs = within**2 - totals.self_pairs
    equal_pairs = float(totals.buckets @ totals.buckets) - totals.self_pairs - all_pairs / TIE_BUCKETS
    one_value = within * equal_pairs / all_pairs if all_pairs > 1e-9 * within**2 else 0.0
    level = problem.settings.quantile
    deviation = math.sqrt(level * (1 - level))
    largest = max(
        one_value * math.sqrt(problem.observations), kernel.tied_share * math.sqrt(problem.census.rows)
    )
    return largest > _LARGEST_TIE * deviation
