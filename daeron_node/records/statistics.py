"""The keys of model.json that hold standard errors, validation and the choice of a penalty."""

from typing import Any

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.limits import MAX_COLUMNS
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.coordinates import TextColumn, coordinate_names, referenced_columns
from daeron_node.protocol.schema import feature_names
from daeron_node.protocol.settings import MOST_ERRORS, Settings, kind_of_errors, why_no_errors
from daeron_node.protocol.shapes import class_count
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.protocol.statistics import FOLDS, SiteEstimates, Statistics
from daeron_node.questions.base import from_triangle
from daeron_node.records.model import Model, with_empty_columns

_CALIBRATION = ("weight", "predicted", "observed")


def statistics_json(settings: Settings, snapshot: Snapshot, model: Model) -> dict[str, Any]:
    incumbent = snapshot.incumbent
    found = incumbent.statistics if incumbent.verdict else None
    record: dict[str, Any] = {"std_error": _errors(model, found, bool(incumbent.verdict))}
    if found is not None and len(found.errors):
        record["errors"] = kind_of_errors(settings, found.weight_type)
        record["residual_df"] = found.weight - found.rank
    else:
        record["no_errors"] = why_no_errors(settings, len(incumbent.best)) or _why_not_measured(incumbent)
    if references := referenced_columns(settings, snapshot.schema):
        record["reference"] = {
            column.name: _reference_level(column, found, snapshot) for column in references
        }
    if found is None:
        return record
    loss = (incumbent.loss or 0.0) - Penalty(settings, class_count(snapshot.schema), incumbent.tuned)(
        incumbent.best
    )
    record |= {"total_weight": found.weight, "deviance": 2 * found.weight * max(loss, 0.0)}
    if found.weight_type:
        record["weight_type"] = found.weight_type
    if found.log_likelihood is not None:
        parameters = found.rank + bool(found.nuisance)
        record |= {"log_likelihood": found.log_likelihood, "aic": 2 * (parameters - found.log_likelihood)}
    record |= _beside_the_errors(model, found)
    if found.scores:
        record["holdout"] = _holdout(settings, found)
    if found.path is not None:
        values, losses = found.path.T.tolist()
        record["cross_validation"] = {
            "penalty": settings.tune,
            "folds": FOLDS,
            "values": values,
            "losses": losses,
        }
    return record


def _beside_the_errors(model: Model, found: Statistics) -> dict[str, Any]:
    record: dict[str, Any] = {}
    family = model.family
    if found.nuisance:
        record[family.nuisance_name] = found.nuisance
        record[f"{family.nuisance_name}_std_error"] = found.nuisance_error or None
    if found.dispersion is not None:
        record["dispersion"] = found.dispersion
    if found.clusters:
        record["clusters"] = found.clusters
    if found.means.any():
        target, *features = found.means.tolist()
        is_signed = family.target_kind in ("label", "status")
        record["mean_target"] = (1 + target) / 2 if is_signed else target
        record["means"] = dict(zip(feature_names(model.schema), features, strict=False))
        record |= {"mean_time": found.mean_time} if family.needs_time else {}
    if len(found.covariance) and len(found.errors):
        known = np.flatnonzero(found.errors)
        names = _names_of(model, known)
        lines = from_triangle(found.covariance)[np.ix_(known, known)].tolist()
        record["covariance"] = {
            name: dict(zip(names, line, strict=True)) for name, line in zip(names, lines, strict=True)
        }
    if found.by_site:
        record["by_site"] = {own.site: _own_estimates(model, own) for own in found.by_site}
    return record


def _own_estimates(model: Model, own: SiteEstimates) -> dict[str, Any]:
    known = np.flatnonzero(own.errors)
    names = _names_of(model, known)
    return {
        "rows": own.rows,
        "coef": dict(zip(names, own.estimates[known].tolist(), strict=True)),
        "std_error": dict(zip(names, own.errors[known].tolist(), strict=True)),
    }


def _names_of(model: Model, coordinates: Integers) -> list[str]:
    names = coordinate_names(model.schema)
    return [names[at] for at in coordinates.tolist()]


def _reference_level(column: TextColumn, found: Statistics | None, snapshot: Snapshot) -> str:
    for row in found.stand_ins if found else ():
        if column.levels.start <= row < column.levels.stop:
            return feature_names(snapshot.schema)[row - 1].removeprefix(f"{column.name}=")
    return column.level


def _why_not_measured(incumbent: Incumbent) -> str:
    if incumbent.verdict == "separable":
        return "the classes are separable"
    if incumbent.verdict != "converged" or incumbent.statistics is None:
        return "the fit is unfinished"
    return incumbent.statistics.no_errors or "there are too few rows"


def _errors(model: Model, found: Statistics | None, final: bool) -> dict[str, Any] | None:
    """A wide model has none, and spells that out only where it costs little."""
    widened = with_empty_columns(model) if model.schema.width <= MAX_COLUMNS else model
    if widened.coef.size > (MAX_COLUMNS if final else MOST_ERRORS):
        return None
    names, classes = ["(intercept)", *feature_names(model.schema)], class_count(model.schema)
    errors = found.errors if found is not None and len(found.errors) else np.zeros(len(names) * classes)
    blank = dict.fromkeys(["(intercept)", *feature_names(widened.schema)])
    by_class = [
        blank | {name: error or None for name, error in zip(names, column, strict=True)}
        for column in errors.reshape(-1, classes).T.tolist()
    ]
    return dict(zip(model.schema.labels, by_class, strict=True)) if model.schema.multiclass else by_class[0]


def _holdout(settings: Settings, found: Statistics) -> dict[str, Any]:
    overall, *sites = (
        {key: it for key, it in score._asdict().items() if it is not None} for score in found.scores
    )
    del overall["site"]
    record = {"share": settings.holdout, **overall, "sites": {site.pop("site"): site for site in sites}}
    if found.calibration is not None:
        record["calibration"] = [
            dict(zip(_CALIBRATION, row, strict=True)) for row in found.calibration.tolist()
        ]
    return record
