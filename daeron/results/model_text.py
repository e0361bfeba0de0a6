"""A fitted model in words and tables, for the end of `run`, the report and `Model.summary`."""

import math
from collections.abc import Sequence

from daeron.results.by_site import heterogeneity, site_estimates
from daeron.results.coefficients import (
    Coefficient,
    coefficient_table,
    has_errors,
    has_ratios,
    number_in,
    part_of,
)
from daeron.results.terms import term_tests
from daeron.text.table import counted, table
from daeron_node.records.model import Model
from daeron_node.records.remarks import remark_lines

Cells = list[tuple[str, ...]]  # the first row is the head
_SCORES = {
    "loss": "loss", "auc": "AUC", "accuracy": "accuracy", "r_squared": "R-squared",
    "observed": "mean observed", "predicted": "mean predicted",
}  # fmt: skip
_ERRORS = {
    "classical": "classical",
    "robust": "robust (HC0)",
    "sandwich": "sandwich",
    "cluster": "cluster-robust",
}
_OVERDISPERSED = 1.2  # errors are then too small by a tenth


def meaningful(value: float, error: float) -> str:
    """With the digits that an error of this size leaves alone: at least 2, and at most 8."""
    digits = math.floor(math.log10(abs(value)) - math.log10(error)) if value and error else 8
    return _digits(value, min(max(digits, 2), 8))


def _digits(value: float, count: int) -> str:
    return "" if math.isnan(value) else f"{value:#.{count}g}".rstrip(".") if value else "0"


def tail_text(tail: float) -> str:
    return "<1e-16" if tail < 1e-16 else _digits(tail, 2)


def _estimate(row: Coefficient, model: Model) -> str:
    """Without the solver's own word, the gap must tell: near an optimum it is the square of the error."""
    details = model.details
    if model.loss == "external":  # it is the agents' present point, and no estimate of one
        return meaningful(row.estimate, 0.0)
    if math.isnan(error := number_in(details.get("precision"), row.name)):
        gap, rows = number_in(details, "estimated_gap"), number_in(details, "rows")
        # Along a flat direction, a small gap allows a long way, as the standard error shows.
        spread = row.std_error * math.sqrt(rows) if row.std_error > 0 and rows > 0 else 0.0
        error = max(abs(row.estimate) / 10, spread) * (math.sqrt(gap) if gap >= 0 else 1.0)
    return meaningful(row.estimate, error)


def coefficient_cells(model: Model, rows: Sequence[Coefficient]) -> Cells:
    """Without the columns that would be empty."""
    ratio = model.family.ratio
    cells = [
        (
            row.name, _estimate(row, model), *(_digits(it, 4) for it in row[2:5]),
            tail_text(row.p_value),
            *(_digits(it, 4) for it in row[6:9]), row.note,
        )
        for row in rows
    ]  # fmt: skip
    head = ("", "estimate", "std error", "2.5%", "97.5%", "p", ratio, "2.5%", "97.5%", "")
    used = [at for at in range(len(head)) if at < 2 or any(row[at] for row in cells)]
    return [tuple(row[at] for at in used) for row in (head, *cells)]


def sentences(model: Model) -> list[str]:
    """What to know of the table."""
    details, labels, found = model.details, model.schema.labels, []
    if model.coef.ndim == 2:
        found += [f"each class is compared with {labels[0]!r}"] * has_ratios(model)
    elif model.family.needs_time:
        found += _survival_sentences(model)
    elif labels:
        odds = f": the odds are those of {labels[-1]!r} against {labels[0]!r}"
        found.append(
            f"a positive score means {labels[-1]!r}"
            + odds * (model.family.gives_probabilities and len(labels) > 1)
        )
    if validation := part_of(details, "cross_validation", dict):
        penalty = str(validation.get("penalty"))
        found.append(
            f"--{penalty} {number_in(details, penalty):.3g}, chosen by {validation.get('folds')}-fold "
            f"cross-validation among {len(part_of(validation, 'values', list))} values"
        )
    if "weight_type" in details:
        found.append(f"{details['weight_type']} weights")
    if has_errors(model):
        clusters = number_in(details, "clusters")
        of = f", from {clusters:,.0f} clusters of {details.get('cluster')!r}, each within a site" * (
            clusters > 0
        )
        found.append(f"{_ERRORS.get(str(details['errors']), '')} standard errors{of}")
    elif "no_errors" in details:
        found.append(f"no standard errors: {details['no_errors']}")
    fit = {"deviance": "deviance", "aic": "AIC"} | (
        {"total_weight": "total weight"} if "weights" in details else {}
    )
    known = [
        f"{words} {it:.8g}" for key, words in fit.items() if not math.isnan(it := number_in(details, key))
    ]
    return found + [", ".join(known)] * bool(known) + _dispersion_sentences(model)


def _survival_sentences(model: Model) -> list[str]:
    details, schema = model.details, model.schema
    found = [f"an event is {schema.target}={label}; ties are Efron's" for label in schema.labels[-1:]]
    if number_in(details, "nodes") > 1:
        found.append("each site is its own stratum, so that no risk set leaves it")
    if "strata" in details:
        found.append(f"each value of {details['strata']!r} is a stratum")
    return found


def _dispersion_sentences(model: Model) -> list[str]:
    details, name = model.details, model.family.nuisance_name
    if name and (value := number_in(details, name)) > 0:
        error = number_in(details, f"{name}_std_error")
        remark = f"std error {error:.3g}" if error > 0 else "the end of its range"
        return [f"{name} {value:.5g} ({remark}); the other errors take it as known"]
    dispersion, freedom = number_in(details, "dispersion"), number_in(details, "residual_df")
    if not (model.family.fixes_dispersion and dispersion >= 0 and freedom > 0):
        return []
    is_beyond_chance = dispersion > max(_OVERDISPERSED, 1 + 2 * math.sqrt(2 / freedom))
    caution = (
        f"warning: the counts vary {dispersion:.3g} times as much as this loss allows, so these errors "
        f"are about {math.sqrt(dispersion):.2g} times too small; use --loss negbin or --errors robust"
    )
    return [f"dispersion {dispersion:.4g}"] + [caution] * (
        is_beyond_chance and details.get("errors") == "classical"
    )


def term_cells(model: Model) -> Cells:
    """Only of terms with several coefficients, since the others' tests are in the first table."""
    rows = [
        (it.term, _digits(it.statistic, 4) or "not identified", str(it.df), tail_text(it.p_value))
        for it in term_tests(model)
        if it.df > 1
    ]
    return [("joint test", "chi-squared", "df", "p"), *rows] if rows else []


def site_cells(model: Model) -> Cells:
    rows, last = [], ""
    for it in site_estimates(model):
        numbers = (_digits(number, 4) for number in (it.estimate, it.std_error, it.lower, it.upper))
        rows.append((it.name * (it.name != last), it.site, f"{it.rows:,.0f}", *numbers))
        last = it.name
    return [("by site", "", "rows", "estimate", "std error", "2.5%", "97.5%"), *rows] if rows else []


def heterogeneity_cells(model: Model) -> Cells:
    rows = [
        (it.name, _digits(it.q, 4), str(it.df), tail_text(it.p_value), f"{it.i_squared:.0%}")
        for it in heterogeneity(model)
    ]
    return [("heterogeneity", "Q", "df", "p", "I-squared"), *rows] if rows else []


def further_cells(model: Model) -> list[Cells]:
    """The tables that the model has, after that of its coefficients."""
    makers = (term_cells, site_cells, heterogeneity_cells, holdout_cells, calibration_cells)
    return [cells for make in makers if (cells := make(model))]


def holdout_cells(model: Model) -> Cells:
    holdout = part_of(model.details, "holdout", dict)
    scores = [("all sites", holdout), *part_of(holdout, "sites", dict).items()]
    keys = [key for key in _SCORES if key in holdout]
    rows = [
        (name, f"{number_in(score, 'rows'):,.0f}", *(_digits(number_in(score, key), 4) for key in keys))
        for name, score in scores
    ]
    return [("held out", "rows", *map(_SCORES.__getitem__, keys)), *rows] if holdout else []


def calibration_cells(model: Model) -> Cells:
    groups = part_of(model.details.get("holdout"), "calibration", list)
    rows = [
        (
            str(at),
            f"{number_in(it, 'weight'):,.6g}",
            *(f"{number_in(it, key):.4f}" for key in ("predicted", "observed")),
        )
        for at, it in enumerate(groups, 1)
    ]
    return [("calibration", "rows", "predicted", "observed"), *rows] if rows else []


def _table(cells: Cells, most: int | None) -> str:
    right = [at for at, title in enumerate(cells[0]) if at and title]
    return table(cells[: most and most + 1], right)


def describe(model: Model, most: int | None = None) -> str:
    details, lines = model.details, []
    if not math.isnan(loss := number_in(details, "objective")):
        meaning = model.family.meaning + ", with the penalty" * ("l1" in details or "l2" in details)
        rows, nodes = (int(max(0, number_in(details, key))) for key in ("rows", "nodes"))
        source = f"{meaning}, over {counted(rows, 'row')} on {counted(nodes, 'node')}"
        if model.loss == "external":
            source = f"the mean of the last pushed, with any penalty, on {counted(nodes, 'agent')}"
        lines.append(f"loss {loss:.8g} ({source})")
    shown = coefficient_table(model, most and most + 2)
    shown = [row for row in shown if row.estimate or not row.name.endswith("(intercept)")]
    lines += [*sentences(model), "", _table(coefficient_cells(model, shown), most)]
    if most and len(shown) > most:
        lines.append(f"and more in the model file, of {model.coef.size:,} in all")
    if remarks := remark_lines(details):
        lines += ["", *remarks]
    for cells in further_cells(model):
        lines += ["", _table(cells, most)] + ["and more in the model file"] * bool(
            most and len(cells) > most + 1
        )
    return "\n".join(lines)
