"""Sparse, coded and wide fits, judged by a conic solver on the pooled dense rows."""

import numpy as np
import pytest
from scipy import signal, sparse
from sklearn.linear_model import LogisticRegression

from daeron.lab.simulator.world import World
from daeron_node.control import controller, quasi_newton
from daeron_node.data import sparse as sparse_rows
from daeron_node.problem import linear
from daeron_node.problem.coordinates import translate
from daeron_node.protocol.schema import Schema, numbered
from daeron_node.protocol.settings import Settings
from tests.simulator.worlds import fitted, shard_of, solved
from tests.support import reference
from tests.support.hazards import LOSSES, target_for


@pytest.fixture(autouse=True)
def nothing_is_written_out(monkeypatch):
    monkeypatch.setattr(linear, "_WRITTEN_OUT", 0)
    monkeypatch.setattr(sparse_rows, "_SMALL", 0)
    monkeypatch.setattr("daeron_node.data.features._SMALL_ONE_HOT", 0)


@pytest.fixture
def curvature(request, monkeypatch):
    """Makes a small job take one of a wide job's ways."""
    if request.param != "factor":
        monkeypatch.setattr(controller, "WIDEST_FACTOR", 0)
    if request.param in ("diagonal", "sketch"):
        monkeypatch.setattr(quasi_newton, "affordable_rank", lambda *_: 8 * (request.param == "sketch"))


def counts(rows, columns, loss="squared"):
    chance = np.random.default_rng(0)
    X = chance.poisson(chance.lognormal(size=(rows, 1)) * 2 / (np.arange(columns) + 3)).astype(float)
    y = X @ chance.normal(size=columns) + chance.normal(size=rows)
    return X, target_for(loss, y)


def in_all_columns(world, width):
    snapshot = world.stored.snapshot
    whole = numbered(Schema("y", (), snapshot.schema.labels, multiclass=snapshot.schema.multiclass), width)
    return translate(snapshot.incumbent.best, snapshot.schema, whole)


def check(X, y, held, **problem):
    found, world = solved(held, y, np.array_split(np.argsort(y, kind="stable"), 3), **problem)
    model = in_all_columns(world, X.shape[1])
    assert found.verdict == "converged" and found.proven and found.gap <= 1.01e-4
    assert reference.gap(X, y, model, **problem) <= found.gap + 1e-8
    return model, world


@pytest.mark.parametrize("curvature", ["factor", "whole", "diagonal"], indirect=True)
@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_and_dense_rows_give_the_same_model(curvature, loss):
    X, y = counts(90, 60, loss)
    (one, _), (other, _) = (check(X, y, held, loss=loss, l2=0.05) for held in (X, sparse.csr_array(X)))
    assert one[1:] == pytest.approx(other[1:], abs=0.02)


@pytest.mark.parametrize("curvature", ["whole", "sketch", "diagonal"], indirect=True)
@pytest.mark.parametrize(
    "problem",
    [
        {"l1": 0.02},
        {"l1": 0.01, "l2": 0.01, "intercept": False},
        {"constraint": "nonnegative", "l2": 0.01},
        {"constraint": "simplex"},
        {"constraint": "ball:1"},
    ],
    ids=str,
)
def test_penalties_and_constraints(curvature, problem):
    X, y = counts(90, 60)
    check(X, y, sparse.csr_array(X), loss="squared", **problem)


@pytest.mark.parametrize("curvature", ["diagonal"], indirect=True)
def test_a_lasso_with_too_many_coefficients_for_a_working_set(curvature, monkeypatch):
    monkeypatch.setattr(quasi_newton, "_LEARNT_WORKING_SET", 0)
    X, y = counts(200, 60)
    check(X, y, sparse.csr_array(X), loss="squared", l1=0.01)


@pytest.mark.parametrize("curvature", ["factor", "diagonal"], indirect=True)
def test_a_text_column_held_as_codes(curvature):
    chance = np.random.default_rng(0)
    x, codes = chance.normal(50, 1, 600), chance.integers(30, size=600)
    y = 2 * x + np.sin(codes) + chance.normal(size=600)
    table = np.rec.fromarrays([x, np.char.add("shop ", (100 + codes).astype(str))], names="x,shop")
    found, _ = solved(table, y, np.array_split(np.argsort(codes), 3), loss="squared")
    design = np.column_stack((np.ones(600), x, np.eye(30)[codes][:, 1:]))
    assert np.delete(found.best, 2) == pytest.approx(np.linalg.lstsq(design, y, rcond=None)[0], abs=1e-6)


def test_correlated_columns_beyond_the_rows_take_a_few_exchanges():
    chance = np.random.default_rng(0)
    X = signal.lfilter([1], [1, -0.99], chance.normal(size=(120, 3000)))
    y = X[:, ::500].sum(axis=1) + chance.normal(size=120)
    found, world = solved(X, y, np.array_split(np.arange(120), 4), loss="squared", l2=1e-3)
    centred = X - X.mean(axis=0)
    ridge = centred.T @ np.linalg.solve(centred @ centred.T + 120e-3 * np.eye(120), y - y.mean())
    assert found.proven and world.stored.snapshot.round < 10
    assert found.best[1:] == pytest.approx(ridge, abs=1e-6)


@pytest.mark.parametrize("curvature", ["whole", "diagonal"], indirect=True)
def test_a_kink_on_sites_of_one_row_each(curvature):
    X, y = np.eye(3, 6), np.array([1.0, 0.0, 4.0])
    check(X, y, X, loss="lad", l2=0.1)


@pytest.mark.parametrize("edges", [0, 2])
def test_two_deaths_during_a_wide_fit(edges):
    chance, settings = np.random.default_rng(0), Settings(loss="logistic", l2=1e-3, min_nodes=6)
    columns = chance.zipf(1.1, size=(3000, 12)) % 2**20
    X = sparse.csr_array(
        (np.ones(columns.size), (np.arange(3000).repeat(12), columns.ravel())), (3000, 2**20)
    )
    y = 1.0 * (X @ chance.normal(size=2**20) + chance.logistic(size=3000) > 0)
    world = World(settings, 0)
    world.start_coordinator(grace=0)
    for at in range(6):
        world.add(f"node-{at}", shard_of(X[at::6], y[at::6], settings), 5e-3, edge=at >= 6 - edges)
    assert world.run(60, lambda: world.stored.snapshot is not None) and not world.is_settled()
    leader = next(
        host.name
        for host in world.running()
        if host.node.process.identity.process_id == world.registry.leader
    )
    dead = [leader, next(name for name in ("node-1", "node-2") if name != leader)]
    for name in dead:
        world.kill(name)
    found = fitted(world)
    rows = np.flatnonzero([f"node-{at % 6}" not in dead for at in range(3000)])
    used = np.unique(X[rows].indices)
    kept = sparse.csr_matrix(X[rows][:, used])
    judge = LogisticRegression(C=1 / (1e-3 * len(rows)), tol=1e-10, max_iter=1000).fit(kept, y[rows])
    assert found.proven and len(found.best) == 1 + len(used)
    assert found.best == pytest.approx(np.append(judge.intercept_, judge.coef_), abs=0.01)
