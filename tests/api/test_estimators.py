import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from daeron.sklearn import DaeronClassifier, DaeronRegressor


@parametrize_with_checks([DaeronRegressor(), DaeronClassifier()])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    check(estimator)


@pytest.mark.parametrize("rows", [50, 2000])
def test_a_fit_that_is_tagged_as_deterministic_is(rows):
    X = np.random.default_rng(0).normal(size=(rows, 4))
    fits = [DaeronRegressor().fit(X[:, 1:], X[:, 0]) for _ in range(2)]
    assert np.array_equal(fits[0].coef_, fits[1].coef_) and not get_tags(fits[0]).non_deterministic
    assert get_tags(DaeronRegressor(nodes=2)).non_deterministic


@pytest.mark.parametrize("class_weight", ["balanced", {"b": 3.0}])
def test_the_multinomial_option_is_scikit_learns_model(class_weight):
    X, y = load_iris(return_X_y=True)
    X, y, weights = X[30:], np.array(list("abc"))[y[30:]], 1.0 + np.arange(120) % 3
    total = 240 if class_weight == "balanced" else weights @ np.where(y == "b", 3, 1)
    ours = DaeronClassifier("multinomial", l2=0.01, nodes=3, class_weight=class_weight)
    theirs = LogisticRegression(C=100 / total, solver="newton-cg", tol=1e-12, class_weight=class_weight)
    assert ours.fit(X, y, weights).predict_proba(X) == pytest.approx(
        theirs.fit(X, y, weights).predict_proba(X), abs=1e-5
    )


def test_counts_are_predicted_as_means():
    X, y = load_diabetes(return_X_y=True)
    theirs = PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert DaeronRegressor("poisson", l2=0.01).fit(X, y).predict(X) == pytest.approx(theirs.predict(X))


def test_the_regressor_scores_as_least_squares_does():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    ours, theirs = (
        cross_val_score(make_pipeline(StandardScaler(), estimator), X, y, cv=3)
        for estimator in (DaeronRegressor("squared", nodes=3), LinearRegression())
    )
    assert ours == pytest.approx(theirs, abs=5e-3)


def test_three_classes_are_fitted_one_against_the_rest():
    X, y = load_iris(return_X_y=True)
    y = np.array(["setosa", "versicolor", "virginica"])[y]
    ours = make_pipeline(StandardScaler(), DaeronClassifier(l2=0.01, nodes=2, tol=1e-6))
    theirs = make_pipeline(
        StandardScaler(), OneVsRestClassifier(LogisticRegression(C=100 / len(y), tol=1e-8))
    )
    assert ours.fit(X, y).predict_proba(X) == pytest.approx(theirs.fit(X, y).predict_proba(X), abs=5e-3)
    assert cross_val_score(ours, X, y, cv=2).mean() > 0.8
    assert not hasattr(DaeronClassifier("hinge"), "predict_proba")


@pytest.mark.parametrize("seed", range(3))
def test_the_lasso_finds_scikit_learns_support(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(400, 30)) + 0.3 * random.normal(size=(400, 1))
    support = np.sort(random.choice(30, 5, replace=False))
    y = X[:, support] @ [3, -2, 1.5, -1, 2] + 4 + 0.5 * random.normal(size=400)
    ours, theirs = DaeronRegressor("squared", l1=0.2, nodes=8).fit(X, y), Lasso(0.2, tol=1e-10).fit(X, y)
    assert np.flatnonzero(ours.coef_).tolist() == np.flatnonzero(theirs.coef_).tolist() == support.tolist()
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=0.05)


def test_giving_up_is_scikit_learns_warning(rows):
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        assert not DaeronRegressor(tol=0, max_rounds=20).fit(*rows).converged_


def test_a_loss_of_the_other_kind_is_refused(rows):
    with pytest.raises(ValueError, match=r"one of lad, quantile, huber, squared, poisson, .*, not 'hinge'"):
        DaeronRegressor("hinge").fit(*rows)


@pytest.mark.parametrize("weight", [np.nan, np.inf])
def test_a_sample_weight_that_is_no_number_is_refused(weight):
    with pytest.raises(ValueError, match="sample_weight contains NaN"):
        DaeronClassifier().fit(np.eye(4), [0, 1, 0, 1], [1, weight, 1, 1])
