"""Jobs on the simulator's network and on real processes, and what they leave behind."""

import json

import numpy as np

from daeron.lab.simulator.host import Observer
from daeron.lab.simulator.world import World
from daeron_node.shards.synthetic import paper_shard
from tests.support import reference
from tests.support.processes import read_log

NAMES = [f"x{column}" for column in range(20)]
STEP_TIME = 1e-3  # slow nodes, so that few rounds pass while a death is being noticed


def paper_rows(agents):
    shards = [paper_shard(agent, 0) for agent in agents]
    return np.vstack([shard.features for shard in shards]), np.hstack([shard.target for shard in shards])


def paper_gap(agents, model, **problem):
    return reference.gap(*paper_rows(agents), model, **problem)


def saved_model(out, names=NAMES):
    return reference.model_vector(json.loads((out / "model.json").read_text()), names)


def logged_models(out):
    return np.array([line["model"] for log in out.glob("logs/*.jsonl") for line in read_log(log, "loss")])


class Watch(Observer):
    def __init__(self):
        self.events, self.points = [], []

    def acted(self, host, node, now):
        if node.process.admitted:
            self.points.append(node.learner.method.point())

    def logged(self, host, line, now):
        self.events.append(line)


def start_world(settings, agents, hubs=None, seed=0):
    world = World(settings._replace(min_nodes=agents), seed, Watch(), wire=False)
    world.start_coordinator(grace=0.0)
    for agent in range(agents):
        world.add(f"node-{agent}", paper_shard(agent, 0), STEP_TIME, edge=hubs is not None and agent >= hubs)
    return world


def join(world, agent):
    world.add(f"node-{agent}", paper_shard(agent, 0), STEP_TIME)


def settle(world):
    """The job's model, once it has ended on the nodes that run."""
    assert world.run(60, world.is_settled)
    return world.registry.snapshot.incumbent.best


def run_to_round(world, number):
    nodes = [host.node for host in world.running()]
    assert world.run(
        60, lambda: all(node.process.admitted and node.learner.method.round >= number for node in nodes)
    )
