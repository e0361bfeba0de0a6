"""The finish for a built-in loss: choose the penalty, fit, and measure what stands beside the model."""

from daeron_node.arrays import Floats
from daeron_node.model.splits import FOLDS
from daeron_node.programs.base import Interim, Program
from daeron_node.programs.by_site import site_estimates
from daeron_node.programs.cross_validation import cross_validate
from daeron_node.programs.errors import standard_errors
from daeron_node.programs.holdout import held_out_scores
from daeron_node.programs.nuisance import minimise_with_nuisance
from daeron_node.programs.problem import survey
from daeron_node.protocol.coordinates import with_references
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings, why_no_errors
from daeron_node.protocol.state import Incumbent
from daeron_node.protocol.statistics import MOST_SITE_ESTIMATES, Statistics


def linear_model(
    settings: Settings, schema: Schema, start: Floats | None, sites: tuple[str, ...]
) -> Program[Incumbent]:
    problem = yield from survey(settings, schema)
    statistics = Statistics(
        problem.observations, weight_type=problem.weight_type, stand_ins=problem.stand_ins
    )
    start = None if start is None or problem.stand_ins else with_references(start, settings, schema)
    if settings.tune:
        choice = yield from cross_validate(problem, start)
        if problem.family.nuisance:  # it sets the scale of the loss, and so of the best penalty
            _, nuisance = yield from minimise_with_nuisance(
                problem.with_strength(choice.strength), choice.model
            )
            problem = problem._replace(family=problem.family.with_nuisance(nuisance.value))
            choice = yield from cross_validate(problem, choice.model)
        problem = problem.with_strength(choice.strength)
        statistics = statistics._replace(path=choice.path)
        start = choice.model

    fit, nuisance = yield from minimise_with_nuisance(problem, start)
    statistics = statistics._replace(nuisance=nuisance.value, nuisance_error=nuisance.error)
    found = fit.incumbent
    if settings.tune and 0 < problem.census.clusters < FOLDS:  # the folds can't have told penalties apart
        found = found._replace(verdict="gave up")
    yield Interim(found.best, found.loss or 0.0, found.gap, found.tuned)

    if found.verdict == "converged" and not why_no_errors(settings, problem.size):
        statistics = yield from standard_errors(problem, fit, statistics)
    if found.verdict != "gave up" and settings.holdout:
        statistics = yield from held_out_scores(problem, found.best, sites, statistics)
    if settings.by_site and len(statistics.errors) and len(sites) <= MOST_SITE_ESTIMATES:
        statistics = statistics._replace(by_site=(yield from site_estimates(problem, sites)))
    return found._replace(statistics=statistics)
