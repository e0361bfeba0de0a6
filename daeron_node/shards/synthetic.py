"""The paper's synthetic regression: every agent has its own model and its own share of corrupted rows."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.schema import Column, Schema
from daeron_node.shards.shard import Shard

MOST_CORRUPTED = 0.6  # 120 rows of 200
CORRUPTED_DEVIATION = 5.0


def paper_truth(seed: int, dimension: int = 20) -> Floats:
    """The ground truth, uniform on [-5, 5] in every coordinate."""
    return _generator(seed, 0).uniform(-5.0, 5.0, dimension)


def paper_shard(agent: int, seed: int, samples: int = 200, dimension: int = 20) -> Shard:
    """One agent's rows. They don't depend on how many other agents there are."""
    generator = _generator(seed, 1 + agent)
    local_model = paper_truth(seed, dimension) + generator.standard_normal(dimension)
    features = generator.standard_normal((samples, dimension))
    target = features @ local_model + generator.standard_normal(samples)
    count = generator.integers(0, round(MOST_CORRUPTED * samples), endpoint=True)
    corrupted = generator.choice(samples, count, replace=False)
    target[corrupted] = generator.normal(0.0, CORRUPTED_DEVIATION, count)
    return Shard(features, target, Schema("y", tuple(Column(f"x{i}") for i in range(dimension))))


def _generator(seed: int, stream: int) -> "np.random.Generator":
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=(stream,)))
