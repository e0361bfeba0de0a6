"""The likelihood-ratio test between two models of the same rows."""

import math
from typing import NamedTuple

from daeron.results.coefficients import number_in, part_of
from daeron.results.distributions import chi_squared_tail
from daeron_node.errors import InputError
from daeron_node.formula.terms import parse_formula
from daeron_node.protocol.names import quoted
from daeron_node.protocol.schema import feature_names
from daeron_node.records.model import Model

_SAME_WAY = "fit both to the same files, with a --where that leaves out the rows that either lacks a cell of"


class LikelihoodRatio(NamedTuple):
    statistic: float  # chi-squared
    df: int
    p_value: float
    smaller_log_likelihood: float
    larger_log_likelihood: float
    smaller_aic: float
    larger_aic: float
    note: str


def parameter_count(model: Model) -> int:
    rank = number_in(model.details, "total_weight") - number_in(model.details, "residual_df")
    return round(rank) + bool(model.family.nuisance_name)


def likelihood_ratio(first: Model, second: Model) -> LikelihoodRatio:
    """In either order. Raises InputError unless the test holds for them."""
    for model in (first, second):
        _check_likelihood(model)
    smaller, larger = sorted((first, second), key=parameter_count)
    adds_nuisance = smaller.loss != larger.loss
    if adds_nuisance and not (larger.family.nuisance_name and issubclass(larger.family, smaller.family)):
        raise InputError(f"the models have different losses, {first.loss} and {second.loss}")
    if difference := _difference_in_rows(first, second):
        raise InputError(f"the models are of different rows: {difference}; {_SAME_WAY}")
    if first.family.needs_time and _risk_sets(first) != _risk_sets(second):
        raise InputError("the models have different risk sets: their sites, strata or entries differ")
    freedom = parameter_count(larger) - parameter_count(smaller)
    if not freedom:
        raise InputError(
            "the models have as many coefficients, so neither is within the other; compare their AIC"
        )

    def both(key: str) -> tuple[float, float]:
        return number_in(smaller.details, key), number_in(larger.details, key)

    below, above = both("log_likelihood")
    statistic = 2 * (above - below)
    if (
        larger.family.has_dispersion and not larger.family.is_quadratic
    ):  # neither is at its likeliest, so as in R
        statistic = (both("deviance")[0] - both("deviance")[1]) / both("dispersion")[1]
    if not statistic > -1e-6 * (1 + abs(above)):
        raise InputError("the model with more coefficients fits worse, so the other is not within it")
    statistic = max(statistic, 0.0)
    tail, notes = chi_squared_tail(statistic, freedom), []
    if adds_nuisance:
        tail = (tail + chi_squared_tail(statistic, freedom - 1)) / 2
        notes.append(f"the p-value allows for {larger.family.nuisance_name} being at the end of its range")
    if not set(feature_names(smaller.schema)) <= set(feature_names(larger.schema)):
        notes.append(
            "the smaller model has other terms, so the test holds only if the larger can stand in for them"
        )
    return LikelihoodRatio(statistic, freedom, tail, below, above, *both("aic"), "; ".join(notes))


def _check_likelihood(model: Model) -> None:
    details = model.details
    if details.get("errors") in ("cluster", "robust"):
        raise InputError(
            f"a model has {details['errors']} errors, which say that its likelihood is not to be trusted; "
            "use the joint test of a term, in the model's table"
        )
    if any(math.isnan(number_in(details, key)) for key in ("log_likelihood", "total_weight", "residual_df")):
        raise InputError(
            f"a model has no likelihood to test: {details.get('no_errors') or f'{model.loss} has none'}"
        )
    if "means" not in details:
        raise InputError("a model doesn't say which rows it is of; fit it again, without --keep-departed")


def _difference_in_rows(first: Model, second: Model) -> str:
    """Equal counts could still be of other rows, but then a column that both have would hardly agree."""
    if first.schema.target != second.schema.target or first.schema.labels != second.schema.labels:
        return f"their targets, {quoted(first.schema.target)} and {quoted(second.schema.target)}, differ"
    rows = [number_in(model.details, "rows") for model in (first, second)]
    if rows[0] != rows[1]:
        return f"one has {rows[0]:,.0f} and the other {rows[1]:,.0f}"
    ours, theirs = _means(first), _means(second)
    for what in (what for what in ours if what in theirs):
        if not math.isclose(ours[what], theirs[what], rel_tol=1e-9, abs_tol=1e-11):
            return f"{what} is {ours[what]:.10g} in one and {theirs[what]:.10g} in the other"
    return ""


def _means(model: Model) -> dict[str, float]:
    totals = {
        "the total weight": "total_weight",
        "the mean target": "mean_target",
        "the mean time": "mean_time",
    }
    found = {what: number_in(model.details, key) for what, key in totals.items() if key in model.details}
    means = part_of(model.details, "means", dict)
    return found | {f"the mean of {quoted(name)}": number_in(means, name) for name in means}


def _risk_sets(model: Model) -> tuple[object, ...]:
    named: set[tuple[str, str]] = {
        (role, str(model.details[role])) for role in ("strata", "entry") if role in model.details
    }
    if model.schema.formula:
        others = parse_formula(model.schema.formula).others
        named |= {(role, node.title) for role, node in others if role in ("strata", "entry")}
    return model.details.get("nodes"), named


def likelihood_ratio_text(test: LikelihoodRatio) -> str:
    tail = "< 1e-16" if test.p_value < 1e-16 else f"= {test.p_value:.3g}"
    lines = [f"likelihood ratio: chi-squared {test.statistic:.6g} on {test.df} df, p {tail}", test.note]
    return "\n".join(filter(None, lines))
