"""A model's coefficient table: estimates, standard errors, intervals, p-values and ratios."""

import math
from typing import Any, NamedTuple

import numpy as np

from daeron.results.distributions import critical_value, two_sided_tail
from daeron_node.protocol.schema import feature_names
from daeron_node.records.model import Model

_INTERCEPT = "(intercept)"


class Coefficient(NamedTuple):
    """The interval is one of 95%. What a coefficient lacks is NaN."""

    name: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float
    ratio: float
    ratio_lower: float
    ratio_upper: float
    note: str


def number_in(record: Any, key: str) -> float:
    """NaN unless there is a number, since a model's file may have been edited."""
    value = record.get(key) if isinstance(record, dict) else None
    return float(value) if type(value) in (int, float) and abs(value) < 1e300 else math.nan  # type: ignore[arg-type]


def part_of(record: Any, key: str, kind: type) -> Any:
    value = record.get(key) if isinstance(record, dict) else None
    return value if isinstance(value, kind) else kind()


def has_errors(model: Model) -> bool:
    return "errors" in model.details


def has_ratios(model: Model) -> bool:
    """Without a reference class, one class's coefficient is no log of odds."""
    return bool(model.family.ratio) and (model.coef.ndim == 1 or not model.coef[0].any())


def freedom_of(model: Model) -> float:
    """Of Student's law, which only least squares has: R's if classical, and Stata's if clustered."""
    details = model.details
    by_errors = {
        "classical": number_in(details, "residual_df"),
        "cluster": number_in(details, "clusters") - 1,
    }
    freedom = by_errors.get(str(details.get("errors")), math.inf)
    return freedom if model.family.is_quadratic and freedom > 0 else math.inf


def coefficient_table(model: Model, most: int | None = None) -> list[Coefficient]:
    """Any intercept comes first. A multinomial model's rows are by label, and their names start with it."""
    details, names = model.details, [_INTERCEPT, *feature_names(model.schema)]
    freedom = freedom_of(model)
    reach, ratios = critical_value(0.05, freedom), has_ratios(model)
    notes = {
        f"{column}={level}": "reference" for column, level in part_of(details, "reference", dict).items()
    }
    for key, note in (
        ("redundant", "not identified: redundant"),
        ("separating", "not identified: separates"),
    ):
        notes |= dict.fromkeys(map(str, part_of(details, key, list)), note)
    rows: list[Coefficient] = []
    pinned_cells = set(map(str, part_of(details, "reference_cells", list)))
    values = np.column_stack((np.atleast_1d(model.intercept), np.atleast_2d(model.coef)))
    for at, label in enumerate(model.schema.labels if model.coef.ndim == 2 else [None]):
        errors = details.get("std_error")
        errors = errors if label is None else part_of(errors, label, dict)
        if label is not None and not at and ratios:
            continue  # the reference class
        for name, estimate in zip(names[:most], values[at, :most].tolist(), strict=True):
            if name in pinned_cells:
                continue
            title, error = name if label is None else f"{label}: {name}", number_in(errors, name)
            note = notes.get(title) or notes.get(name, "")
            if has_errors(model) and not (error > 0 or note or (name == _INTERCEPT and not estimate)):
                note = "not identified"
            bounds = estimate, estimate - reach * error, estimate + reach * error
            tail = two_sided_tail(estimate / error, freedom) if error > 0 else math.nan
            shown = ratios and name != _INTERCEPT and not note
            ratio, lowest, highest = (_exp(bound) if shown else math.nan for bound in bounds)
            rows.append(
                Coefficient(title, estimate, error, bounds[1], bounds[2], tail, ratio, lowest, highest, note)
            )
    return rows[not model.family.has_intercept : most]


def _exp(value: float) -> float:
    return math.inf if value > 700 else math.exp(value)
