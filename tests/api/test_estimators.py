import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from daeron.api.spare import discard_spares
from daeron.sklearn import DaeronClassifier, DaeronRegressor

COMPARE_TWO_FITS = (
    "check_fit_idempotent",
    "check_supervised_y_2d",
    "check_regressor_data_not_an_array",
    "check_classifier_data_not_an_array",
    "check_regressors_int",
)


@pytest.fixture(autouse=True, scope="module")
def no_launcher_is_left():
    yield
    discard_spares()


def exceptions(estimator):
    reason = "it compares two fits, which on several nodes agree within tol and not digit for digit"
    return {} if estimator.nodes is None else dict.fromkeys(COMPARE_TWO_FITS, reason)


@parametrize_with_checks(
    [DaeronRegressor(), DaeronClassifier(), DaeronRegressor(nodes=2)], expected_failed_checks=exceptions
)
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    check(estimator)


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
    with pytest.raises(ValueError, match="one of lad, quantile, huber, squared, not 'hinge'"):
        DaeronRegressor("hinge").fit(*rows)
