"""The semi-centralised network: three hubs, and edges that come and go."""

import pytest

from daeron.local.cluster import LocalCluster
from daeron_node.protocol.messages import Downlink, Envelope
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard
from tests.paper.networks import paper_gap, run_to_round, settle, start_world
from tests.support.processes import read_log, wait_until


def hubs_of(out, agent):
    return [line["hub"] for line in read_log(out / "logs" / f"node-{agent}.jsonl", "hub")]


def test_3_hubs_and_20_edges_on_real_processes_survive_the_death_of_edges_and_a_hub(tmp_path):
    def settled():
        cluster.raise_failure()
        overview = cluster.overview(wait=0.2)
        return overview.snapshot if cluster.is_settled(overview) else None

    with LocalCluster(Settings(min_nodes=23), tmp_path, print) as cluster:
        for agent in range(23):
            cluster.start_node(f"node-{agent}", paper_shard(agent, 0), edge=agent >= 3)
        before = wait_until(settled, 90)
        assert (len(before.peers), before.process_count) == (3, 23)
        assert paper_gap(range(23), before.incumbent.best) < 1e-3
        homes = {agent: hubs_of(tmp_path, agent)[-1] for agent in range(9, 23)}
        busiest = max(range(3), key=lambda hub: list(homes.values()).count(f"node-{hub}"))
        for agent in (3, 4, 5):
            cluster.end(f"node-{agent}")
        wait_until(
            lambda: cluster.overview().snapshot.process_count < 23, what="the fit to go on without them"
        )
        for agent in (busiest, 6, 7, 8):
            cluster.end(f"node-{agent}")
        after = wait_until(settled, 90)
    live = sorted({0, 1, 2, *homes} - {busiest})
    assert (len(after.peers), after.process_count, after.rows) == (2, 16, 16 * 200)
    assert all(hubs_of(tmp_path, agent)[-1] != f"node-{busiest}" for agent in homes)
    assert paper_gap(live, after.incumbent.best) < 1e-3 < paper_gap(live, before.incumbent.best)


@pytest.mark.parametrize("hub", range(3))
def test_an_edge_that_moves_to_another_hub_has_nothing_counted_twice(hub):
    """The plain method's sum ends with the number of subgradients in it."""
    world = start_world(Settings(method="plain", step=0.02, tol=0, max_rounds=150), 9, hubs=3, seed=hub)
    world.network.duplication = 0.2
    nodes = [host.node for host in world.running()]
    run_to_round(world, 80)
    world.kill(f"node-{hub}")
    model = settle(world)
    computed = sum(node.learner.steps for node in nodes)
    for host in world.running():
        assert 0.9 * computed < host.node.learner.method.memory.total[-1] <= computed
    assert paper_gap(set(range(9)) - {hub}, model) < 0.01


def test_an_edge_is_counted_again_after_a_late_word_that_it_is_not():
    world = start_world(Settings(), 3, hubs=2)
    settle(world)
    world.run(1)  # until the plan stays as it is
    edge = world.hosts["node-2"].node
    hub = world.at_address[edge.role.hub].node.process
    edge.receive(Envelope(hub.job, hub.identity, Downlink()), world.now)
    assert not edge.role.counted
    assert world.run(5, lambda: edge.role.counted)
