"""The finish for a custom objective, in this process and against independent solvers."""

from functools import cache, partial

import numpy as np
import pytest
from scipy.optimize import minimize

from daeron_node.model.custom import CustomObjective
from daeron_node.programs.custom import finish
from tests.support import custom, hazards, reference


@cache
def table(unknowns=5, rows=120):
    chance = np.random.default_rng(unknowns)
    X = chance.normal(size=(rows, unknowns))
    return X, X @ chance.normal(size=unknowns) + chance.normal(size=rows)


def fitted(X, y, loss, factor=1.0, constant=0.0, **options):
    halves = np.array_split(np.argsort(y), 2)
    factory = partial(custom.Linear, loss=loss, factor=factor, constant=constant)
    return custom.fit(factory, [(X[rows], y[rows]) for rows in halves], **options)


def gap(X, y, found, **problem):
    return reference.gap(X, y, found.best, intercept=False, **problem)


@pytest.mark.parametrize("loss", ["squared", "lad"])
@pytest.mark.parametrize(
    "change", [{}, {"factor": 1e-30}, {"factor": 1e30}, {"constant": 1e13}, {"constant": -1e6}], ids=str
)
def test_scales_and_constants_do_not_matter(loss, change):
    X, y = table()
    X = X * [1e-6, 1, 1e8, 1e-2, 1e3]
    found = fitted(X, y, loss, **change)
    assert found.verdict == "converged" and gap(X, y, found, loss=loss) < 1e-8


def test_an_outlier_does_not_loosen_the_aim():
    X, y = table()
    mild, wild = np.append(100.0, y[1:]), np.append(1e13, y[1:])
    found = fitted(X, wild, "lad")
    assert found.verdict == "converged" and gap(X, mild, found) < 1e-8


def test_a_ball_that_does_not_bind_changes_nothing():
    X, y = table()
    X = X * [1, 1e5, 1, 1e-1, 1]
    found = fitted(X, y, "squared", constraint="ball:1000")
    assert found.verdict == "converged" and gap(X, y, found, loss="squared") < 1e-9


@pytest.mark.parametrize("unknowns", [200, 201])
def test_many_unknowns_with_one_large_column(unknowns):
    X, y = table(unknowns, 600)
    X = X * np.append(1e6, np.ones(unknowns - 1))
    found = fitted(X, y, "squared")
    assert found.verdict == "converged" and gap(X, y, found, loss="squared") < 1e-9


@pytest.mark.parametrize("loss", ["squared", "lad"])
@pytest.mark.parametrize(
    "penalty",
    [{"l1": 0.4}, {"l2": 0.1}, {"l1": 0.1, "constraint": "nonnegative"}]
    + [{"constraint": text} for text in ("box:-0.3,0.3", "ball:0.5", "simplex")],
    ids=str,
)
def test_penalties_and_constraints(loss, penalty):
    X, y = table()
    X = X * [1, 30, 0.1, 1, 3]
    found = fitted(X, y, loss, **penalty)
    best = reference.solve(X, y, loss=loss, intercept=False, **penalty)
    assert found.verdict == "converged" and gap(X, y, found, loss=loss, **penalty) < 1e-8
    assert found.best == pytest.approx(best, abs=1e-3)
    if "l1" in penalty:
        assert np.array_equal(found.best == 0, np.abs(best) < 1e-6)


@pytest.mark.parametrize("loss", ["squared", "lad"])
@pytest.mark.parametrize("truth", [[0.0, 0, 0, 0, 0], [1.0, -2, 0, 1e6, 3]])
def test_an_optimum_whose_value_is_zero(loss, truth):
    X, _ = table()
    found = fitted(X, X @ truth, loss)
    assert found.verdict == "converged" and found.best[1:] == pytest.approx(truth, abs=1e-6)


class Chain:
    """Squares of each unknown's error, and of its difference from the next, in columns of any scale."""

    def __init__(self, X, y):
        self.scales, self.goal = X

    def value(self, x):
        z = x * self.scales
        return (((z - self.goal) ** 2).sum() + (np.diff(z) ** 2).sum()) / 2

    def subgradient(self, x):
        z = x * self.scales
        return self.scales * (z - self.goal - np.diff(np.diff(z), prepend=0, append=0))


@pytest.mark.parametrize("constraint", ["", "nonnegative"])
def test_too_many_unknowns_for_a_matrix(constraint):
    chance = np.random.default_rng(0)
    scales, goal = 10 ** chance.uniform(-4, 4, 3000), chance.normal(size=3000)
    found = custom.fit(Chain, [(np.array([scales, goal]), None)], constraint=constraint)
    plain = Chain(np.array([np.ones(3000), goal]), None)
    bounds = [(0 if constraint else None, None)] * 3000
    best = minimize(plain.value, goal, jac=plain.subgradient, bounds=bounds, method="L-BFGS-B", tol=1e-14)
    assert found.verdict == "converged" and found.loss == pytest.approx(best.fun, rel=1e-9)


class Largest:
    """Its subgradient at the origin points uphill."""

    def __init__(self, X, y):
        self.planes = np.array([[1.0, 2.0], [1.0, -2.0], [-1.0, 0.0]])
        self.heights = np.array([0.0, 0.0, -2.0])

    def value(self, x):
        return (self.planes @ x + self.heights).max()

    def subgradient(self, x):
        return self.planes[(self.planes @ x + self.heights).argmax()]


def test_a_start_on_a_kink():
    found = custom.fit(Largest, [(np.ones((1, 2)), None)])
    assert found.verdict == "converged" and found.best[1:] == pytest.approx([-1, 0], abs=1e-8)


class Unbounded(Largest):
    def __init__(self, X, y):
        self.planes, self.heights = np.array([[1.0, 2.0], [1.0, -2.0]]), np.zeros(2)


class WrongSubgradient(custom.Linear):
    def subgradient(self, x):
        return super().subgradient(x + 0.3)


@pytest.mark.parametrize(("factory", "columns"), [(Unbounded, 2), (WrongSubgradient, 5)])
def test_what_has_no_optimum_where_it_ends_is_not_converged(factory, columns):
    X, y = table()
    assert custom.fit(factory, [(X[:, :columns], y)]).verdict == "gave up"


def test_too_few_exchanges_are_not_converged():
    assert fitted(*table(), "lad", max_rounds=20).verdict == "gave up"


def test_the_cuts_catch_a_descent_that_stops_early(monkeypatch):
    descend = finish.Search.descend
    monkeypatch.setattr(finish.Search, "descend", lambda self, _, most: descend(self, 1e3, most))
    X, y = table()
    found = fitted(X, y, "lad")
    assert found.verdict == "gave up" or gap(X, y, found) < 1e-7
    monkeypatch.setattr(finish.Search, "enclose", lambda self, aim: (yield from ()) or True)
    assert gap(X, y, fitted(X, y, "lad")) > 1e-3


@pytest.mark.parametrize("seed", [4, 5, 8, 13, 15, 17, 19, 46, 63])
def test_hazards(seed):
    problem, found, _ = custom.fit_hazard(hazards.generate(seed, hazards.LOSSES[:8]))
    ruling = hazards.judge(problem, found.best, found.gap, True)
    assert found.verdict == "converged" and ruling.judged and not ruling.false_proof
    assert ruling.excess <= hazards.LOOSEST["custom"]


def test_a_valley_too_flat_to_follow_is_not_taken_for_the_optimum():
    """Two timestamps a minute apart, under a log link with a wild target."""
    problem, found, _ = custom.fit_hazard(hazards.generate(23, hazards.LOSSES[:8]))
    assert found.verdict == "gave up" or not hazards.judge(problem, found.best, found.gap, True).false_proof


class Mirrored:
    """The first unknown is about the last column, which a site at the origin can't show."""

    def __init__(self, X, y):
        self.point, self.dimension = X[0, ::-1], X.shape[1]

    def value(self, x):
        return np.abs(x - self.point).sum()

    def subgradient(self, x):
        return np.sign(x - self.point)


def test_whether_the_unknowns_are_the_columns_does_not_depend_on_the_rows():
    points = [[0.0, 0.0, 0.0], [1.0, 2.0, 4.0], [5.0, 5.0, 5.0]]
    assert not any(CustomObjective(Mirrored, np.array([point]), None).fits_columns for point in points)
