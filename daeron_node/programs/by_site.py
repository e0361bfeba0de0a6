"""Each site's own estimates: the same fit, with every question put to that site alone."""

from typing import TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Interim, Program, Steps
from daeron_node.programs.errors import standard_errors
from daeron_node.programs.nuisance import minimise_with_nuisance
from daeron_node.programs.problem import Problem, survey
from daeron_node.protocol.coordinates import referenced_columns
from daeron_node.protocol.state import name_order
from daeron_node.protocol.statistics import SiteEstimates, Statistics
from daeron_node.questions.at_site import AtSite

T = TypeVar("T")


def site_estimates(pooled: Problem, sites: tuple[str, ...]) -> Program[tuple[SiteEstimates, ...]]:
    """It leaves the sites with no memory of the pooled fit."""
    found = []
    for site in sorted(sites, key=name_order):
        try:
            found.append((yield from _only_at(site, _own_fit(pooled, site))))
        except (ArithmeticError, np.linalg.LinAlgError):
            found.append(SiteEstimates(site, 0, np.zeros(pooled.size), np.zeros(pooled.size)))
    return tuple(found)


def _own_fit(pooled: Problem, site: str) -> Program[SiteEstimates]:
    settings = pooled.settings._replace(weight_type=pooled.weight_type)
    problem = yield from survey(settings, pooled.schema)
    fit, _ = yield from minimise_with_nuisance(problem, None)
    errors = np.zeros(problem.size)
    if fit.incumbent.verdict == "converged" and 0 not in fit.incumbent.separating:
        statistics = yield from standard_errors(problem, fit, Statistics(problem.observations))
        errors = statistics.errors if len(statistics.errors) else errors
    errors = _comparable(errors, problem, pooled)
    return SiteEstimates(
        site, round(problem.census.rows), np.where(errors > 0, fit.incumbent.best, 0), errors
    )


def _comparable(errors: Floats, own: Problem, pooled: Problem) -> Floats:
    """A site that lacks a reference level compares with another, which also moves its intercept."""
    by_row = errors.reshape(-1, own.classes).copy()
    differing = set(own.stand_ins) ^ set(pooled.stand_ins)
    if differing and own.schema.interactions:
        return np.zeros(len(errors))  # then the other main effects are at another level too
    for column in referenced_columns(own.settings, own.schema):
        if differing.intersection(range(column.levels.start, column.levels.stop)):
            by_row[column.levels] = 0.0
            by_row[0] = 0.0
    return by_row.ravel()


def _only_at(site: str, program: Program[T]) -> Program[T]:
    """Its interim models are not the job's, so they are dropped."""
    total = None
    try:
        while True:
            request = program.send(total)
            assert not isinstance(request, Steps)
            total = None if isinstance(request, Interim) else (yield AtSite(site, request))
    except StopIteration as end:
        result: T = end.value
        return result
