"""The finish over the tree: its round trips, the leader's traffic, and graphs that are broken."""

import numpy as np
import pytest

from daeron.lab.simulator.network import Network
from daeron.lab.simulator.schedule import true_gap
from daeron.lab.simulator.tracking import gap_of
from daeron_node.node.answering import Series
from daeron_node.protocol.settings import OWN_GRAPH
from tests.simulator.worlds import fitted, regression, sorted_world
from tests.support.crowds import MeteredCrowd


def leader_of(world):
    return next(host for host in world.running() if host.node.role.group.leads)


def test_logistic_regression_takes_at_most_12_round_trips():
    X, y = regression(2000)
    world = sorted_world(X, 1.0 * (y + np.random.default_rng(0).logistic(size=len(y)) > 0), loss="logistic")
    assert fitted(world).proven
    assert leader_of(world).node.role.group.answering.adders[Series.FINISH].number <= 12


def test_the_leader_of_a_crowd_receives_no_more_than_that_of_a_small_one():
    received = []
    for nodes in (64, 256):
        world = MeteredCrowd(nodes, loss="squared")
        fitted(world)
        assert true_gap(world) < 1e-8
        received.append(world.received_in_finish)
    assert 0 < received[1] <= 1.5 * received[0]


def test_lost_repeated_and_reordered_answers_count_once():
    world = sorted_world(*regression(), nodes=7, topology="line")
    world.network = Network(delay=0.002, jitter=0.02, loss=0.2, duplication=0.3)
    assert fitted(world).statistics.weight == 400 and true_gap(world) < 1e-8


@pytest.mark.parametrize("cut", [("node-1", "node-2"), ("node-2", "node-1")], ids=["down", "up"])
def test_answers_go_round_a_link_that_is_shut_one_way(cut):
    world = sorted_world(*regression(), nodes=7, topology="ring")
    world.network.cuts = {cut}
    fitted(world, 30)
    assert world.stored.snapshot.process_count == 7 and true_gap(world) < 1e-8


@pytest.mark.parametrize("settings", [{}, {"method": "plain", "step": 0.01, "max_rounds": 100}], ids=str)
def test_each_side_of_a_split_graph_settles_on_its_own_rows_until_it_heals(settings):
    links = tuple((f"node-{at}", f"node-{at + 1}") for at in range(4))
    X, y = regression()
    X = (X - 50) / X.std(axis=0)
    world = sorted_world(X, y, 5, [2e-3] * 5, topology=OWN_GRAPH, links=links, **settings)
    fitted(world)
    world.kill("node-2")
    world.run(8)
    for side in (("node-0", "node-1"), ("node-3", "node-4")):
        hosts = [world.hosts[name] for name in side]
        for snapshot in (host.node.snapshot() for host in hosts):
            assert snapshot.members == side and snapshot.incumbent.verdict
            assert settings or gap_of(snapshot, hosts, world.settings) < 1e-8
    assert world.registry.overview().verdict
    world.start("node-2")
    fitted(world)
    assert world.stored.snapshot.process_count == 5 and (settings or true_gap(world) < 1e-8)
