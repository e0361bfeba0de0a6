"""The answer under slow nodes, bad links and heavy churn."""

import numpy as np
import pytest

from daeron.lab.simulator.auditor import Auditor, check_agreement
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.schedule import true_gap
from daeron.lab.simulator.world import World
from daeron_node.data.options import ReadOptions
from daeron_node.node.effects import COORDINATOR
from daeron_node.protocol.messages import Subtotal
from daeron_node.protocol.settings import TOPOLOGIES, Settings
from daeron_node.shards.load import shard_from_memory
from daeron_node.shards.synthetic import paper_shard
from tests.simulator.worlds import fitted, regression, sorted_world
from tests.support import reference

FAST = 5e-5


@pytest.mark.parametrize(
    ("slowness", "parts"),
    [([1, 1, 1, 1, 5, 5, 5, 5], 8), ([1] * 7 + [300], 8), ([100] + [1] * 7, list(range(720, 790, 10)))],
    ids=["half are slow", "one is very slow", "the slow one has most rows"],
)
def test_speed_gives_a_node_no_weight(slowness, parts):
    X, y = regression(800)
    incumbent = fitted(sorted_world(X, y, step_times=[FAST * times for times in slowness], parts=parts))
    assert incumbent.verdict == "converged"
    assert reference.gap(X, y, incumbent.best) < 1e-8


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_each_topology_heals_around_deaths_with_no_coordinator(topology):
    X, y = regression()
    world = sorted_world(X, y, 9, topology=topology, loss="huber")
    world.network = Network(delay=0.05, jitter=0.01, loss=0.2)
    assert world.run(10, lambda: all(host.node.process.job for host in world.running()))
    world.run(1.0)
    world.kill_coordinator()
    for name in ("node-0", "node-4", "node-5"):
        world.kill(name)

    def at_rest():
        learners = [host.node.learner for host in world.running()]
        return all(learner.plan.incumbent.verdict and len(learner.view.sites) == 6 for learner in learners)

    assert world.run(120, at_rest)
    world.start_coordinator(keep_folder=False)
    fitted(world)
    assert true_gap(world) < 1e-8


def test_heartbeats_cross_a_long_line_at_rest_with_no_false_alarm():
    X, y = regression()
    world = sorted_world(X, y, 24, topology="line")
    fitted(world)
    detectors = [host.node.role.group.detector for host in world.running()]
    assert not world.run(10, lambda: any(detector.suspects for detector in detectors))


def test_a_node_that_hears_nothing_does_not_take_the_job_over():
    X, y = regression()
    world = sorted_world(X, y, 5)
    fitted(world)
    world.network.cuts = {(name, "node-2") for name in world.hosts}
    world.run(15)
    states = {view.identity.name: view.state for view in world.registry.overview().nodes}
    assert states.pop("node-2") == "isolated" and set(states.values()) == {"live"}
    # The job wants all five, and the one that is missing is up.
    assert world.stored.snapshot.process_count == 4 and not world.stored.snapshot.incumbent.verdict
    assert not world.registry.overview().verdict
    world.network.cuts = set()
    fitted(world)
    assert true_gap(world) < 1e-8


def test_a_member_cut_off_from_the_leader_alone_still_counts():
    X, y = regression()
    world = sorted_world(X, y, 6, step_times=[2e-3] * 6)
    world.run(0.05)
    leader = next(host.name for host in world.running() if host.node.role.group.leads)
    other = next(name for name in world.hosts if name != leader)
    world.network.cuts = {(leader, other), (other, leader)}
    fitted(world)
    assert world.stored.snapshot.process_count == 6 and true_gap(world) < 1e-8


def test_a_node_cut_off_from_the_coordinator_alone_stays_in_the_model():
    X, y = regression()
    world = sorted_world(X, y, 4)
    fitted(world)
    world.network.cuts = {("node-1", COORDINATOR), (COORDINATOR, "node-1")}
    world.run(10)
    assert all(len(host.node.learner.view.sites) == 4 for host in world.running())


@pytest.mark.parametrize(
    ("visitors", "settings"), [(400, {}), (100, {"method": "plain", "step": 0.003, "max_rounds": 300})]
)
def test_names_that_come_and_go_leave_no_trace(visitors, settings):
    auditor = Auditor()  # it fails the run if a fold moves the iterate
    world = World(Settings(min_nodes=8, **settings), 0, auditor, wire=False)
    world.start_coordinator(grace=0)
    for agent in range(8):
        world.add(f"node-{agent}", paper_shard(agent, 0, 20, 2), 2e-3)
    most_entries = 0
    for wave in range(visitors // 4):
        names = [f"visitor-{4 * wave + at}" for at in range(4)]
        for at, name in enumerate(names):
            world.add(name, paper_shard(8 + 4 * wave + at, 0, 20, 2), 2e-3)
        assert world.run(30, lambda: all(host.node.process.admitted for host in world.running()))
        for name in names:
            (world.kill if wave % 25 == 0 else world.stop)(name)
            del world.hosts[name]
        most_entries = max(
            most_entries, *(len(host.node.learner.method.memory.rounds) for host in world.running())
        )
    fitted(world)
    world.run(6)
    check_agreement(world)
    assert auditor.folds >= visitors // 4 and most_entries <= 3 * 8
    assert len(world.registry.roster.by_name) < 300
    for host in world.running():
        assert len(host.node.learner.method.memory.rounds) == 8
        assert len(host.node.process.discovery.contacts) <= 32
    assert settings or true_gap(world) < 1e-8


def test_a_newcomer_with_a_new_level_widens_the_model():
    world, chance = World(Settings(), 0, Auditor()), np.random.default_rng(0)
    world.start_coordinator(grace=0)
    for site, (colour, height) in enumerate((("red", 10.0), ("blue", -5.0), ("green", 40.0))):
        x = chance.standard_normal(50)
        columns = {"x": x, "colour": [colour] * 50}
        world.add(f"site-{site}", shard_from_memory(columns, 2 * x + height, ReadOptions(), print))
        intercept, slope, *levels = fitted(world).best
    assert slope == pytest.approx(2)
    assert intercept + np.array(levels) == pytest.approx([-5, 40, 10])


def test_an_edge_that_is_never_idle_repeats_a_lost_answer():
    class LosesFirstAnswers(World):
        lost = ()

        def _send(self, host, address, envelope, time):
            body = envelope.body
            is_answer = host.edge and isinstance(body, Subtotal) and body.total is not None
            if is_answer and (body.series, body.number) not in self.lost:
                self.lost += ((body.series, body.number),)
            else:
                super()._send(host, address, envelope, time)

    world = LosesFirstAnswers(Settings(min_nodes=4), 0, Auditor(), wire=False)
    world.start_coordinator(grace=0)
    for agent in range(4):
        edge = agent == 3
        world.add(f"node-{agent}", paper_shard(agent, 0, dimension=3), 1e-2 if edge else 1e-3, edge)
    assert fitted(world, 20).verdict == "converged"
    assert len(world.lost) > 2 and true_gap(world) < 1e-8
