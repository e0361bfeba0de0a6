"""The result of a fit."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron.api.inputs import unwrap
from daeron.api.messages import flags_explained, notify
from daeron.api.on_dask.collections import for_each_partition, is_lazy
from daeron.results.coefficients import number_in, part_of
from daeron.results.covariance import estimates_of
from daeron.results.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from daeron.results.model_text import describe
from daeron.results.predict import (
    intervals,
    labels_of,
    likeliest,
    means,
    probabilities,
    scores,
    table_for,
    unscored,
)
from daeron.results.terms import TermTest, term_test
from daeron.results.tidy import TABLES, chosen
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.protocol.schema import feature_names
from daeron_node.records import layout
from daeron_node.records import model as stored
from daeron_node.records.files import write_atomically

_STATISTICS = (
    "deviance",
    "aic",
    "log_likelihood",
    "holdout",
    "cross_validation",
    "l1",
    "l2",
    "dispersion",
    "theta",
    "theta_std_error",
    "clusters",
)


class _Text(str):
    """Shows as a table at a prompt too."""

    __slots__ = ()
    __repr__ = str.__str__


class Model:
    """A fitted model in the data's own units. It comes from `fit`, `Cluster.wait` or `load`."""

    def __init__(self, record: stored.Model, history: Sequence[dict[str, Any]] = ()) -> None:
        self._record, self._history = record, list(history)

    @cached_property
    def _widened(self) -> stored.Model:
        return stored.with_empty_columns(self._record)

    @property
    def coef(self) -> Floats:
        """One for each of `features`, or a custom objective's solution. A multinomial has a row a label."""
        return self._widened.coef

    @property
    def intercept(self) -> float | Floats:
        """A multinomial model has one for each of `labels`."""
        return self._record.intercept

    @property
    def features(self) -> list[str]:
        """The coefficients' names: `column`, or `column=level` for a text column."""
        return feature_names(self._widened.schema)

    @property
    def labels(self) -> list[Any]:
        """A classifier's labels. Of two, a positive score means the last."""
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
    def gap_proven(self) -> bool:
        """Whether `estimated_gap` is a proven bound."""
        return self._record.details.get("gap_proven") is True

    @property
    def members(self) -> list[str]:
        """The names of the nodes whose rows the model is for."""
        return list(self._record.details.get("members", ()))

    @property
    def converged(self) -> bool:
        return self._record.details.get("converged") is True

    @property
    def history(self) -> list[dict[str, Any]]:
        """Every node's loss lines in time order, ready for `pandas.DataFrame`. They are not saved."""
        return self._history

    @property
    def std_error(self) -> Floats:
        """In the shape of `coef`, with NaN where there is none."""
        errors, names = self._record.details.get("std_error"), self.features
        by_label = [part_of(errors, label, dict) for label in self._record.schema.labels]
        rows = by_label if self._record.coef.ndim == 2 else [errors]
        return np.array([[number_in(row, name) for name in names] for row in rows]).reshape(self.coef.shape)

    @property
    def statistics(self) -> dict[str, Any]:
        """What it has of the deviance, the likelihood, the dispersion, the validation and the penalties."""
        return {key: self._record.details[key] for key in _STATISTICS if key in self._record.details}

    @property
    def covariance(self) -> Floats:
        """Of the estimates, in the order of `to_frame`: 0 for a reference level, NaN if not identified."""
        return estimates_of(self._record).covariance

    def test(self, term: str) -> TermTest:
        """Wald's test that all of a term's coefficients are 0: its statistic, df and p_value."""
        return term_test(self._record, term)

    def compare(self, other: "Model") -> LikelihoodRatio:
        """The likelihood-ratio test against a smaller or a larger model of the same rows."""
        with flags_explained():
            return likelihood_ratio(self._record, other._record)

    def summary(self) -> str:
        """The coefficient table, the fit's statistics and the scores on held-out rows, as text."""
        return _Text(describe(self._record))

    def to_frame(self, table: str = "estimates") -> Any:
        """A table as a pandas frame, whose index is its first column.

        The others are terms, covariance, curves, by_site, heterogeneity, holdout, calibration and
        cross_validation.
        """
        tidy = chosen(TABLES, table)(self._record)
        return tidy.to_frame().set_index(tidy.columns[0])

    def to_csv(self, path: str | os.PathLike[str], table: str = "estimates") -> None:
        """Writes the rows of `to_frame`."""
        chosen(TABLES, table)(self._record).to_csv(Path(path))

    def predict(self, data: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """A value, a mean or a label for each row: NaN or None where a cell is missing or a level is new.

        A model with an offset or an exposure takes it from its column in `data`, or else from the keyword.
        A Dask collection gives a lazy one.
        """
        if is_lazy(data):
            labels = self.labels if self._record.family.classifies else [0.0]
            kind = object if isinstance(labels[0], str) else type(labels[0])
            return for_each_partition(
                Model(self._record).predict, data, kind, offset=offset, exposure=exposure
            )
        values = self._scores(data, offset=offset, exposure=exposure)
        if not self._record.family.classifies:
            return means(self._record, values)
        labels, gaps = _as_values(labels_of(self._record, notify)), unscored(values)
        choices = np.array(labels, object if isinstance(labels[0], str) else None)
        found: NDArray[Any] = choices[likeliest(values)]
        if not gaps.any():
            return found
        absent: Any = math.nan if found.dtype.kind in "if" else None
        return np.asarray(np.where(gaps, absent, found))

    def probability(self, data: Any, *, offset: Any = None, exposure: Any = None) -> Any:
        """Each row's probability of the last of `labels`, or of each of them if the loss is multinomial."""
        if not self._record.family.gives_probabilities:
            raise InputError(
                f"only the logistic and multinomial losses give probabilities, not {self._record.loss}"
            )
        if is_lazy(data):
            width = len(self.labels) * self._record.schema.multiclass
            chances = Model(self._record).probability
            return for_each_partition(chances, data, float, width, offset=offset, exposure=exposure)
        return probabilities(self._scores(data, offset=offset, exposure=exposure))

    def intervals(self, data: Any, *, offset: Any = None, exposure: Any = None) -> dict[str, Floats]:
        """Each row's mean or probability as "estimate", and a 95% interval as "lower" and "upper".

        Classical least squares adds "new_lower" and "new_upper", for the target of a new row.
        """
        apart = {role: it for role, it in {"offset": offset, "exposure": exposure}.items() if it is not None}
        with flags_explained():
            return intervals(self._record, table_for(self._record, *unwrap(data), notify, apart))

    def _scores(self, data: Any, **terms: Any) -> Floats:
        apart = {role: values for role, values in terms.items() if values is not None}
        with flags_explained():
            return scores(self._record, *unwrap(data), notify, apart)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model for `load` and `daeron predict`. In a folder that exists, it is model.json."""
        file = layout.model_file(Path(path)) if os.path.isdir(path) else Path(path)
        try:
            write_atomically(file, b"".join(stored.model_pieces(self._record)))
        except OSError as error:
            raise InputError(f"can't write {file}: {error.strerror}") from None

    def __repr__(self) -> str:
        loss = "" if self.loss is None else f", loss {self.loss:.8g}"
        state = "converged" if self.converged else "not converged"
        return f"<daeron.Model: {self._record.loss}, {self.coef.size:,} coefficients{loss}, {state}>"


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
