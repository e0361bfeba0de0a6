"""The published model and the nodes' own iterates, while nodes never stop coming and going."""

import numpy as np
import pytest

from daeron.cli.study_worker import Worker
from daeron.lab.simulator.auditor import Auditor
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.schedule import true_gap
from daeron.lab.simulator.tracking import gap_of
from daeron.lab.simulator.world import World
from daeron_node.data.options import ReadOptions
from daeron_node.gossip.rates import LAG
from daeron_node.membership.timing import Timing
from daeron_node.membership.topology import neighbours
from daeron_node.node.joining import Joining
from daeron_node.protocol.schema import feature_names
from daeron_node.protocol.settings import Settings
from daeron_node.shards.load import shard_from_memory
from daeron_node.shards.synthetic import paper_shard
from tests.simulator.worlds import fitted, regression, sorted_world
from tests.support import reference
from tests.support.tracking import SCENARIOS, STALE, Judge, Publications, paper_shards, simulate


@pytest.fixture(scope="module")
def judge():
    return Judge(paper_shards())


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.title)
def test_the_model_and_the_iterates_follow_the_nodes_that_are_there(judge, scenario):
    found = simulate(judge, scenario, 8 if scenario.freezes else 3, seed=1, step_time=1e-3)
    assert found.ratio < scenario.ratios[0] and found.iterates < scenario.ratios[0]
    assert found.stale < STALE


@pytest.mark.parametrize(
    "method", [{"method": "plain", "step": 0.003}, {"method": "dgd", "step": 0.05}], ids=["plain", "dgd"]
)
def test_the_published_methods_also_go_on_publishing(judge, method):
    assert simulate(judge, SCENARIOS[0], 2, 0, 1e-2, tol=0, max_rounds=0, **method).stale < 1.0


def test_a_restless_visitor_keeps_no_steady_node_from_its_model():
    world = World(Settings(min_nodes=8), 0, wire=False)
    world.network = Network(delay=0.15)
    world.start_coordinator(grace=0)
    for node in range(8):
        world.add(f"node-{node}", paper_shard(node, 0), 1e-3)
    X, y = (np.concatenate([host.shard[part] for host in world.running()]) for part in (0, 1))
    world.add("visitor", paper_shard(8, 0, samples=1), 1e-3)
    least, gaps = reference.optimum(X, y), []
    for turn in range(40):
        for _ in range(5):
            world.run(0.1)
            if snapshot := world.stored.snapshot:
                gaps.append(reference.objective(X, y, snapshot.incumbent.best) / least - 1)
        (world.start if turn % 2 else world.kill)("visitor")
    first = next(at for at, gap in enumerate(gaps) if gap < 1e-3)
    assert first < 80 and max(gaps[first:]) < 1e-3


def test_a_crowd_under_churn_always_has_a_young_model():
    world = World(Settings(min_nodes=64), 0, Publications(), wire=False)
    world.start_coordinator(grace=0)
    for node in range(64):
        world.add(f"node-{node}", paper_shard(node, 0, 20, 3), 2e-3)
    for turn in range(8):
        world.run(0.5)
        (world.start if turn % 2 else world.kill)(f"node-{turn // 2}")
    assert np.diff([*world.observer.times, world.now]).max() < 1.0


def test_after_one_freeze_the_next_is_followed_at_once_even_if_it_is_the_leaders():
    world = sorted_world(*regression(), nodes=6)
    fitted(world)
    leader = next(host.name for host in world.running() if host.node.role.group.leads)
    first, second, *_ = sorted(world.hosts.keys() - {leader})

    def is_left_out(name, within):
        world.pause(name, 1.2)
        noticed = world.run(within, lambda: name not in world.stored.snapshot.members)
        world.run(1.2)
        assert fitted(world).verdict == "converged"
        return noticed

    assert not is_left_out(first, within=0.4)
    assert is_left_out(second, within=0.4) and is_left_out(leader, within=0.4)


def test_a_leader_back_from_a_long_freeze_calls_nobody_back_to_its_old_model():
    """It still counts more members than the group has, and the group's own leader can't admit it yet."""
    world = sorted_world(*regression(), nodes=8)
    fitted(world)

    def leaders():
        awake = [host for host in world.running() if host.paused_until < world.now]
        return [host.name for host in awake if host.node.role.group.leads]

    (old,) = leaders()
    *_, gone, early = sorted(world.hosts.keys() - {old})
    world.pause(early, 7)
    world.run(3)
    world.pause(old, 8)
    world.pause(gone, 30)
    world.run(7.7)
    world.pause(*leaders(), 30)
    process_id = world.hosts[old].node.process.identity.process_id
    follows_old = lambda: world.hosts[early].node.learner.view.leader == process_id  # noqa: E731
    assert not world.run(0.8, follows_old)
    assert world.run(10, lambda: old in world.stored.snapshot.members and len(leaders()) == 1)


def test_a_node_back_from_a_freeze_takes_the_network_for_no_slower_than_it_is():
    world = sorted_world(*regression(), nodes=8, tol=0)
    world.run(2)
    sleeper = next(host for host in world.running() if not host.node.role.group.leads)
    world.pause(sleeper.name, 5)
    world.run(5.05)
    trackers = [host.node.learner.tracker for host in world.running()]
    lags = [tracker.memory.entries[tracker.memory.own, LAG] for tracker in trackers]
    assert 0 < max(lags) < 1.5 * np.median(lags)


def test_the_published_model_leaves_a_dead_node_out_before_the_leaders_next_step_is_due(monkeypatch):
    monkeypatch.setattr(Timing, "step_period", lambda *_: 0.3)
    world = sorted_world(*regression(), nodes=6, tol=0)
    world.run(3)
    leader = next(host for host in world.running() if host.node.role.group.leads)
    steps, dead = leader.node.learner.steps, max(world.hosts.keys() - {leader.name})
    assert world.run(1, lambda: leader.node.learner.steps > steps)
    world.crash(dead)
    assert world.run(0.05, lambda: dead not in world.stored.snapshot.members)


def test_the_steps_are_not_slowed_by_a_verdict_that_a_freeze_has_outdated():
    world = sorted_world(*regression(), nodes=6)
    fitted(world)
    leader = next(host for host in world.running() if host.node.role.group.leads)
    world.pause(max(world.hosts.keys() - {leader.name}), 30)
    world.run(1.8)
    steps, group = leader.node.learner.steps, leader.node.role.group
    world.run(0.2)
    assert group.learner.plan.incumbent.verdict
    assert leader.node.learner.steps - steps > 0.15 / group.stepper.period


def test_a_newcomer_steps_before_it_is_admitted():
    world = sorted_world(*regression(), nodes=4, tol=0)
    world.network = Network(delay=0.05)
    assert world.run(10, lambda: world.stored.snapshot and world.stored.snapshot.incumbent.proven)
    world.run(0.5)
    world.add("late", world.hosts["node-0"].shard)
    node = world.hosts["late"].node
    assert world.run(5, lambda: node.learner.steps > 0)
    assert isinstance(node.role, Joining)


@pytest.mark.parametrize("topology", ["ring", "grid", "random", "regular:3"])
def test_the_graphs_own_links_are_enough(topology):
    world = sorted_world(*regression(), nodes=12, topology=topology)
    names = tuple(world.hosts)
    links = {
        (name, names[other]) for at, name in enumerate(names) for other in neighbours(topology, names, at)
    }
    world.network.cuts = {(one, other) for one in names for other in names} - links
    fitted(world)
    assert true_gap(world) < 1e-8
    if topology == "ring":  # the others' links change with their members
        leader = next(host.name for host in world.running() if host.node.role.group.leads)
        for change in (world.kill, world.start):
            change(leader)
            fitted(world)
            assert true_gap(world) < 1e-8


@pytest.mark.parametrize("slow", ["leader", "member", "hub"])
def test_a_node_in_a_long_computation_stays_in_the_model(slow):
    events = []
    world = World(Settings(min_nodes=4, loss="squared", timeout=0.5), 0, Auditor(), wire=False)
    world.observer.logged = lambda host, line, now: events.append(line.event)
    world.start_coordinator(grace=0)
    for node in range(4):
        step_time = 3.0 if node == (slow == "member") else 1e-3
        world.add(f"node-{node}", paper_shard(node, 0), step_time, edge=slow == "hub" and node > 0)
        world.run(0.01)
    assert world.run(5, lambda: any(view.busy for view in world.registry.overview().nodes))
    fitted(world, 200)
    assert world.stored.snapshot.process_count == 4 and true_gap(world) < 1e-8
    assert "removed" not in events and events.count("hub") == 3 * (slow == "hub")


@pytest.mark.parametrize("hangs", [False, True])
def test_the_job_begins_though_its_founder_goes_before_anyone_has_heard_from_it(hangs):
    world = sorted_world(*regression(), nodes=4)
    world.network.cuts = {(one, other) for one in world.hosts for other in world.hosts}
    assert world.run(1, lambda: any(host.node.learner.has_state for host in world.running()))
    (founder,) = (host.name for host in world.running() if host.node.learner.has_state)
    world.pause(founder, 1000) if hangs else world.kill(founder)
    world.network.cuts = set()
    assert world.run(20, lambda: world.stored.snapshot and world.stored.snapshot.incumbent.verdict)
    assert set(world.stored.snapshot.members) == world.hosts.keys() - {founder}


def test_a_verdict_is_never_given_for_other_members():
    class Checks(Auditor):
        def published(self, snapshot, now):
            if snapshot.incumbent.verdict:
                hosts = [world.hosts[name] for name in snapshot.members]
                gaps.append(gap_of(snapshot, hosts, world.settings))

    world, gaps = sorted_world(*regression(), nodes=6), []
    world.observer.published = Checks().published
    for name in ("node-5", "node-0", "node-3"):
        fitted(world)
        world.stop(name)
    fitted(world)
    assert len(gaps) >= 4 and max(gaps) < 1e-8


def test_a_coordinator_that_returns_with_a_tighter_aim_gets_it():
    world = sorted_world(*regression(), nodes=4, tol=0.01)
    fitted(world)
    assert true_gap(world) > 1e-7
    world.settings = world.settings._replace(tol=1e-9)
    world.start_coordinator()
    assert fitted(world).gap <= 1e-9 and true_gap(world) <= 1e-9


@pytest.mark.parametrize("others", [0, 1])
def test_a_level_leaves_with_its_node_and_may_come_back_respelt(others):
    world, x = World(Settings(loss="squared"), 0, Auditor()), np.random.default_rng(0).normal(size=20)
    world.start_coordinator(grace=0)

    def add(name, level):
        columns = {"x": x, "colour": [level, "red"] * 10}
        world.add(name, shard_from_memory(columns, x**3, ReadOptions(), print))

    def features():
        fitted(world)
        world.run(1)
        return feature_names(world.stored.snapshot.schema)[1:]

    for _ in range(others):
        add("steady", "blue")
    add("site", "Green")
    assert "colour=Green" in features()
    world.stop("site")
    assert not others or features() == ["colour=blue", "colour=red"]
    add("site", "green")
    assert features() == ["colour=blue"] * others + ["colour=green", "colour=red"]


def test_a_peers_refusal_is_not_put_down_to_the_coordinator():
    world, lines = World(Settings(), 0), []
    world.observer.logged = lambda host, line, now: lines.append(line)
    world.start_coordinator(grace=0)
    world.add("a", paper_shard(0, 0))
    fitted(world)
    process = world.hosts["a"].node.process
    process.refused_by_peer(process.identity._replace(name="b"), "its columns differ")
    world.run(1)
    assert [line.message for line in lines if line.event == "refused"] == [
        "b would not take this node into its group: its columns differ"
    ]


def test_the_tables_steps_are_what_does_the_tracking():
    flags = {"nodes": 12, "churn": "poisson:rate=3,stay=3", "delay-ms": 25, "seconds": 4}
    worker = Worker()
    ours, frozen = (worker.run("", flags | step, [], 0, "") for step in ({}, {"step": 1e-12}))
    assert frozen["instant_gap"] > 2 * ours["instant_gap"]
    assert frozen["published_gap"] > 2 * ours["published_gap"]
