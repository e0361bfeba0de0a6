"""Applies a fitted model to new rows."""

import csv
import math
import os
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from daeron.results.coefficients import freedom_of, number_in
from daeron.results.covariance import estimates_of
from daeron.results.distributions import critical_value
from daeron.text.spreadsheet import spreadsheet_safe
from daeron_node.arrays import Floats, Integers
from daeron_node.data.files import Path, read_file
from daeron_node.data.frames import read_memory
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.selection import Apart, Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.model.design import as_design
from daeron_node.protocol.names import quoted
from daeron_node.protocol.schema import feature_names
from daeron_node.protocol.settings import OWN_LOSSES
from daeron_node.records.model import Model
from daeron_node.shards.design import sparse_design
from daeron_node.shards.model_rows import ModelRows, model_rows

_ROWS_AT_ONCE = 2**16
_INTERVALS_AT_ONCE = 2**12


def predict_file(
    model: Model, path: Path, options: ReadOptions, out: TextIO, notify: Notify, with_intervals: bool = False
) -> None:
    """Write CSV with one line for each row of the file. Nothing is written if the file is refused."""
    _check_linear(model)
    labels = list(map(spreadsheet_safe, labels_of(model, notify))) if model.family.classifies else None
    table = table_for(model, path, options, notify)
    laid_out = model_rows(model.schema, table)
    values = _score(model, table, laid_out)
    bounds = _bounds(model, table, laid_out, values) if with_intervals else {}
    header = ["prediction"]
    if model.family.gives_probabilities:
        header += ["probability"] if values.ndim == 1 else [f"probability={it}" for it in model.schema.labels]
    # The csv module writes a lone empty cell as "", so that readers don't skip the line.
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*header, *bounds])
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = values[start : start + _ROWS_AT_ONCE]
        columns: list[list[Any]] = [
            [labels[index] for index in likeliest(part).tolist()] if labels else means(model, part).tolist()
        ]
        if model.family.gives_probabilities:
            columns += probabilities(part).reshape(len(part), -1).T.tolist()
        for bound in bounds.values():
            columns.append(
                ["" if math.isnan(it) else it for it in bound[start : start + _ROWS_AT_ONCE].tolist()]
            )
        for row in np.flatnonzero(unscored(part)).tolist():
            for column in columns:
                column[row] = ""
        writer.writerows(zip(*columns, strict=True))


def scores(
    model: Model,
    X: Any,
    options: ReadOptions | None = None,
    notify: Notify | None = None,
    apart: Apart | None = None,
) -> Floats:
    """The linear score of each row of a table or a file, with a column for each label if it is multinomial.

    It is NaN where the row is incomplete or has a level that the model hasn't seen. `apart` may hold the
    values of the model's "offset" and "exposure", which are otherwise columns of X.
    """
    table = table_for(model, X, options, notify, apart)
    return _score(model, table, model_rows(model.schema, table))


def intervals(model: Model, table: Table) -> dict[str, Floats]:
    """Each row's mean or probability, and the ends of its intervals of 95%."""
    laid_out = model_rows(model.schema, table)
    values = _score(model, table, laid_out)
    return {"estimate": _on_own_scale(model, values)} | _bounds(model, table, laid_out, values)


def table_for(
    model: Model, X: Any, options: ReadOptions | None, notify: Notify | None, apart: Apart | None = None
) -> Table:
    _check_linear(model)
    options, notify, apart = options or ReadOptions(), notify or (lambda message: None), apart or {}
    for role in apart:
        if not getattr(model.schema, role):
            raise InputError(f"the model was fitted with no {role}")
    if not isinstance(X, str | os.PathLike):
        return read_memory(X, Selection(options, notify, model.schema, apart))
    for role in apart:
        raise InputError(f"a file holds its own {role}, in the column {quoted(getattr(model.schema, role))}")
    return read_file(X, options, notify, model.schema)


def means(model: Model, values: Floats) -> Floats:
    """A regression's predictions, from its scores."""
    with np.errstate(over="ignore"):
        return np.exp(values) if model.family.has_log_link else values


def likeliest(values: Floats) -> Integers:
    """For a classifier's scores, the index of each row's label."""
    return (values > 0).astype(np.int64) if values.ndim == 1 else values.argmax(axis=1)


def unscored(values: Floats) -> NDArray[np.bool_]:
    return np.isnan(values if values.ndim == 1 else values[:, 0])


def probabilities(values: Floats) -> Floats:
    """The probability of the last label, or of each label for multinomial scores."""
    if values.ndim == 2:
        odds = np.exp(values - values.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))
    small = np.exp(-np.abs(values))
    return np.where(values > 0, 1.0, small) / (1.0 + small)


def _check_linear(model: Model) -> None:
    if model.loss in OWN_LOSSES:
        kind = "a custom objective" if model.loss == "custom" else "a job of agents"
        raise InputError(f'{kind} has no predictions; its solution is "coef" in model.json')


def labels_of(model: Model, notify: Notify) -> tuple[str, ...]:
    labels = model.schema.labels
    if not labels:
        notify('the model has no "labels", so its predictions are written as 0 and 1')
        return "0", "1"
    if len(labels) == 1:
        raise InputError(f"the model has seen only the label {quoted(labels[0])}; fit it on two or more")
    return labels


def _score(model: Model, table: Table, laid_out: ModelRows) -> Floats:
    coef = np.atleast_2d(model.coef).T  # a column for each label
    features, rows, offset = laid_out
    values = np.full((table.rows, coef.shape[1]), math.nan)
    if table.sparse:
        values[rows] = np.column_stack([table.sparse[0].times(column) for column in coef.T])[rows]
    else:
        values[rows] = as_design(features).times(coef)
    values += model.intercept
    values += offset[:, None]
    return values if model.coef.ndim == 2 else values[:, 0]


def _on_own_scale(model: Model, values: Floats) -> Floats:
    return probabilities(values) if model.family.gives_probabilities else means(model, values)


def _bounds(model: Model, table: Table, laid_out: ModelRows, values: Floats) -> dict[str, Floats]:
    """For the mean, from the interval of the score. Classical least squares has one for a new row too."""
    if model.coef.ndim == 2:
        raise InputError("there are no intervals for the probabilities of several classes")
    errors, reach = _score_errors(model, table, laid_out), critical_value(0.05, freedom_of(model))
    spreads = {"": errors}
    if model.family.is_quadratic and model.details.get("errors") == "classical":
        spreads["new_"] = np.sqrt(errors**2 + number_in(model.details, "dispersion"))
    return {
        prefix + end: _on_own_scale(model, values + sign * reach * spread)
        for prefix, spread in spreads.items()
        for end, sign in (("lower", -1), ("upper", 1))
    }


def _score_errors(model: Model, table: Table, laid_out: ModelRows) -> Floats:
    estimates, used = estimates_of(model), np.flatnonzero(laid_out.rows)
    features = (
        sparse_design(table.sparse[0].keep(laid_out.rows), model.coef.size)
        if table.sparse
        else laid_out.features
    )
    places = {name: at for at, name in enumerate(["(intercept)", *feature_names(model.schema)])}
    in_table = [places[name] for name in estimates.names]
    errors = np.full(table.rows, math.nan)
    for start in range(0, len(used), _INTERVALS_AT_ONCE):
        part = slice(start, start + _INTERVALS_AT_ONCE)
        block = as_design(features).take(part).dense()
        errors[used[part]] = estimates.errors_of(np.column_stack((np.ones(len(block)), block))[:, in_table])
    if count := np.count_nonzero(np.isnan(errors[used])):
        table.notify(
            f"{count:,} of {table.rows:,} rows get no interval: it needs a coefficient that is not "
            "identified, or columns that are too nearly collinear"
        )
    return errors
