import numpy as np

from daeron.lab.simulator.auditor import Auditor
from daeron.lab.simulator.world import World
from daeron_node.data.options import ReadOptions
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import shard_from_memory


def shard_of(X, y, settings):
    return shard_from_memory(X, y, read_options(settings, ReadOptions()), lambda _: None)


def sorted_world(X, y, nodes=8, step_times=None, parts=None, **problem):
    """The rows sorted by target and dealt out in order: the hardest split."""
    settings = Settings(min_nodes=nodes, **problem)
    world = World(settings, 0, Auditor(), wire=False)
    world.start_coordinator(grace=0)
    for at, rows in enumerate(np.array_split(np.argsort(y, kind="stable"), parts or nodes)):
        world.add(
            f"node-{at}", shard_of(X[rows], y[rows], settings), *([step_times[at]] if step_times else [])
        )
    return world


def fitted(world, seconds=120):
    assert world.run(seconds, world.is_settled)
    return world.stored.snapshot.incumbent


def regression(rows=400, features=5, seed=0):
    chance = np.random.default_rng(seed)
    X = chance.standard_normal((rows, features)) + chance.standard_normal((rows, 1))
    y = X @ chance.uniform(-2, 2, features) + chance.standard_t(3, rows)
    return X * 10 ** chance.uniform(-2, 3, features) + 50, y


def solved(X, y, parts, seed=0, objective="", seconds=120, **problem):
    """The model of a job whose nodes hold these parts of the rows, and its world."""
    settings = Settings(min_nodes=len(parts), **problem)
    world = World(settings, seed, wire=False)
    world.start_coordinator(grace=0)
    for at, rows in enumerate(parts):
        world.add(f"node-{at}", shard_of(X[rows], y[rows], settings), 1e-3, objective=objective)
    world.run(seconds, lambda: world.is_settled() or not world.running())
    failures = [host.exit.message for host in world.hosts.values() if host.exit]
    assert not failures, failures[0]
    return world.stored.snapshot.incumbent, world
