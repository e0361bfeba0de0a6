"""A fitted model in words and tables, for the end of `run`, the report and `Model.summary`."""

import math
from collections.abc import Sequence

from daeron.results.coefficients import (
    RATIOS,
    Coefficient,
    coefficient_table,
    has_errors,
    has_ratios,
    number_in,
    part_of,
)
from daeron.text.table import counted, table
from daeron_node.records.model import Model
from daeron_node.records.remarks import remark_lines

Cells = list[tuple[str, ...]]  # the first row is the head
_MEANINGS = {
    "lad": "mean absolute error",
    "quantile": "mean pinball loss",
    "huber": "mean Huber loss",
    "squared": "half the mean squared error",
    "poisson": "half the mean Poisson deviance",
    "gamma": "half the mean gamma deviance",
    "logistic": "mean logistic loss",
    "hinge": "mean hinge loss",
    "multinomial": "mean cross-entropy",
    "custom": "mean of the custom objective",
}
_SCORES = {
    "loss": "loss", "auc": "AUC", "accuracy": "accuracy", "r_squared": "R-squared",
    "observed": "mean observed", "predicted": "mean predicted",
}  # fmt: skip
_ERRORS = {"classical": "classical", "robust": "robust (HC0)", "sandwich": "sandwich"}


def meaningful(value: float, error: float) -> str:
    """With the digits that an error of this size leaves alone: at least 2, and at most 8."""
    digits = math.floor(math.log10(abs(value)) - math.log10(error)) if value and error else 8
    return _digits(value, min(max(digits, 2), 8))


def _digits(value: float, count: int) -> str:
    return "" if math.isnan(value) else f"{value:#.{count}g}".rstrip(".") if value else "0"


def _estimate(row: Coefficient, model: Model) -> str:
    """Without the solver's own word, the gap must tell: near an optimum it is the square of the error."""
    details = model.details
    if math.isnan(error := number_in(details.get("precision"), row.name)):
        gap, rows = number_in(details, "estimated_gap"), number_in(details, "rows")
        # Along a flat direction, a small gap allows a long way, as the standard error shows.
        spread = row.std_error * math.sqrt(rows) if row.std_error > 0 and rows > 0 else 0.0
        error = max(abs(row.estimate) / 10, spread) * (math.sqrt(gap) if gap >= 0 else 1.0)
    return meaningful(row.estimate, error)


def coefficient_cells(model: Model, rows: Sequence[Coefficient]) -> Cells:
    """Without the columns that would be empty."""
    ratio = RATIOS.get(model.loss, "")
    cells = [
        (
            row.name, _estimate(row, model), *(_digits(it, 4) for it in row[2:5]),
            "<1e-16" if row.p_value < 1e-16 else _digits(row.p_value, 2),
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
    elif labels:
        odds = f": the odds are those of {labels[-1]!r} against {labels[0]!r}"
        found.append(
            f"a positive score means {labels[-1]!r}" + odds * (model.loss == "logistic" and len(labels) > 1)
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
        found.append(f"{_ERRORS.get(str(details['errors']), '')} standard errors")
    elif "no_errors" in details:
        found.append(f"no standard errors: {details['no_errors']}")
    fit = {"deviance": "deviance", "aic": "AIC"} | (
        {"total_weight": "total weight"} if "weights" in details else {}
    )
    known = [
        f"{words} {it:.8g}" for key, words in fit.items() if not math.isnan(it := number_in(details, key))
    ]
    return found + [", ".join(known)] * bool(known)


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
        meaning = _MEANINGS.get(model.loss, model.loss) + ", with the penalty" * (
            "l1" in details or "l2" in details
        )
        rows, nodes = (int(max(0, number_in(details, key))) for key in ("rows", "nodes"))
        lines.append(f"loss {loss:.8g} ({meaning}, over {counted(rows, 'row')} on {counted(nodes, 'node')})")
    shown = coefficient_table(model, most and most + 2)
    shown = [row for row in shown if row.estimate or not row.name.endswith("(intercept)")]
    lines += [*sentences(model), "", _table(coefficient_cells(model, shown), most)]
    if most and len(shown) > most:
        lines.append(f"and more in the model file, of {model.coef.size:,} in all")
    if remarks := remark_lines(details):
        lines += ["", *remarks]
    for cells in filter(None, (holdout_cells(model), calibration_cells(model))):
        lines += ["", _table(cells, most)]
    return "\n".join(lines)
