"""What a term does as a whole: Wald's joint test of its coefficients, and a spline's curve."""

import math
from typing import NamedTuple

import numpy as np

from daeron.results.coefficients import freedom_of, has_ratios, number_in, part_of
from daeron.results.covariance import Estimates, estimates_of, has_covariance
from daeron.results.distributions import chi_squared_tail, critical_value, fisher_tail
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.protocol.names import listed, quoted
from daeron_node.records.formula import Curve, curves_of, term_features
from daeron_node.records.model import Model

_CURVE_POINTS = 101


class TermTest(NamedTuple):
    """Of the hypothesis that all of a term's coefficients are 0. NaN if some are not identified."""

    term: str
    statistic: float  # chi-squared. Where errors go with Student's law, it is df times Fisher's F.
    df: int
    p_value: float


def term_tests(model: Model) -> list[TermTest]:
    if not has_covariance(model):
        return []
    estimates = estimates_of(model)
    return [_test(model, estimates, term, names) for term, names in term_features(model.schema).items()]


def term_test(model: Model, term: str) -> TermTest:
    """`term` may be one coefficient too. Spaces and the order of an interaction don't matter."""
    estimates, terms = estimates_of(model), term_features(model.schema)
    choices = {name: [name] for names in terms.values() for name in names} | terms
    title = term if term in choices else next((it for it in choices if _key(it) == _key(term)), None)
    if title is None:
        raise InputError(f"the model has no term {quoted(term)}; they are {listed(terms)}")
    return _test(model, estimates, title, choices[title])


def _key(term: str) -> list[str]:
    parts = "".join(term.split()).split(":")
    return sorted(part[2:-1] if part.startswith("C(") else part for part in parts)


def _test(model: Model, estimates: Estimates, term: str, names: list[str]) -> TermTest:
    means, redundant = model.details.get("means"), part_of(model.details, "redundant", list)
    names = [name for name in names if number_in(means, name) != 0 or name not in redundant]  # no empty cell
    if model.coef.ndim == 2:
        names = [f"{label}: {name}" for label in model.schema.labels[1:] for name in names]
    _, values, covariance = estimates.of(names)
    free = covariance.diagonal() != 0
    values, covariance = values[free], covariance[np.ix_(free, free)]
    if not (len(values) and np.isfinite(covariance).all() and covariance.diagonal().min() > 0):
        return TermTest(term, math.nan, len(values), math.nan)
    errors = np.sqrt(covariance.diagonal())
    sizes, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if sizes[0] < 1e-13 * sizes[-1]:  # as with fewer clusters than coefficients
        return TermTest(term, math.nan, len(values), math.nan)
    statistic, count, freedom = (
        float(((values / errors) @ axes) ** 2 @ (1 / sizes)),
        len(values),
        freedom_of(model),
    )
    if math.isinf(freedom):
        return TermTest(term, statistic, count, chi_squared_tail(statistic, count))
    return TermTest(term, statistic, count, fisher_tail(statistic / count, count, freedom))


class Band(NamedTuple):
    """A curve less its mean over the fitted rows, with a pointwise interval of 95%."""

    curve: Curve
    x: Floats
    effect: Floats  # a ratio, if the model's coefficients are logs of ratios
    lower: Floats
    upper: Floats


def bands(model: Model) -> list[Band]:
    """For each main effect that is a spline or a polynomial."""
    if model.coef.ndim == 2 or not has_covariance(model):
        return []
    found, estimates = [], estimates_of(model)
    reach = critical_value(0.05, freedom_of(model))
    for curve in curves_of(model.schema):
        x, own = np.linspace(*curve.span, _CURVE_POINTS), estimates.of(curve.features)
        means = np.nan_to_num([number_in(model.details.get("means"), name) for name in curve.features])
        columns = curve.columns(x) - means
        lines = columns @ own.values + np.outer((0, -reach, reach), own.errors_of(columns))
        lines[0] = columns @ own.values
        found.append(Band(curve, x, *(np.exp(lines.clip(-700, 700)) if has_ratios(model) else lines)))
    return found
