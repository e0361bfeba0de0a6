"""The table alone: with the finish switched off, gossip must bring every node near the optimum."""

import math

import numpy as np
import pytest

from daeron.lab.simulator.auditor import Auditor
from daeron.lab.simulator.objective import REFERENCE
from daeron.lab.simulator.tracking import gap_of
from daeron.lab.simulator.world import World
from daeron_node.gossip.clocks import Clocks
from daeron_node.node.leader import Leader
from daeron_node.protocol.settings import Settings
from tests.simulator.worlds import regression, shard_of

NEAR = 5e-3


@pytest.fixture(autouse=True)
def no_finish(monkeypatch):
    monkeypatch.setattr(Leader, "_finish_due", lambda *_: math.inf)


def gathered(parts, step_times=None, edges=0, **problem):
    """The sites come one by one, which wakes the table at a model of zeros."""
    settings = Settings(**problem)
    world = World(settings, 0, Auditor(), wire=False)
    world.start_coordinator(grace=0)
    for at, (X, y) in enumerate(parts):
        objective = REFERENCE if settings.loss == "custom" else ""
        step_time = step_times[at] if step_times else 8e-3
        world.add(f"node-{at}", shard_of(X, y, settings), step_time, at >= len(parts) - edges, objective)
        world.run(0.1)
    return world


def split(X, y, parts=3):
    return [(X[rows], y[rows]) for rows in np.array_split(np.argsort(y, kind="stable"), parts)]


def worst_gap(world):
    """Of the published model, and of every node's own."""
    snapshot, hosts = world.stored.snapshot, world.running()
    assert snapshot.tracked and set(snapshot.members) == {host.name for host in hosts}
    models = [snapshot.incumbent.best, *(host.node.learner.model() for host in hosts)]
    snapshots = (snapshot._replace(incumbent=snapshot.incumbent._replace(best=model)) for model in models)
    return max(gap_of(each, hosts, world.settings) for each in snapshots)


def comes_near(world, seconds=12):
    for _ in range(seconds):
        world.run(1.0)
        if worst_gap(world) < NEAR:
            return True
    return False


def target_for(loss, y):
    scores = (y - y.mean()) / y.std()
    noisy = scores + np.random.default_rng(0).normal(size=len(y))
    if loss in ("logistic", "hinge"):
        return 1.0 * (noisy > 0)
    if loss == "multinomial":
        return 1.0 * np.digitize(noisy, (-1, 1))
    return np.ceil(1000 * np.exp(noisy / 2)) if loss in ("poisson", "gamma") else y


@pytest.mark.parametrize(
    "problem",
    [
        {},
        {"loss": "quantile", "quantile": 0.9},
        {"loss": "squared", "l1": 0.5},
        {"loss": "huber", "constraint": "ball:0.1"},
        {"loss": "squared", "constraint": "nonnegative", "l2": 0.1},
        {"loss": "logistic"},
        {"loss": "hinge", "l2": 0.01},
        {"loss": "poisson"},
        {"loss": "gamma"},
        {"loss": "multinomial"},
    ],
    ids=str,
)
def test_from_a_cold_start_on_sorted_rows_of_any_scale(problem):
    X, y = regression(300, 3)
    assert comes_near(gathered(split(X, target_for(problem.get("loss"), y)), **problem))


def test_neither_speed_nor_few_rows_give_a_node_weight():
    parts = split(*regression(300, 3), parts=[240, 270])
    assert comes_near(gathered(parts, step_times=[0.04, 0.004, 0.004]))


def test_edges_pull_through_their_hubs():
    assert comes_near(gathered(split(*regression(300, 3), parts=5), edges=3))


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_custom_objective_needs_no_curvature(scale):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(300, 3))
    y = X @ [1.0, -2.0, 3.0] + chance.normal(size=300)
    world = gathered(split(X * scale**0.5, y * scale**0.5), loss="custom", target="y")
    assert comes_near(world)
    world.kill("node-2")
    assert comes_near(world)


def test_a_newcomer_with_far_more_curvature_throws_nobody_off():
    X, y = regression(300, 3)
    world = gathered(split(X, y), loss="squared")
    assert comes_near(world)
    steep = 50 + (X[:100] - 50) * [1e4, 1, 1]
    before = [host.node.learner.model() for host in world.running()]
    world.network.delay = 0.03
    world.run(1.0)
    world.add("steep", shard_of(steep, y[:100], world.settings), 8e-3)
    first = np.mean((before[0][0] + steep @ before[0][1:] - y[:100]) ** 2)
    for _ in range(100):
        world.run(0.01)
        model = world.stored.snapshot.incumbent.best
        assert np.mean((model[0] + steep @ model[1:] - y[:100]) ** 2) < 1.5 * first
    assert comes_near(world)


def test_the_others_go_on_and_publish_while_the_leader_is_frozen():
    world = gathered(split(*regression(300, 3), parts=4), timeout=6.0)
    assert comes_near(world)
    world.pause("node-0", 100)
    world.run(3.2)  # it is replaced after 3.6 s
    world.hosts.pop("node-0")
    assert not any(isinstance(host.node.role, Leader) for host in world.running())
    assert worst_gap(world) < NEAR


def test_two_clocks_find_their_difference_through_uneven_delays():
    ours, theirs, ahead, chance = Clocks(), Clocks(), 12345.0, np.random.default_rng(0)
    for now in np.arange(0, 1, 0.01):
        there, back = 0.025 + chance.exponential(0.01, 2)
        theirs.hear(1, now, ours.skew(2), now + there + ahead)
        offset = ours.hear(2, now + ahead, theirs.skew(1), now + back)
    assert offset == pytest.approx(-ahead, abs=1e-3) and ours.usual_delay == pytest.approx(0.025, abs=1e-3)
