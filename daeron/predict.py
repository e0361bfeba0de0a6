"""Applies a fitted model to new rows."""

import csv
import math
import os
from typing import Any, TextIO

import numpy as np

from daeron.spreadsheet import spreadsheet_safe
from daeron_node.arrays import Floats
from daeron_node.data.fields import UNSEEN
from daeron_node.data.load import Path, read_file
from daeron_node.data.memory import read_memory
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.selection import Selection
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import quoted
from daeron_node.records.model import CLASSIFIERS, Model

_ROWS_AT_ONCE = 2**16


def predict_file(model: Model, path: Path, options: ReadOptions, out: TextIO, notify: Notify) -> None:
    """Write CSV with one line for each row of the file. Nothing is written if the file is refused."""
    _check_linear(model)
    labels = list(map(spreadsheet_safe, two_labels(model, notify))) if model.loss in CLASSIFIERS else None
    values = _score(model, read_file(path, options, notify, model.schema))
    header = ["prediction", "probability"] if model.loss == "logistic" else ["prediction"]
    # The csv module writes a lone empty cell as "", so that readers don't skip the line.
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        part = values[start : start + _ROWS_AT_ONCE]
        columns: list[list[Any]] = [part.tolist()]
        if labels:
            columns = [[labels[score > 0] for score in part.tolist()]]
        if model.loss == "logistic":
            columns.append(probabilities(part).tolist())
        for row in np.flatnonzero(np.isnan(part)).tolist():
            for column in columns:
                column[row] = ""
        writer.writerows(zip(*columns, strict=True))


def scores(model: Model, X: Any, options: ReadOptions | None = None, notify: Notify | None = None) -> Floats:
    """The linear score of each row of an array, a frame, a dictionary of columns or a file.

    It is NaN where the row is incomplete or has a level that the model hasn't seen.
    """
    _check_linear(model)
    options, notify = options or ReadOptions(), notify or (lambda message: None)
    if isinstance(X, str | os.PathLike):
        return _score(model, read_file(X, options, notify, model.schema))
    return _score(model, read_memory(X, None, Selection(options, notify, model.schema)))


def probabilities(values: Floats) -> Floats:
    """For logistic scores, the probability of the label that sorts last."""
    small = np.exp(-np.abs(values))
    return np.where(values > 0, 1.0, small) / (1.0 + small)


def _check_linear(model: Model) -> None:
    if model.loss == "custom":
        raise InputError('a custom objective has no predictions; its solution is "coef" in model.json')


def two_labels(model: Model, notify: Notify) -> tuple[str, str]:
    labels = model.schema.labels
    if not labels:
        notify('the model has no "labels", so its predictions are written as 0 and 1')
        return "0", "1"
    if len(labels) == 1:
        raise InputError(f"the model has seen only the label {quoted(labels[0])}; fit it on both")
    return labels[0], labels[1]


def _score(model: Model, table: Table) -> Floats:
    """Looks up each level's coefficient, so no one-hot matrix is built."""
    columns = model.schema.columns
    starts = np.cumsum([0] + [len(column.levels) or 1 for column in columns])
    text = [place for place, column in enumerate(columns) if column.levels]
    slopes = model.coef[starts[:-1]]
    slopes[text] = 0.0
    parts, incomplete, unseen = [np.zeros(0)], 0, 0
    unseen_in: dict[str, None] = {}
    for block in table.blocks:
        absent = np.isnan(block)
        gaps, strange = absent.any(axis=1), np.zeros(len(block), dtype=bool)
        block = np.where(absent, 0.0, block)
        values = block @ slopes + model.intercept
        for place in text:
            if (unknown := (block[:, place] == UNSEEN) & ~gaps).any():
                strange |= unknown
                unseen_in[quoted(columns[place].name)] = None
            values += model.coef[starts[place] + np.maximum(block[:, place], 0).astype(np.int64)]
        values[gaps | strange] = math.nan
        incomplete, unseen = incomplete + int(gaps.sum()), unseen + int(strange.sum())
        parts.append(values)
    if incomplete:
        table.notify(f"{incomplete:,} of {table.rows:,} rows have a missing cell, and get no prediction")
    if unseen:
        table.notify(
            f"{unseen:,} of {table.rows:,} rows have a level of {', '.join(unseen_in)} "
            "that the model has not seen, and get no prediction"
        )
    return np.concatenate(parts)
