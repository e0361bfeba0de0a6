"""What keeps a large group's routine messages from starving its leader and its coordinator."""

from collections import Counter

import pytest

from daeron.lab.simulator.schedule import true_gap
from daeron.lab.simulator.world import World
from daeron_node.protocol.messages import Gossip, Status
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard
from tests.simulator.worlds import fitted


class Overheard(World):
    def __init__(self, nodes, **settings):
        super().__init__(Settings(min_nodes=nodes, **settings), 0, wire=False)
        self.envelopes = []
        self.start_coordinator(grace=0)
        for agent in range(nodes):
            self.add(f"node-{agent}", paper_shard(agent, 0), step_time=2e-3)

    def _send(self, host, address, envelope, time):
        self.envelopes.append(envelope.body)
        super()._send(host, address, envelope, time)

    def overhear(self, seconds):
        self.envelopes.clear()
        self.run(seconds)
        return self.envelopes


def test_a_member_of_a_crowd_writes_less_often_at_rest():
    rates = {}
    for nodes in (33, 128):  # each member has six neighbours in both
        world = Overheard(nodes)
        fitted(world)
        world.run(2)
        rates[nodes] = {kind: n / nodes for kind, n in Counter(map(type, world.overhear(4))).items()}
    assert rates[128][Gossip] < 0.5 * rates[33][Gossip]
    assert rates[128][Status] < 0.5 * rates[33][Status]


def test_a_crowd_takes_turns_to_probe_a_hung_leader_and_then_replaces_it():
    world = Overheard(96)
    fitted(world)
    world.pause("node-0", 1000)
    probes = [envelope for envelope in world.overhear(8) if isinstance(envelope, Gossip) and envelope.probe]
    assert 0 < len(probes) < 3 * 96
    assert not any(probe.view for probe in probes)
    assert world.run(
        30, lambda: world.stored.snapshot.process_count == 95 and world.stored.snapshot.incumbent.verdict
    )
    world.kill("node-0")
    assert true_gap(world) < 1e-3


@pytest.mark.parametrize("nodes", [32, 64])
def test_a_silent_member_stops_nobodys_steps(nodes):
    world = Overheard(nodes, tol=0)
    assert world.run(10, lambda: world.stored.snapshot and world.stored.snapshot.incumbent.proven)
    world.run(1)
    world.pause("node-7", 1000)
    learners = [host.node.learner for host in world.running() if host.name != "node-7"]
    for _ in range(2):
        before = [learner.steps for learner in learners]
        world.run(0.6)
        assert all(learner.steps > steps for learner, steps in zip(learners, before, strict=True))
