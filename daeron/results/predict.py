"""Applies a fitted model to new rows."""

import csv
import math
import os
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from daeron.text.spreadsheet import spreadsheet_safe
from daeron_node.arrays import Floats, Integers
from daeron_node.data.frames import read_memory
from daeron_node.data.load import Path, read_file
from daeron_node.data.model_rows import model_rows
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.selection import Apart, Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.problem.design import as_design
from daeron_node.protocol.schema import quoted
from daeron_node.protocol.settings import LOG_LINK
from daeron_node.records.model import CLASSIFIERS, Model

WITH_PROBABILITIES = ("logistic", "multinomial")
_ROWS_AT_ONCE = 2**16


def predict_file(model: Model, path: Path, options: ReadOptions, out: TextIO, notify: Notify) -> None:
    """Write CSV with one line for each row of the file. Nothing is written if the file is refused."""
    _check_linear(model)
    labels = list(map(spreadsheet_safe, labels_of(model, notify))) if model.loss in CLASSIFIERS else None
    values = scores(model, path, options, notify)
    header = ["prediction", "probability"] if model.loss == "logistic" else ["prediction"]
    if model.loss == "multinomial":
        header += [f"probability={label}" for label in model.schema.labels]
    # The csv module writes a lone empty cell as "", so that readers don't skip the line.
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = values[start : start + _ROWS_AT_ONCE]
        columns: list[list[Any]] = [
            [labels[index] for index in likeliest(part).tolist()] if labels else means(model, part).tolist()
        ]
        if model.loss in WITH_PROBABILITIES:
            columns += probabilities(part).reshape(len(part), -1).T.tolist()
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
    _check_linear(model)
    options, notify, apart = options or ReadOptions(), notify or (lambda message: None), apart or {}
    for role in apart:
        if not getattr(model.schema, role):
            raise InputError(f"the model was fitted with no {role}")
    if not isinstance(X, str | os.PathLike):
        return _score(model, read_memory(X, Selection(options, notify, model.schema, apart)))
    for role in apart:
        raise InputError(f"a file holds its own {role}, in the column {quoted(getattr(model.schema, role))}")
    return _score(model, read_file(X, options, notify, model.schema))


def means(model: Model, values: Floats) -> Floats:
    """A regression's predictions, from its scores."""
    with np.errstate(over="ignore"):
        return np.exp(values) if model.loss in LOG_LINK else values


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
    if model.loss == "custom":
        raise InputError('a custom objective has no predictions; its solution is "coef" in model.json')


def labels_of(model: Model, notify: Notify) -> tuple[str, ...]:
    labels = model.schema.labels
    if not labels:
        notify('the model has no "labels", so its predictions are written as 0 and 1')
        return "0", "1"
    if len(labels) == 1:
        raise InputError(f"the model has seen only the label {quoted(labels[0])}; fit it on two or more")
    return labels


def _score(model: Model, table: Table) -> Floats:
    coef = np.atleast_2d(model.coef).T  # a column for each label
    features, rows, offset = model_rows(model.schema, table)
    values = np.full((table.rows, coef.shape[1]), math.nan)
    if table.sparse:
        values[rows] = np.column_stack([table.sparse[0].times(column) for column in coef.T])[rows]
    else:
        values[rows] = as_design(features).times(coef)
    values += model.intercept
    values += offset[:, None]
    return values if model.coef.ndim == 2 else values[:, 0]
