"""A fitted model in the user's own units, and its form in model.json."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.formula.terms import main_effects, parse_formula
from daeron_node.limits import MAX_COLUMNS, MAX_MODEL_BYTES, check_feature_count
from daeron_node.model.families import FAMILIES, traits_of
from daeron_node.model.families.base import Family
from daeron_node.protocol.indices import indices_of, is_ascending, pack_indices, unpack_indices
from daeron_node.protocol.interactions import names_of, width_of
from daeron_node.protocol.names import listed, quoted, sort_labels
from daeron_node.protocol.schema import Column, Schema, coded_columns, feature_count, feature_names, validate
from daeron_node.records.formula import basis_from_json, basis_json, interactions_of

FORMAT = 3
PIECE = 2**13  # coefficients that are spelled at once
_FORMAT_1_LOSSES = ("lad", "quantile", "huber", "squared", "logistic", "hinge", "custom")
_OWN_KEYS = (
    "format", "loss", "link", "target", "intercept", "coef", "levels", "labels", "sparse", "width",
    "zero_based", "offset", "exposure", "formula", "basis",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Model:
    """A multinomial model has an intercept and a row of `coef` for each of the schema's labels."""

    loss: str
    schema: Schema
    intercept: float | Floats
    coef: Floats  # one for each of feature_names(schema)
    details: dict[str, Any] = field(default_factory=dict)  # plain JSON values

    @property
    def family(self) -> type[Family]:
        return traits_of(self.loss)


def with_empty_columns(model: Model) -> Model:
    """The model with a coefficient of 0 for each column of a sparse matrix that no row used."""
    schema = model.schema
    if not schema.indices or schema.width <= feature_count(schema):
        return model
    coef = np.zeros((*model.coef.shape[:-1], schema.width))
    coef[..., unpack_indices(schema.indices)] = model.coef
    return replace(model, schema=schema._replace(indices=pack_indices(np.arange(schema.width))), coef=coef)


def named_coefficients(model: Model) -> list[tuple[str, float]]:
    """The intercept and the coefficients. A multinomial model's names start with the label."""
    names = ["(intercept)", *feature_names(model.schema)]
    if model.coef.ndim == 2:
        names = [f"{label}: {name}" for label in model.schema.labels for name in names]
    values = np.column_stack((np.atleast_1d(model.intercept), np.atleast_2d(model.coef)))
    return list(zip(names, values.ravel().tolist(), strict=True))


def model_to_json(model: Model) -> dict[str, Any]:
    model = _as_stored(model)
    names = feature_names(model.schema)
    rows = [dict(zip(names, row, strict=True)) for row in np.atleast_2d(model.coef).astype(float).tolist()]
    return _record(
        model, dict(zip(model.schema.labels, rows, strict=True)) if model.coef.ndim == 2 else rows[0]
    )


def model_pieces(model: Model) -> Iterator[bytes]:
    """The content of model.json. A wide model's takes a fraction of the time and memory in pieces."""
    model = _as_stored(model)
    if model.coef.size <= PIECE:
        yield json.dumps(model_to_json(model), indent=1).encode() + b"\n"
        return
    record, names, by_label = _record(model, {}), feature_names(model.schema), model.coef.ndim == 2
    del record["coef"]
    yield (json.dumps(record, indent=1).removesuffix("\n}") + ',\n "coef": ' + "{" * by_label).encode()
    for number, row in enumerate(np.atleast_2d(model.coef)):
        if by_label:
            yield f"{',' * bool(number)}{json.dumps(model.schema.labels[number])}: ".encode()
        for start in range(0, len(row), PIECE):
            part = dict(zip(names[start : start + PIECE], row[start : start + PIECE].tolist(), strict=True))
            yield (
                f"{',' if start else '{'}\n  ".encode()
                + json.dumps(part, separators=(",\n  ", ": "))[1:-1].encode()
            )
        yield b"\n }"
    yield b"}" * by_label + b"\n}\n"


def _as_stored(model: Model) -> Model:
    return with_empty_columns(model) if model.schema.width <= MAX_COLUMNS else model


def _record(model: Model, coef: dict[str, Any]) -> dict[str, Any]:
    schema = model.schema
    intercept: Any = np.asarray(model.intercept, dtype=np.float64).tolist()
    by_label = model.coef.ndim == 2
    # A later format is only for what the reader of an earlier one would get wrong.
    is_plain = model.loss in _FORMAT_1_LOSSES and not (schema.offset or schema.exposure)
    record: dict[str, Any] = {
        "format": 3 if schema.formula else 1 if is_plain else 2,
        "loss": model.loss,
        "target": schema.target,
        "intercept": dict(zip(schema.labels, intercept, strict=True)) if by_label else intercept,
        "coef": coef,
        # Written even when empty: it tells a numeric column named "a=b" from a level.
        "levels": {name: list(levels) for name, levels in coded_columns(schema)},
    }
    optional: dict[str, Any] = {
        "link": "log" if model.family.has_log_link else "",
        "labels": list(schema.labels),
    }
    optional |= {key: getattr(schema, key) for key in ("sparse", "width", "zero_based", "offset", "exposure")}
    optional |= {"formula": schema.formula, "basis": basis_json(schema.basis)}
    record |= {key: value for key, value in optional.items() if value}
    return record | {key: value for key, value in model.details.items() if key not in _OWN_KEYS}


def model_from_json(record: Any) -> Model:
    """The model in a parsed model.json. Raises InputError for anything else."""
    if not isinstance(record, dict) or type(record.get("format")) is not int or record["format"] < 1:
        raise InputError('this is no daeron model: it has no "format" number')
    if record["format"] > FORMAT:
        raise InputError(
            f"the model has format {record['format']}, and this daeron reads up to format {FORMAT}; "
            "upgrade daeron"
        )
    loss, coef = _typed(record, "loss", str), _typed(record, "coef", dict)
    if record["format"] > 1 and loss not in (*_FORMAT_1_LOSSES, "external", *FAMILIES):
        raise InputError(f"this daeron doesn't know the model's loss, {quoted(loss)}; upgrade daeron")
    if not coef and (loss == "custom" or record.get("levels") != {}):  # it may have only an intercept
        raise InputError('the model\'s "coef" is empty')
    details = {key: value for key, value in record.items() if key not in _OWN_KEYS}
    if traits_of(loss).target_kind != "classes":
        schema = _schema(record, list(coef))
        intercept = _number(record.get("intercept"), '"intercept"')
        return Model(loss, schema, intercept, _coefficients(coef, feature_names(schema)), details)
    record = {"labels": list(sort_labels(coef))} | record
    labels, intercepts = _texts(record["labels"], '"labels"'), _typed(record, "intercept", dict)
    if not coef.keys() == intercepts.keys() == set(labels):
        raise InputError('a multinomial model needs an "intercept" and a "coef" for each of its "labels"')
    rows = [coef[label] for label in labels]
    if not all(isinstance(row, dict) and row.keys() == rows[0].keys() for row in rows):
        raise InputError('each label of the model\'s "coef" must be an object with the same names')
    schema = _schema(record, list(rows[0]))
    names = feature_names(schema)
    by_label = np.array([_number(intercepts[label], f"intercept of {quoted(label)}") for label in labels])
    return Model(loss, schema, by_label, np.array([_coefficients(row, names) for row in rows]), details)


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


def _schema(record: dict[str, Any], names: list[str]) -> Schema:
    check_feature_count(len(names))
    labels = _texts(record.get("labels", []), '"labels"')
    if len(set(labels)) < len(labels):
        raise InputError('the model\'s "labels" must be distinct')
    record = {"width": 0, "offset": "", "exposure": ""} | record
    schema = Schema(
        _typed(record, "target", str),
        (),
        labels,
        record.get("sparse") is True,
        width=max(_typed(record, "width", int), 0),
        zero_based=record.get("zero_based") is True,
        multiclass=traits_of(_typed(record, "loss", str)).target_kind == "classes",
        offset=_typed(record, "offset", str),
        exposure=_typed(record, "exposure", str),
    )
    if "formula" in record:
        return validate(_with_formula(schema, record, names))
    numbers = indices_of(names) if schema.sparse or len(names) > MAX_COLUMNS else None
    if numbers is not None and is_ascending(numbers):
        return validate(schema._replace(indices=pack_indices(numbers)))
    return validate(schema._replace(columns=_columns(names, record.get("levels"))))


def _with_formula(schema: Schema, record: dict[str, Any], names: list[str]) -> Schema:
    text, declared = _typed(record, "formula", str), _typed(record, "levels", dict)
    formula = parse_formula(text)
    levels = {name: _texts(own, f"levels of {quoted(name)}") for name, own in declared.items()}
    interactions = interactions_of(formula, levels)
    check_feature_count(sum(map(width_of, interactions)))
    crossed = {name for interaction in interactions for name in names_of(interaction)}
    made = set(main_effects(formula))
    present = set(names)
    # A factor that is only in interactions has levels, and no coefficients of its own.
    main = {name: list(own) for name, own in levels.items() if own and f"{name}={own[0]}" in present}
    columns = _columns([name for name in names if name not in crossed], main)
    if absent := (crossed - present) | (made - {column.name for column in columns}):
        raise InputError(f"the model has no coefficient for {listed(sorted(absent), 6)}")
    basis = basis_from_json(text, record.get("basis"))
    return schema._replace(columns=columns, formula=text, basis=basis, interactions=interactions)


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
    arrange = sort_labels if declared is None else tuple
    return tuple(Column(name, arrange(levels)) for (name, _), levels in found.items())


def _typed(record: dict[str, Any], key: str, kind: type) -> Any:
    if type(record.get(key)) is not kind:
        what = {str: "text", dict: "an object", int: "a whole number"}[kind]
        raise InputError(f'the model\'s "{key}" is missing or is not {what}')
    return record[key]


def _coefficients(coef: dict[str, Any], names: list[str]) -> Floats:
    values = [coef[name] for name in names]
    if set(map(type, values)) == {float} and all(map(math.isfinite, values)):
        return np.array(values)  # spelling a message for each of a million names would take seconds
    return np.array([_number(coef[name], f"coefficient {quoted(name)}") for name in names])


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
