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
from daeron_node.protocol.settings import kind_of_errors
from daeron_node.protocol.statistics import MOST_COVARIANCES, Statistics
from daeron_node.questions.base import from_triangle, to_triangle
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
    is_fit_frame_usable = not family.kink and (fit.frame.levels is None or not _needs_whole_matrix(problem))
    frame = fit.frame if is_fit_frame_usable else _fresh_frame(problem, fit.frame.centre)
    totals, curvature = yield from _information(problem, fit, frame, kernel)
    dependent = curvature.geometry.dependent()
    if dependent and len(totals.scatter):
        # A column without curvature has a huge axis, along which the scatter would drown all the others.
        left_out = np.flatnonzero(curvature.geometry.spreads() == 0).tolist()
        problem = problem._replace(pinned=tuple(sorted({*problem.pinned, *left_out})))
        totals, curvature = yield from _information(problem, fit, _fresh_frame(problem, frame.centre), kernel)
    geometry = curvature.geometry
    rank = geometry.rank
    statistics = statistics._replace(
        rank=rank,
        means=totals.means[:: problem.classes],
        mean_time=totals.mean_time,
        clusters=round(totals.clusters),
    )
    if count <= rank and (family.has_dispersion or len(totals.scatter)):
        return statistics._replace(no_errors="there are too few rows")
    if statistics.clusters == 1:
        return statistics._replace(no_errors="all rows are in one cluster")
    if count > rank and (family.has_dispersion or family.fixes_dispersion):
        statistics = statistics._replace(dispersion=totals.pearson * count / (count - rank))
    dispersion = (statistics.dispersion or 0.0) if family.has_dispersion else 1.0
    if not problem.has_sampling_weights:
        mean = family.log_likelihood(fit.position.totals.loss, dispersion, totals.saturated)
        statistics = statistics._replace(log_likelihood=None if mean is None else count * mean)
    if _has_ties(problem, kernel, totals):
        return statistics._replace(no_errors=_TIES)
    variance = (1 / kernel.density_share**2 if len(totals.scatter) else dispersion) / count
    if clusters := statistics.clusters:  # Stata's factor
        variance *= clusters / (clusters - 1) * (count - 1) / (count - rank)
    spreads, root = _spreads(problem, curvature, totals.scatter)
    errors = np.fmin(spreads * math.sqrt(variance), 1e200)
    errors[[*problem.pinned, *dependent, *fit.incumbent.separating]] = 0.0
    if root is not None and problem.size <= MOST_COVARIANCES and errors.max() < 1e100:
        root = np.where(errors[:, None] > 0, root * math.sqrt(variance), 0.0)
        statistics = statistics._replace(covariance=to_triangle(root @ root.T))
    return statistics._replace(errors=errors)


def _needs_whole_matrix(problem: Problem) -> bool:
    return problem.size <= MOST_COVARIANCES or bool(problem.settings.cluster)


def _fresh_frame(problem: Problem, centre: Floats) -> Frame:
    return Frame(centre) if _needs_whole_matrix(problem) else plain_frame(problem, centre)


def _information(
    problem: Problem, fit: Fit, frame: Frame, kernel: Kernel
) -> Program[tuple[Information, Curvature]]:
    for _ in range(_MOST_FRAMES):
        question = Inform(
            fit.position.point,
            problem.census.weight,
            frame.centre,
            frame.axes,
            sandwich=kind_of_errors(problem.settings, problem.weight_type) != "classical",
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


def _spreads(problem: Problem, curvature: Curvature, scatter: Floats) -> tuple[Floats, Floats | None]:
    """The errors, up to one factor, and a root of their covariance unless a column was eliminated."""
    geometry, frame = curvature.geometry, curvature.frame
    if isinstance(geometry, LevelGeometry) and frame.levels is not None:
        if not len(scatter):
            return geometry.spreads(), None
        return geometry.sandwich_spreads(level_factor(frame.levels, frame.centre, scatter)[0]), None
    root = geometry.whitening.root
    if not len(scatter):
        return geometry.spreads(), geometry.uncentred(root)
    # The filling is taken in the coordinates in which the bread is the identity.
    along = root if frame.factor is None else frame.factor @ root[problem.free]
    values, vectors = np.linalg.eigh(along.T @ from_triangle(scatter) @ along)
    root = geometry.uncentred(root) @ (vectors * np.sqrt(values.clip(0)))
    return np.linalg.norm(root, axis=1), root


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
