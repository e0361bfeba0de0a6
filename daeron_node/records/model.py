"""A fitted model in the user's own units, and its form in model.json."""

import json
import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MODEL_BYTES
from daeron_node.protocol.schema import (
    Column,
    Schema,
    check_feature_count,
    feature_names,
    listed,
    quoted,
    sort_labels,
    validate,
)

FORMAT = 1
CLASSIFIERS = ("logistic", "hinge")
_OWN_KEYS = ("format", "loss", "target", "intercept", "coef", "levels", "labels", "sparse")


@dataclass(frozen=True, eq=False)
class Model:
    loss: str
    schema: Schema
    intercept: float
    coef: Floats  # one for each of feature_names(schema)
    details: dict[str, Any] = field(default_factory=dict)  # plain JSON values


def model_to_json(model: Model) -> dict[str, Any]:
    schema = model.schema
    record: dict[str, Any] = {
        "format": FORMAT,
        "loss": model.loss,
        "target": schema.target,
        "intercept": float(model.intercept),
        "coef": dict(zip(feature_names(schema), map(float, model.coef), strict=True)),
        # Written even when empty: it tells a numeric column named "a=b" from a level.
        "levels": {name: list(levels) for name, levels in schema.columns if levels},
    }
    if schema.labels:
        record["labels"] = list(schema.labels)
    if schema.sparse:
        record["sparse"] = True
    return record | {key: value for key, value in model.details.items() if key not in _OWN_KEYS}


def model_from_json(record: Any) -> Model:
    """The model in a parsed model.json. Raises InputError for anything else."""
    if not isinstance(record, dict) or type(record.get("format")) is not int or record["format"] < 1:
        raise InputError('this is no daeron model: it has no "format" number')
    if record["format"] > FORMAT:
        raise InputError(
            f"the model has format {record['format']}, and this daeron reads format {FORMAT}; upgrade daeron"
        )
    for key, kind, description in (
        ("loss", str, "text"),
        ("target", str, "text"),
        ("coef", dict, "an object"),
    ):
        if not isinstance(record.get(key), kind):
            raise InputError(f'the model\'s "{key}" is missing or is not {description}')
    coef = record["coef"]
    if not coef:
        raise InputError('the model\'s "coef" is empty')
    check_feature_count(len(coef))
    labels = _texts(record.get("labels", []), '"labels"')
    if labels != sort_labels(labels):
        raise InputError('the model\'s "labels" must be distinct and sorted')
    columns = _columns(list(coef), record.get("levels"))
    schema = validate(Schema(record["target"], columns, labels, record.get("sparse") is True))
    return Model(
        record["loss"],
        schema,
        _number(record.get("intercept"), '"intercept"'),
        np.array([_number(coef[name], f"coefficient {quoted(name)}") for name in feature_names(schema)]),
        {key: value for key, value in record.items() if key not in _OWN_KEYS},
    )


def read_model(dir_or_file: str | os.PathLike[str]) -> Model:
    """The model in a file, or in a run's output directory."""
    path = os.fspath(dir_or_file)
    if os.path.isdir(path):
        path = os.path.join(path, "model.json")
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
    if len(content) > MAX_MODEL_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_MODEL_BYTES // 2**20} MiB for a model")
    try:
        return model_from_json(json.loads(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is no daeron model: it is not valid JSON ({error})") from None


def _columns(names: list[str], declared: Any) -> tuple[Column, ...]:
    """The columns behind the coefficients' names, in the order in which they first appear."""
    if declared is None:
        owners = {name: (name.partition("=")[0], name.partition("=")[2]) for name in names if "=" in name}
    elif isinstance(declared, dict):
        owners = {
            f"{column}={level}": (column, level)
            for column, levels in declared.items()
            for level in _texts(levels, f"levels of {quoted(column)}")
        }
        if absent := owners.keys() - set(names):
            raise InputError(f"the model has no coefficient for {listed(sorted(absent), 6)}")
    else:
        raise InputError('the model\'s "levels" is not an object')
    found: dict[tuple[str, bool], list[str]] = {}
    for name in names:
        if name in owners:
            column, level = owners[name]
            found.setdefault((column, True), []).append(level)
        else:
            found[name, False] = []
    return tuple(Column(name, tuple(sorted(levels))) for (name, _), levels in found.items())


def _texts(value: Any, what: str) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise InputError(f"the model's {what} must be a list of texts")
    return tuple(value)


def _number(value: Any, what: str) -> float:
    try:
        if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"the model's {what} is missing or is not a finite number")
