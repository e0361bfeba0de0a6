"""Each site's own estimates, and Cochran's test of whether they differ."""

from typing import NamedTuple

import numpy as np

from daeron.results.coefficients import coefficient_table, number_in, part_of
from daeron.results.distributions import chi_squared_tail, critical_value
from daeron_node.records.model import Model


class SiteEstimate(NamedTuple):
    name: str
    site: str
    rows: float
    estimate: float
    std_error: float
    lower: float
    upper: float


class Heterogeneity(NamedTuple):
    name: str
    sites: int  # that have an estimate
    q: float
    df: int
    p_value: float
    i_squared: float  # the share of the estimates' variation that is beyond chance


def site_estimates(model: Model) -> list[SiteEstimate]:
    """By coefficient. A site lacks one that its own rows don't identify."""
    sites, reach, found = part_of(model.details, "by_site", dict), critical_value(0.05), []
    for row in coefficient_table(model) if sites else ():
        for site, own in sites.items():
            value, error = (number_in(part_of(own, key, dict), row.name) for key in ("coef", "std_error"))
            if error > 0:
                bounds = value - reach * error, value + reach * error
                found.append(SiteEstimate(row.name, site, number_in(own, "rows"), value, error, *bounds))
    return found


def heterogeneity(model: Model) -> list[Heterogeneity]:
    by_name: dict[str, list[SiteEstimate]] = {}
    for own in site_estimates(model):
        by_name.setdefault(own.name, []).append(own)
    return [_cochran(name, own) for name, own in by_name.items() if len(own) > 1]


def _cochran(name: str, estimates: list[SiteEstimate]) -> Heterogeneity:
    values, errors = np.array([(own.estimate, own.std_error) for own in estimates]).T
    middle = np.average(values, weights=(errors.min() / errors) ** 2)
    q, freedom = float((((values - middle) / errors) ** 2).sum()), len(values) - 1
    beyond_chance = 1 - freedom / q if q > freedom else 0.0
    return Heterogeneity(name, len(values), q, freedom, chi_squared_tail(q, freedom), beyond_chance)
