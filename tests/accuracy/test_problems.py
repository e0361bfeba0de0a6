"""Every kind of problem, in the simulator, against independent solvers."""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.linear_model import Lasso

from daeron_node.questions.walk import Walk
from tests.simulator.worlds import fitted, regression, solved, sorted_world
from tests.support import reference

PENALTIES = [{}, {"l2": 0.01}, {"l1": 0.01}]


def assert_solved(X, y, nodes=8, **problem):
    incumbent = fitted(sorted_world(X, y, nodes, **problem))
    assert incumbent.verdict == "converged"
    assert incumbent.loss == pytest.approx(reference.objective(X, y, incumbent.best, **problem), rel=1e-7)
    assert -1e-6 < reference.gap(X, y, incumbent.best, **problem) < 1e-3
    return incumbent.best


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize("loss", ["lad", "quantile", "huber", "squared"])
def test_regression_on_diabetes(loss, penalty):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    assert_solved(X, y, loss=loss, **penalty, **({"quantile": 0.9} if loss == "quantile" else {}))


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_classification_on_breast_cancer(loss, penalty):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    assert_solved(X if penalty else X[:, :10], y, loss=loss, **penalty)


@pytest.mark.parametrize("loss", ["lad", "squared"])
@pytest.mark.parametrize("extra", [{}, {"l1": 0.05}, {"intercept": False}], ids=str)
def test_constant_and_duplicated_columns(loss, extra):
    X, y = regression()
    assert_solved(
        np.column_stack((X, X[:, 0], np.full(len(y), 0.1), np.zeros(len(y)))), y, loss=loss, **extra
    )


@pytest.mark.parametrize("loss", ["lad", "quantile", "huber", "squared"])
@pytest.mark.parametrize(("rows", "slopes"), [(64, [3.0, -2e-3]), (8, [3.0, -2e-3]), (64, [0.0, 0.0])])
def test_an_exact_fit_ends(loss, rows, slopes):
    X = np.random.default_rng(0).standard_normal((rows, 2)) * [1, 1e3]
    incumbent = fitted(sorted_world(X, X @ slopes + 1e6, loss=loss))
    assert incumbent.verdict == "converged"
    assert incumbent.best == pytest.approx([1e6, *slopes], abs=1e-6)


def test_a_column_of_timestamps():
    X, y = regression()
    seconds = 1.7e9 + np.arange(len(y))
    assert_solved(np.column_stack((X, seconds)), y + 0.01 * (seconds - 1.7e9))


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_separable_classes_end_with_a_finite_model(loss):
    X, y = datasets.load_iris(return_X_y=True)
    incumbent = fitted(sorted_world(X, y > 0, loss=loss))
    assert incumbent.verdict == "separable"
    assert np.array_equal(X @ incumbent.best[1:] + incumbent.best[0] > 0, y > 0)


def test_an_aim_out_of_reach_is_given_up_with_the_best_model():
    X, y = regression()
    incumbent = fitted(sorted_world(X, y, max_rounds=10, tol=1e-13))
    assert incumbent.verdict == "gave up"
    assert incumbent.loss == pytest.approx(reference.objective(X, y, incumbent.best))


def test_many_features_need_no_square_matrix():
    chance = np.random.default_rng(0)
    X = chance.standard_normal((200, 1500))
    y = X[:, :5].sum(axis=1) * 2 + chance.standard_normal(200)
    world = sorted_world(X, y, 4, loss="squared", l1=0.3)
    incumbent, lasso = fitted(world), Lasso(0.3, tol=1e-10).fit(X, y)
    least = reference.objective(X, y, np.append(lasso.intercept_, lasso.coef_), loss="squared", l1=0.3)
    assert incumbent.loss / least - 1 < 1e-3
    assert np.array_equal(incumbent.best[1:] != 0, lasso.coef_ != 0)


@pytest.mark.parametrize("loss", ["lad", "squared", "logistic"])
def test_large_shards_find_a_column_that_the_sample_misses(monkeypatch, loss):
    monkeypatch.setattr("daeron_node.model.linear.LARGE_CELLS", 1000)
    monkeypatch.setattr("daeron_node.model.linear._SAMPLE_ROWS", 200)
    monkeypatch.setattr("daeron_node.model.linear.LinearObjective.stride", 15)
    X, y = regression(6000, 3)
    y = 1.0 * (y > 0) if loss == "logistic" else y
    rare = np.zeros(len(y))
    # The sample takes every fifteenth row of a node, from its first.
    rare[np.argsort(y, kind="stable")[-59:-45]] = 1
    X, y = np.column_stack((X, rare)), y + (loss != "logistic") * 100 * rare
    world = sorted_world(X, y, 2, loss=loss)
    incumbent = fitted(world)
    assert incumbent.verdict == "converged"
    assert reference.gap(X, y, incumbent.best, loss=loss) < 1e-3
    assert all("sample" in vars(host.node.learner.rows.objective) for host in world.running())


@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "quantile", "quantile": 0.9},
        {"l1": 0.1},
        {"loss": "hinge"},
        {"loss": "huber", "huber_delta": 1e-3},
    ],
    ids=str,
)
def test_large_shards_finish_on_the_rows_near_their_kinks(monkeypatch, problem, rare):
    monkeypatch.setattr("daeron_node.model.linear.LARGE_CELLS", 1000)
    monkeypatch.setattr("daeron_node.model.linear.LinearObjective.stride", 5)
    X, y = regression(4000, 3)
    y = 1.0 * (y > 0) if problem.get("loss") == "hinge" else y
    X = np.column_stack((X, np.arange(len(y)) % 500 == 7)) if rare else X
    found, world = solved(X, y, np.array_split(np.arange(len(y)), 2), **problem)
    assert found.verdict == "converged" and found.proven
    assert found.loss == pytest.approx(reference.objective(X, y, found.best, **problem), rel=1e-12)
    assert reference.gap(X, y, found.best, **problem) < 1e-9
    walks = [Walk.of(host.node.learner.rows.objective) for host in world.running()]
    assert rare or any(walk.globs for walk in walks)


@pytest.mark.parametrize("code", [300, 9999999])
def test_a_count_that_explodes_on_a_row_that_the_sample_misses(monkeypatch, code):
    monkeypatch.setattr("daeron_node.model.linear.LARGE_CELLS", 1000)
    monkeypatch.setattr("daeron_node.model.linear.LinearObjective.stride", 5)
    chance = np.random.default_rng(0)
    X = chance.normal(size=(2000, 2))
    y = 1.0 * chance.poisson(np.exp(X @ [0.5, 0.5]))
    X[1, 0] = code
    found, _ = solved(X, y, np.array_split(np.arange(len(y)), 2), loss="poisson")
    assert found.verdict == "converged" and reference.gap(X, y, found.best, loss="poisson") < 1e-9
