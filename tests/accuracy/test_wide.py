"""Sparse, coded and wide fits, judged by a conic solver on the pooled dense rows."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import signal, sparse
from sklearn.linear_model import Lasso, LogisticRegression

from benchmarks.wide import hashed_texts
from daeron.lab.simulator.world import World
from daeron_node.model import linear
from daeron_node.programs import fitting, interior_point, wide_directions, working_set
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.coordinates import translate
from daeron_node.protocol.schema import Schema, numbered
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent
from daeron_node.shards import design
from daeron_node.sums.driver import Run
from daeron_node.sums.sites import placed_objectives
from daeron_node.sums.vectors import answer_vector
from daeron_node.sums.wire import pack_question, unpack_question
from tests.simulator.worlds import fitted, shard_of
from tests.support import reference
from tests.support.hazards import LOSSES, target_for


@pytest.fixture(autouse=True)
def nothing_is_written_out(monkeypatch):
    monkeypatch.setattr(linear, "_WRITTEN_OUT", 0)
    monkeypatch.setattr(design, "_SMALL_SPARSE", 0)


@pytest.fixture
def curvature(request, monkeypatch):
    """Makes a small job take one of a wide job's ways."""
    if request.param != "factor":
        monkeypatch.setattr(fitting, "WIDEST_FACTOR", 0)
    if request.param in ("block", "sketch"):
        monkeypatch.setattr(wide_directions, "sketch_rank", lambda _: 8 * (request.param == "sketch"))
    if request.param == "no working set":
        monkeypatch.setattr(working_set, "LARGEST", 0)


class Finish(NamedTuple):
    found: Incumbent
    schema: Schema
    exchanges: int


def finish(X, y, sites=3, start=None, **problem):
    """On rows that are sorted by target and dealt out in order. Each question goes through the codec."""
    settings = Settings(**problem)
    parts = np.array_split(np.argsort(y, kind="stable"), sites)
    objectives, schema = placed_objectives([shard_of(X[rows], y[rows], settings) for rows in parts], settings)
    run = Run(analyse(settings, schema, start))
    while run.request is not None:
        question = unpack_question(pack_question(run.request), objectives[0].size, objectives[0].classes)
        run.advance(sum(answer_vector(question, objective) for objective in objectives))
    return Finish(run.result, schema, run.exchanges)


def counts(rows, columns, loss="squared"):
    chance = np.random.default_rng(0)
    X = chance.poisson(chance.lognormal(size=(rows, 1)) * 2 / (np.arange(columns) + 3)).astype(float)
    y = X @ chance.normal(size=columns) + chance.normal(size=rows)
    return X, target_for(loss, y)


def correlated(rows, columns):
    chance = np.random.default_rng(0)
    X = signal.lfilter([1], [1, -0.99], chance.normal(size=(rows, columns)))
    return X, X[:, :: columns // 6].sum(axis=1) + chance.normal(size=rows)


def in_all_columns(done, width):
    whole = numbered(Schema("y", (), done.schema.labels, multiclass=done.schema.multiclass), width)
    return translate(done.found.best, done.schema, whole)


def check(X, y, held, **problem):
    done = finish(held, y, **problem)
    found, model = done.found, in_all_columns(done, X.shape[1])
    assert found.verdict == "converged" and found.proven and found.gap <= 1.01e-4
    assert reference.gap(X, y, model, **problem) <= found.gap + 1e-8
    return model


@pytest.mark.parametrize("curvature", ["factor", "whole", "block"], indirect=True)
@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_and_dense_rows_give_the_same_model(curvature, loss):
    X, y = counts(90, 60, loss)
    one, other = (check(X, y, held, loss=loss, l2=0.05) for held in (X, sparse.csr_array(X)))
    assert one[1:] == pytest.approx(other[1:], abs=0.02)


@pytest.mark.parametrize("curvature", ["working set", "no working set"], indirect=True)
@pytest.mark.parametrize(
    "problem",
    [
        {"l1": 0.02},
        {"l1": 0.01, "l2": 0.01, "intercept": False},
        {"constraint": "nonnegative", "l2": 0.01},
        {"constraint": "box:0.1,0.5"},
        {"constraint": "simplex"},
        {"constraint": "ball:1"},
    ],
    ids=str,
)
def test_penalties_and_constraints(curvature, problem):
    X, y = counts(90, 60)
    check(X, y, sparse.csr_array(X), loss="squared", **problem)


@pytest.mark.parametrize("curvature", ["working set"], indirect=True)
@pytest.mark.parametrize("loss", LOSSES)
def test_an_l1_penalty_gives_exact_zeros_for_every_loss(curvature, loss):
    X, y = counts(90, 60, loss)
    model = check(X, y, sparse.csr_array(X), loss=loss, l1=0.02)
    assert 0 < np.count_nonzero(model) < len(model) - 5


@pytest.mark.parametrize("curvature", ["sketch", "block"], indirect=True)
@pytest.mark.parametrize("loss", ["squared", "logistic", "lad"])
def test_without_a_penalty_it_ends_where_nothing_is_gained(curvature, loss):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(400, 20)) + chance.normal(size=(400, 1))
    y = target_for(loss, X[:, 0] + 2 * chance.normal(size=400))
    found = finish(X, y, loss=loss).found
    assert found.verdict == "converged"
    assert reference.gap(X, y, found.best, loss=loss) <= (1e-4 if loss == "lad" else 1e-6)


def test_correlated_columns_beyond_the_rows_take_a_few_exchanges():
    X, y = correlated(120, 3000)
    found, _, exchanges = finish(X, y, loss="squared", l2=1e-3)
    centred = X - X.mean(axis=0)
    ridge = centred.T @ np.linalg.solve(centred @ centred.T + 120e-3 * np.eye(120), y - y.mean())
    assert found.proven and exchanges <= 5
    assert found.best[1:] == pytest.approx(ridge, abs=1e-6)


def test_a_working_set_grows_until_it_holds_the_lasso():
    chance = np.random.default_rng(0)
    X = sparse.random_array((1500, 4000), density=0.01, rng=chance, format="csr")
    y = X @ chance.normal(size=4000) + chance.normal(size=1500)
    done = finish(X, y, loss="squared", l1=3e-3)
    judge = Lasso(3e-3, tol=1e-10).fit(X, y)
    model = in_all_columns(done, 4000)
    assert done.found.proven and done.exchanges <= 20 and np.count_nonzero(judge.coef_) > 400
    assert model == pytest.approx(np.append(judge.intercept_, judge.coef_), abs=1e-3)


@pytest.mark.parametrize("curvature", ["block"], indirect=True)
@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "hinge", "l2": 1e-3},
        {"loss": "hinge", "l1": 3e-3, "intercept": False},
        {"loss": "lad", "l1": 5e-3},
        {"loss": "quantile", "quantile": 0.2, "l1": 2e-3, "l2": 1e-3},
    ],
    ids=str,
)
def test_the_interior_point_method_from_a_small_head(curvature, problem, monkeypatch):
    monkeypatch.setattr(interior_point, "_FIRST_HEAD", 20)
    monkeypatch.delattr(interior_point, "wide")
    X, y = hashed_texts(250, columns=600)
    model = check(X.toarray(), target_for(problem["loss"], y), X, **problem)
    assert "l1" not in problem or 20 < np.count_nonzero(model) < 300


@pytest.mark.parametrize("problem", [{"loss": "hinge", "l2": 1e-4}, {"loss": "lad", "l1": 1e-3}], ids=str)
def test_a_kink_on_ten_thousand_texts_takes_at_most_200_exchanges(problem):
    X, scores = hashed_texts(10_000)
    done = finish(X, target_for(problem["loss"], scores), sites=2, **problem)
    assert done.found.proven and done.found.gap <= 1.01e-4 and done.exchanges <= 200


@pytest.mark.parametrize("curvature", ["block"], indirect=True)
@pytest.mark.parametrize(("loss", "penalty"), [("squared", "l1"), ("logistic", "l2"), ("hinge", "l2")])
def test_cross_validation_follows_the_path_of_the_whole_curvature(curvature, loss, penalty, monkeypatch):
    chance = np.random.default_rng(0)
    X = sparse.random_array((200, 30), density=0.08, rng=chance, format="csr")
    y = target_for(loss, X @ chance.normal(0, 3, size=30) + chance.normal(size=200))
    ours = finish(X, y, sites=1, loss=loss, tune=penalty).found
    monkeypatch.setattr(fitting, "WIDEST_FACTOR", 100)
    theirs = finish(X, y, sites=1, loss=loss, tune=penalty).found
    tried = theirs.statistics.path  # which may have more strengths in between
    nearest = [tried[np.abs(tried[:, 0] - strength).argmin()] for strength in ours.statistics.path[:8, 0]]
    assert ours.proven and ours.statistics.path[:8] == pytest.approx(np.array(nearest), rel=0.02)
    assert ours.statistics.path[:, 1].min() == pytest.approx(theirs.statistics.path[:, 1].min(), rel=0.02)


@pytest.mark.parametrize("curvature", ["whole", "block"], indirect=True)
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
