"""What visits alone lead to, in this process: the right model, a true verdict, and standard errors."""

import numpy as np
import pytest
import statsmodels.api as sm

from daeron_node.protocol.settings import Settings
from daeron_node.visits import claims
from tests.simulator.worlds import shard_of
from tests.support import hazards, reference, visits


def shards_of(X, y, parts, settings):
    return [shard_of(X[rows], y[rows], settings) for rows in parts]


def ratings(chance):
    """Whole numbers from 1 to 5, on which the optimum goes through a great many rows."""
    X = np.column_stack((chance.integers(0, 2, (500, 2)), chance.normal(50, 10, 500)))
    return X, np.round(2.9 + 0.8 * X[:, 0] + 0.3 * X[:, 1] + chance.normal(0, 0.8, 500)).clip(1, 5)


def costs(chance):
    X = np.column_stack((chance.integers(0, 2, 400), chance.normal(60, 15, 400)))
    return X, np.round(chance.gamma(2, 1500, 400)) * (chance.random(400) < 0.35 + 0.3 * X[:, 0])


def classes(chance):
    """So few of one class that a constant model is nearly the best."""
    X = np.column_stack((chance.integers(0, 2, 600), chance.normal(size=(600, 2))))
    return X, 1.0 * (1.3 * X[:, 0] + 0.4 * X[:, 1] + chance.logistic(size=600) > 1.3)


def amounts(chance):
    X = np.column_stack((chance.integers(0, 2, 500), chance.normal(60, 15, 500)))
    return X, chance.gamma(1.2, 3000 * np.exp(0.5 * X[:, 0] + 0.01 * X[:, 1]))


def counts(chance):
    X = np.column_stack((chance.integers(0, 2, 500), chance.normal(60, 15, 500)))
    return X, 1.0 * chance.poisson(np.exp(0.5 * X[:, 0] + 0.02 * X[:, 1]))


@pytest.mark.parametrize(
    ("make", "loss", "sites"),
    [
        (ratings, "lad", 2),
        (costs, "huber", 3),
        (costs, "lad", 3),
        (classes, "hinge", 5),
        (amounts, "gamma", 5),
    ],
)
def test_ordinary_targets_converge_and_the_gap_is_true(make, loss, sites):
    X, y = make(np.random.default_rng(1))
    settings = Settings(keep_departed=True, loss=loss)
    parts = np.array_split(np.argsort(X[:, 0] + np.linspace(0, 2, len(y))), sites)
    found, _ = visits.first_verdict(shards_of(X, y, parts, settings), settings, 12)
    assert found.verdict == "converged" and found.proven
    assert reference.gap(X, y, found.best, loss=loss) - 1e-8 <= found.gap <= 5e-4
    assert found.loss == pytest.approx(reference.objective(X, y, found.best, loss=loss))


def test_without_the_check_of_the_dual_point_the_verdict_is_false(monkeypatch):
    X, y = ratings(np.random.default_rng(1))
    settings = Settings(keep_departed=True)
    monkeypatch.setattr(claims, "proven_gap", lambda problem, here: 0.0)
    found, _ = visits.first_verdict(shards_of(X, y, np.array_split(np.argsort(y), 2), settings), settings, 12)
    assert found.verdict == "converged" and reference.gap(X, y, found.best) > 1e-3


@pytest.mark.parametrize("errors", ["classical", "robust"])
@pytest.mark.parametrize(
    ("make", "loss", "family"),
    [
        (costs, "squared", sm.families.Gaussian()),
        (classes, "logistic", sm.families.Binomial()),
        (counts, "poisson", sm.families.Poisson()),
        (amounts, "gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_smooth_losses_have_the_standard_errors_of_the_pooled_rows(make, loss, family, errors):
    X, y = make(np.random.default_rng(2))
    settings = Settings(keep_departed=True, loss=loss, errors=errors, tol=1e-12)
    found, _ = visits.first_verdict(shards_of(X, y, np.array_split(np.argsort(y), 3), settings), settings, 10)
    pooled = sm.GLM(y, sm.add_constant(X), family).fit(cov_type="HC0" if errors == "robust" else "nonrobust")
    assert found.best == pytest.approx(pooled.params, rel=1e-4)
    assert found.statistics.errors == pytest.approx(pooled.bse, rel=1e-4)


def test_separable_classes_are_called_so():
    X, _ = classes(np.random.default_rng(3))
    y, settings = 1.0 * (X[:, 1] > 0), Settings(keep_departed=True, loss="logistic")
    X[:, 1] += y
    found, _ = visits.first_verdict(
        shards_of(X, y, np.array_split(np.arange(600), 2), settings), settings, 12
    )
    assert found.verdict == "separable" and np.array_equal(X @ found.best[1:] + found.best[0] > 0, y > 0)


@pytest.mark.parametrize("loss", ["lad", "squared"])
def test_rows_that_lie_on_a_plane(loss):
    X, _ = costs(np.random.default_rng(4))
    settings = Settings(keep_departed=True, loss=loss)
    shards = shards_of(X, 7 + X @ [2, -3], np.array_split(np.arange(400), 2), settings)
    found, _ = visits.first_verdict(shards, settings, 6)
    assert found.verdict == "converged" and found.best == pytest.approx([7, 2, -3])


@pytest.mark.parametrize("seed", [2, 4, 9, 10, 16, 19, 23, 41, 46, 228, 321])
def test_hazards(seed):
    problem = hazards.generate(seed, hazards.LOSSES[:8])
    settings = Settings(keep_departed=True, **problem.settings)
    found, _ = visits.first_verdict(shards_of(problem.X, problem.y, problem.parts, settings), settings, 12)
    ruling = hazards.judge(problem, found.best, found.gap, found.proven, found.verdict)
    assert found.verdict == "converged" and ruling.excess < 1e-3 and not ruling.false_proof


@pytest.mark.parametrize("seed", [49, 88])
def test_wild_targets_do_not_loosen_the_aim(seed):
    problem = hazards.generate(seed, hazards.LOSSES[:8])
    assert problem.y.max() == 9999999
    settings = Settings(keep_departed=True, **problem.settings)
    found, _ = visits.first_verdict(shards_of(problem.X, problem.y, problem.parts, settings), settings, 16)
    assert found.verdict == "converged"
    assert hazards.judge(problem, found.best, found.gap, True).excess < hazards.LOOSEST["visits"]
