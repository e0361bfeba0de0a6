"""The result of a fit."""

import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron.api.inputs import unwrap
from daeron.api.messages import flags_explained, notify
from daeron.predict import probabilities, scores, two_labels
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.protocol.schema import feature_names
from daeron_node.records import layout
from daeron_node.records import model as stored
from daeron_node.records.files import write_atomically


class Model:
    """A fitted model in the data's own units. It comes from `fit`, `Cluster.wait` or `load`."""

    def __init__(self, record: stored.Model, history: Sequence[dict[str, Any]] = ()) -> None:
        self._record, self._history = record, list(history)

    @property
    def coef(self) -> Floats:
        """One coefficient for each of `features`. For a custom objective, the solution."""
        return self._record.coef

    @property
    def intercept(self) -> float:
        return self._record.intercept

    @property
    def features(self) -> list[str]:
        """The coefficients' names: `column`, or `column=level` for a text column."""
        return feature_names(self._record.schema)

    @property
    def labels(self) -> list[Any]:
        """A classifier's labels. A positive score means the last."""
        return _as_values(self._record.schema.labels)

    @property
    def loss(self) -> float | None:
        """The mean loss over the rows, with the penalties."""
        return self._record.details.get("objective")

    @property
    def estimated_gap(self) -> float | None:
        """How far `loss` may be above the least possible, as a share of it."""
        return self._record.details.get("estimated_gap")

    @property
    def converged(self) -> bool:
        return self._record.details.get("converged") is True

    @property
    def history(self) -> list[dict[str, Any]]:
        """Every node's loss lines in time order, ready for `pandas.DataFrame`. They are not saved."""
        return self._history

    def predict(self, data: Any) -> NDArray[Any]:
        """A value or a label for each row: NaN or None where a cell is missing or a level is new."""
        values = self._scores(data)
        if self._record.loss not in stored.CLASSIFIERS:
            return values
        labels, gaps = _as_values(two_labels(self._record, notify)), np.isnan(values)
        choices = np.array(labels, object if isinstance(labels[0], str) else None)
        found: NDArray[Any] = choices[(values > 0).astype(int)]
        if not gaps.any():
            return found
        absent: Any = math.nan if found.dtype.kind in "if" else None
        return np.asarray(np.where(gaps, absent, found))

    def probability(self, data: Any) -> Floats:
        """For the logistic loss, each row's probability of the last of `labels`."""
        if self._record.loss != "logistic":
            raise InputError(f"only the logistic loss gives probabilities, and this is {self._record.loss}")
        return probabilities(self._scores(data))

    def _scores(self, data: Any) -> Floats:
        with flags_explained():
            return scores(self._record, *unwrap(data), notify)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model for `load` and `daeron predict`. In a folder that exists, it is model.json."""
        file = layout.model_file(Path(path)) if os.path.isdir(path) else Path(path)
        try:
            write_atomically(file, json.dumps(stored.model_to_json(self._record), indent=1).encode() + b"\n")
        except OSError as error:
            raise InputError(f"can't write {file}: {error.strerror}") from None

    def __repr__(self) -> str:
        loss = "" if self.loss is None else f", loss {self.loss:.8g}"
        state = "converged" if self.converged else "not converged"
        return f"<daeron.Model: {self._record.loss}, {len(self.coef):,} coefficients{loss}, {state}>"


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a file, or in a run's folder."""
    return Model(stored.read_model(path))


def _as_values(labels: Sequence[str]) -> list[Any]:
    """Labels are stored as text. Numbers and truth values come back as what they were."""
    if all(label.lower() in ("true", "false") for label in labels):
        return [label.lower() == "true" for label in labels]
    try:
        return [int(label) if label.lstrip("-").isdecimal() else _plain_float(label) for label in labels]
    except ValueError:
        return list(labels)


def _plain_float(label: str) -> float:
    if not math.isfinite(number := float(label)) or repr(number) != label:
        raise ValueError(label)
    return number
