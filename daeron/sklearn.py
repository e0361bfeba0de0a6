"""scikit-learn estimators. They need the extra `sklearn`."""

from copy import copy
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "daeron.sklearn needs scikit-learn 1.6 or later: in daeron's folder, run pip install '.[sklearn]'"
    ) from error

from daeron.api.finishing import needs_nodes
from daeron.api.fitting import deal, fit_on_dask, start_nodes
from daeron.api.in_process import InProcessFit
from daeron.api.inputs import read_site
from daeron.api.job import Job
from daeron.api.messages import flags_explained, warn_caller
from daeron.api.on_dask.collections import (
    aligned,
    as_array,
    by_value,
    client_for,
    for_each_partition,
    is_lazy,
)
from daeron.api.options import like, read_keywords
from daeron.results.predict import probabilities
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.model.families import FAMILIES, traits_of
from daeron_node.protocol.settings import Settings
from daeron_node.records.model import Model, with_empty_columns
from daeron_node.shards.shard import Shard

__all__ = ["DaeronClassifier", "DaeronRegressor"]

_DEFAULTS = Settings()
_CLASSIFIERS = tuple(name for name, family in FAMILIES.items() if family.classifies)
_REGRESSORS = tuple(name for name, it in FAMILIES.items() if not (it.classifies or it.needs_time))


class _LinearEstimator(BaseEstimator):  # type: ignore[misc]
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.non_deterministic = self.nodes not in (None, 1)  # among several nodes, timing matters
        return tags

    def _settings(self, losses: tuple[str, ...]) -> Settings:
        options = self.get_params()
        if options["loss"] not in losses:
            raise InputError(f"loss must be one of {', '.join(losses)}, not {options['loss']!r}")
        options["intercept"] = options.pop("fit_intercept")
        del options["nodes"]
        options.pop("class_weight", None)
        # So that one grid search can cover several losses.
        for keyword, loss in (("quantile", "quantile"), ("huber_delta", "huber")):
            if options["loss"] != loss:
                options.pop(keyword, None)
        with flags_explained():
            return read_keywords(options)[0]

    def _validated(self, X: Any, y: Any, y_numeric: bool = False) -> tuple[Any, Any]:
        """Arrays. They are Dask's if it has a running client, and then no row comes here."""
        if client_for(X) is None:
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=y_numeric)
            return X, y
        X = as_array(validate_data(self, X, skip_check_array=True))
        return X, aligned(as_array(y) if is_lazy(y) else y, X, "y")

    def _solve(self, X: Any, y: Floats, weights: Floats | None, settings: Settings) -> Model:
        wants_nodes = self.nodes is not None or needs_nodes(settings)
        with flags_explained():
            if (client := client_for(X)) is not None:
                model, doubts = fit_on_dask(
                    client, X, {"y": y, "weights": weights}, settings, wants_nodes
                ).run()
            elif wants_nodes:
                model, doubts = self._solve_on_nodes(read_site(X, y, settings, weights=weights), settings)
            else:
                whole = read_site(X, y, settings, weights=weights)
                model, doubts = InProcessFit(settings, [whole], are_parts=True).run()
        for doubt in doubts:
            warn_caller(doubt, ConvergenceWarning)
        return with_empty_columns(model)

    def _solve_on_nodes(self, whole: Shard, settings: Settings) -> tuple[Model, list[str]]:
        nodes = min(1 if self.nodes is None else like(0, "nodes", self.nodes), len(whole.target))
        shards = deal(whole, settings, nodes, "shuffle", 0)
        job = Job(settings._replace(min_nodes=nodes), None)
        try:
            start_nodes(job, shards)
            return job.wait(None)
        finally:
            job.close()

    def _weights(self, sample_weight: Any, X: Any) -> Any:
        if sample_weight is None:
            return None
        is_on_dask = is_lazy(X) and is_lazy(sample_weight)
        weights = as_array(sample_weight) if is_on_dask else np.asarray(sample_weight, dtype=np.float64)
        weights = weights if weights.ndim else np.full(X.shape[0], weights)
        if weights.shape != X.shape[:1]:
            raise InputError(f"sample_weight has the shape {weights.shape}, and there are {X.shape[0]} rows")
        if not np.isfinite(weights).all():
            raise InputError("sample_weight contains NaN or infinity")
        if not weights.any():
            raise InputError("every sample_weight is zero; at least one weight must be above zero")
        return aligned(weights, X, "sample_weight") if is_lazy(X) else weights

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class DaeronRegressor(RegressorMixin, _LinearEstimator):  # type: ignore[misc]
    """Linear regression with the loss "lad", "quantile", "huber", "squared", "poisson", "negbin" or "gamma".

    The parameters are those of `daeron.fit`. Without `nodes`, the fit runs in this process.
    A fit sets `coef_`, `intercept_`, `n_iter_` (rounds), `converged_`, and `l1_` and `l2_`, which
    cross-validation chooses for a penalty that is "auto".
    """

    def __init__(
        self,
        loss: str = "lad",
        *,
        quantile: float = _DEFAULTS.quantile,
        huber_delta: float = _DEFAULTS.huber_delta,
        l1: float | str = 0.0,
        l2: float | str = 0.0,
        fit_intercept: bool = True,
        constraint: str | None = None,
        nodes: int | None = None,
        tol: float | None = None,
        max_rounds: int = _DEFAULTS.max_rounds,
    ) -> None:
        self.loss, self.quantile, self.huber_delta = loss, quantile, huber_delta
        self.l1, self.l2, self.fit_intercept, self.constraint = l1, l2, fit_intercept, constraint
        self.nodes, self.tol, self.max_rounds = nodes, tol, max_rounds

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        settings = self._settings(_REGRESSORS)
        X, y = self._validated(X, y, y_numeric=True)
        model = self._solve(X, y, self._weights(sample_weight, X), settings)
        self.l1_, self.l2_ = (model.details.get(key, 0.0) for key in ("l1", "l2"))
        self.coef_, self.intercept_ = model.coef, model.intercept
        self.n_iter_, self.converged_ = model.details["round"], model.details["converged"]
        return self

    def predict(self, X: Any) -> Any:
        if is_lazy(X):
            return for_each_partition(copy(self).predict, X, float)
        return np.exp(self._scores(X)) if traits_of(self.loss).has_log_link else self._scores(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = traits_of(self.loss).has_log_link
        return tags


class DaeronClassifier(ClassifierMixin, _LinearEstimator):  # type: ignore[misc]
    """Linear classification with the loss "logistic", "hinge" or "multinomial".

    The first two fit each of more than two classes against the rest. The parameters and attributes are those
    of `DaeronRegressor`, with `class_weight` and `classes_`. The small default for `l2` gives separable
    classes a definite model.
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l1: float | str = 0.0,
        l2: float | str = 1e-4,
        fit_intercept: bool = True,
        constraint: str | None = None,
        nodes: int | None = None,
        tol: float | None = None,
        max_rounds: int = _DEFAULTS.max_rounds,
        class_weight: Any = None,
    ) -> None:
        self.class_weight = class_weight
        self.loss, self.l1, self.l2, self.fit_intercept = loss, l1, l2, fit_intercept
        self.constraint, self.nodes, self.tol, self.max_rounds = constraint, nodes, tol, max_rounds

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        settings = self._settings(_CLASSIFIERS)
        X, y = self._validated(X, y)
        classes = np.asarray(np.unique(y))
        check_classification_targets(classes if is_lazy(y) else y)
        codes = by_value(classes.searchsorted, y, np.int64)
        weights = self._weights(sample_weight, X)
        totals = np.asarray(np.bincount(codes, weights=weights, minlength=len(classes)))
        if np.count_nonzero(totals) < 2:
            only = classes.tolist()[int(totals.argmax())]
            raise InputError(f"y has only one class, {only!r}; a classifier needs two or more")
        if self.class_weight is not None:
            by_class = totals.sum() / len(classes) / np.where(totals > 0, totals, 1.0)
            if self.class_weight != "balanced":
                by_class = compute_class_weight(self.class_weight, classes=classes, y=classes)
            weights = by_value(by_class.take, codes, float) * (1.0 if weights is None else weights)
        if self.loss == "multinomial" and len(classes) > 2:
            models = [model := self._solve(X, codes.astype(float), weights, settings)]
            # A class whose rows all have the weight 0 is never predicted.
            present = [int(label) for label in model.schema.labels]
            self.coef_, self.intercept_ = np.zeros((len(classes), X.shape[1])), np.full(len(classes), -1e300)
            self.coef_[present], self.intercept_[present] = model.coef, model.intercept
        else:
            settings = settings._replace(loss="logistic") if self.loss == "multinomial" else settings
            positives = range(len(classes)) if len(classes) > 2 else [1]
            models = [self._solve(X, (codes == at).astype(float), weights, settings) for at in positives]
            self.coef_ = np.array([model.coef for model in models])
            self.intercept_ = np.array([model.intercept for model in models])
        self.classes_ = classes
        self.l1_, self.l2_ = (np.array([it.details.get(key, 0.0) for it in models]) for key in ("l1", "l2"))
        self.n_iter_ = np.array([model.details["round"] for model in models])
        self.converged_ = all(model.details["converged"] for model in models)
        return self

    def decision_function(self, X: Any) -> Any:
        """A score for each row and class. With two classes, the second's alone."""
        if is_lazy(X):
            return for_each_partition(
                self.decision_function, X, float, len(self.coef_) * (len(self.coef_) > 1)
            )
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        if is_lazy(X):
            return for_each_partition(copy(self).predict, X, self.classes_.dtype)
        scores = self.decision_function(X)
        return np.asarray(
            self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]
        )

    @available_if(lambda self: traits_of(self.loss).gives_probabilities)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Any:
        if is_lazy(X):
            return for_each_partition(copy(self).predict_proba, X, float, len(self.classes_))
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.column_stack((probabilities(-scores), probabilities(scores)))
        # Far from every class, the plain chances would all round to 0.
        logs = scores if self.loss == "multinomial" else -np.logaddexp(0.0, -scores)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))
