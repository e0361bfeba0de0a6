"""Agents in the simulator: what they minimise, how they follow, and links that come and go."""

import numpy as np
import pytest

import daeron
from daeron.lab.simulator.fleet import Fleet
from daeron_node.agent.leader import AgentLeader
from daeron_node.agent.pushes import Batch
from daeron_node.protocol.settings import Settings
from tests.support import chase
from tests.support.reference import objective


def resting_fleet(centres, periods=None, **settings):
    """Each agent's function is half the squared distance to its centre, which the caller may change."""
    fleet = Fleet(Settings(**settings), seed=2, wire=True)
    for number, period in enumerate(periods or [0.01] * len(centres)):
        fleet.add_agent(
            f"a{number}", np.zeros(centres.shape[1]), lambda x, _, n=number: x - centres[n], period
        )
    return fleet


def distance(fleet, point):
    return max(np.abs(x - point).max() for x in fleet.points().values())


def groups(fleet):
    return {fleet.agent(name).members() for name in fleet.points()}


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        ("squared", {"step": 0.3}),
        ("squared", {"step": 0.3, "l1": 0.5, "l2": 0.2}),
        ("squared", {"step": 0.3, "constraint": "simplex"}),
        ("squared", {"constraint": "ball:1"}),
        ("lad", {"step": 0.2}),
    ],
)
def test_agents_reach_the_proven_optimum_though_one_pushes_ten_times_as_often(loss, settings):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(3, 200, 3))
    y = np.einsum("srk,sk->sr", X, np.array([1, -2, 0]) + chance.normal(size=(3, 3))) + chance.normal(
        size=(3, 200)
    )
    rows = X.reshape(-1, 3), y.ravel()
    problem = {"loss": loss} | {key: value for key, value in settings.items() if key != "step"}
    exact = daeron.fit(*rows, intercept=False, **problem)
    assert exact.gap_proven

    def subgradient(site, x):
        residuals = X[site] @ x - y[site]
        return X[site].T @ (np.sign(residuals) if loss == "lad" else residuals) / 200

    fleet = Fleet(Settings(**settings), seed=0)
    for site, period in enumerate([0.004, 0.04, 0.04]):
        fleet.add_agent(f"a{site}", np.zeros(3), lambda x, _, site=site: subgradient(site, x), period)
    fleet.run(6 if loss == "lad" else 3.5)
    assert len(fleet.points()) == 3
    for x in fleet.points().values():
        assert objective(*rows, np.append(0, x), **problem) == pytest.approx(exact.loss, rel=1e-3)
        assert np.abs(x - exact.coef).max() < 0.02


@pytest.mark.parametrize(("scale", "origin", "fault"), [(1e-3, 5e6, "kill"), (1e3, 0.0, "freeze")])
def test_they_follow_untuned_at_any_scale_while_the_leader_fails(scale, origin, fault):
    fleet = chase.simulated_fleet(scale, origin)
    fleet.run(1.0)
    leader = next(name for name in chase.NAMES if isinstance(fleet.agent(name).role, AgentLeader))
    fleet.at(1.8, lambda: fleet.crash(leader) if fault == "kill" else fleet.pause(leader, 5))
    assert chase.errors(fleet, 3.5, origin).max() < 0.6
    assert groups(fleet) == {tuple(name for name in chase.NAMES if name != leader)}


def test_with_links_by_distance_the_error_is_within_twice_that_of_a_good_fixed_step():
    """benchmarks/agents.py searches for the best step, which is near this one."""
    untuned, fixed = (
        chase.errors(chase.simulated_fleet(step=step), 3, by_distance=True) for step in (0, 1.4)
    )
    assert untuned.mean() < 2 * fixed.mean() < 0.6


def test_one_that_is_back_in_range_weighs_no_more_than_the_others():
    fleet = resting_fleet(np.array([[0.0], [3.0], [9.0]]))
    fleet.run(0.5)
    fleet.link("a2", [])
    fleet.run(0.8)
    fleet.link("a2", None)
    method = fleet.agent("a2").learner.method
    assert method.pull.vector[-1] == pytest.approx(1, abs=0.05)
    assert fleet.run(1, lambda: method.memory.growing(fleet.now).all())
    steps = fleet.agent("a2").learner.steps
    assert fleet.run(0.1, lambda: fleet.agent("a2").learner.steps > steps)
    assert method.pull.vector[-1] == pytest.approx(1 / 3)


def test_news_passes_along_a_line_and_one_that_is_cut_off_goes_on_alone_and_merges():
    centres = np.array([[0.0], [3.0], [9.0]])
    fleet = resting_fleet(centres, timeout=0.5)
    fleet.run(0.3)
    for name, names in {"a0": ["a1"], "a1": ["a0", "a2"], "a2": ["a1"]}.items():
        fleet.link(name, names)
    assert fleet.run(3, lambda: distance(fleet, 4) < 1e-3)

    fleet.link("a2", [])  # one end is enough
    assert fleet.run(3, lambda: groups(fleet) == {("a0", "a1"), ("a2",)})
    assert fleet.run(3, lambda: np.allclose(np.ravel([*fleet.points().values()]), [1.5, 1.5, 9], atol=0.01))

    fleet.add_agent("a3", np.array([50.0]), lambda x, _: None)  # nobody links to it yet
    assert fleet.run(1, lambda: "a3" in fleet.points())
    assert fleet.points()["a3"] == pytest.approx(1.5, abs=0.2)
    fleet.stop("a3")
    fleet.link("a2", ["a1"])
    assert fleet.run(1, lambda: groups(fleet) == {("a0", "a1", "a2")})
    assert fleet.run(3, lambda: distance(fleet, 4) < 1e-3)


@pytest.mark.parametrize("renews_anchor", [True, False])
def test_a_move_that_both_sides_of_a_short_cut_have_made_counts_once(renews_anchor, monkeypatch):
    if not renews_anchor:
        monkeypatch.setattr(AgentLeader, "_review_rest", lambda *_: np.inf)
    centres = np.zeros((3, 1))
    fleet = resting_fleet(centres, step=0.5)
    fleet.run(0.3)
    follower = next(name for name in fleet.points() if not isinstance(fleet.agent(name).role, AgentLeader))
    fleet.link(follower, [])
    fleet.run(0.2)
    centres += 10
    fleet.run(0.6)
    assert distance(fleet, 10) < 0.1
    fleet.link(follower, None)
    assert fleet.run(0.3, lambda: distance(fleet, 10) > 0.5) != renews_anchor


def test_a_point_that_a_constraint_has_held_moves_at_once_when_the_function_changes():
    centres = np.full((2, 1), 100.0)
    fleet = resting_fleet(centres, constraint="box:-1,1", step=0.5)
    fleet.run(1.5)
    assert distance(fleet, 1) == 0
    centres[:] = -100
    assert fleet.run(0.4, lambda: distance(fleet, -1) == 0)


def test_the_step_recovers_from_a_long_rest_a_wild_push_and_a_new_scale():
    chance, state = np.random.default_rng(0), {"centre": 3.0, "scale": 1.0, "wild": 0.0}

    def oracle(x, _):
        wild, state["wild"] = state["wild"], 0.0
        return state["scale"] * (x - state["centre"] + chance.normal(0, 0.1, 2)) + wild

    fleet = Fleet(Settings(), seed=0)
    for name in "ab":
        fleet.add_agent(name, np.zeros(2), oracle)
    fleet.run(6)
    assert distance(fleet, 3) < 0.03  # closer than one push can tell
    state["wild"] = 1e30
    assert not fleet.run(0.5, lambda: distance(fleet, 3) > 30)
    for scale, centre in ((1.0, -5.0), (1e6, 5.0), (1e-6, 0.0)):
        state |= {"scale": scale, "centre": centre}
        assert fleet.run(8, lambda centre=centre: distance(fleet, centre) < 0.2), scale


def test_one_that_stops_pushing_stops_counting():
    is_pushing = [True]
    fleet = resting_fleet(np.array([[0.0], [2.0]]))
    fleet.add_agent("third", np.zeros(1), lambda x, _: x - 10 if is_pushing[0] else None)
    assert fleet.run(4, lambda: fleet.now > 1 and distance(fleet, 4) < 1e-2)
    is_pushing[0] = False
    assert fleet.run(4, lambda: distance(fleet, 1) < 1e-2) and len(fleet.points()) == 3


def test_an_agent_that_gives_no_loss_is_left_out_of_the_mean():
    fleet = resting_fleet(np.zeros((3, 2)))
    fleet.run(0.5)
    for name, loss in (("a0", 2.0), ("a1", 4.0)):
        fleet.agent(name).push(Batch(np.zeros(2), 1, loss), fleet.now)
    fleet.run(1.5)
    assert fleet.registry.snapshot.incumbent.loss == pytest.approx(3.0, rel=1e-3)
