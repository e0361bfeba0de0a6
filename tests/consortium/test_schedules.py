"""Seeded schedules of kills, cut connections and delays."""

import pandas as pd
import pytest

from daeron_node.consortium.messages import Order
from daeron_node.protocol.settings import Settings
from tests.consortium.studies import errors_off, glm, hospitals, sm
from tests.consortium.world import World

FRAMES = hospitals({"a": 30, "b": 15, "c": 60})
POOLED = pd.concat(FRAMES.values(), ignore_index=True)
USED = {"age": {}, "cost": {}, "died": {"levels": [0, 1]}}
ORDERS = {
    "costs": Order("fit", Settings(target="cost", loss="squared", columns=("age",))),
    "deaths": Order("fit", Settings(target="died", loss="logistic", columns=("age",))),
}
EXPECTED = {
    "costs": glm(POOLED, "cost", sm.families.Gaussian(), ("age",)),
    "deaths": glm(POOLED, "died", sm.families.Binomial(), ("age",)),
}


def play(seed):
    """Two analysts at once. Returns the world, and a party that is gone for good in every fourth schedule."""
    world = World(FRAMES, USED, seed=seed, analysts=ORDERS)
    random = world.random
    usual = random.choice([0.005, 0.02, 0.1])
    world.delay = lambda: random.uniform(0, 6) if random.random() < 0.01 else random.expovariate(1 / usual)
    span = 100 * usual + 1
    for name, order in ORDERS.items():
        world.after(random.uniform(0, span / 4), world.start, name, order)
    for _ in range(random.randint(1, 6)):
        name, when = random.choice(["hub", *FRAMES, *FRAMES, *ORDERS]), random.uniform(0, span)
        if name != "hub" and random.random() < 0.3:
            world.at(when, world.cut, name)
        else:
            world.at(when, world.kill, name)
            world.at(when + random.choice([0, 0.2, 4]), world.start, name, ORDERS.get(name))
    world.run(span + 4)
    gone = random.choice(list(FRAMES)) if seed % 4 == 0 else None
    if gone:
        world.kill(gone)
        world.start("costs", ORDERS["costs"])
        world.run(20)
    else:
        world.run(600, lambda: len(world.outcomes) == len(ORDERS))
    return world, gone


@pytest.mark.timeout(400)
def test_every_analysis_ends_right_or_says_whom_it_waits_for():
    broken_off = 0
    for seed in range(200):
        world, gone = play(seed)
        if gone:
            world.delay = lambda: 0.001
            world.run(8)
            assert "costs" not in world.outcomes and world.says("costs") == f"waiting for {gone}", seed
            world.start(gone)
            world.run(60, lambda: len(world.outcomes) == len(ORDERS))  # noqa: B023
        for name, expected in EXPECTED.items():
            model = world.outcomes.get(name)
            assert isinstance(model, dict) and model["rows"] == len(POOLED), (seed, model or world.says(name))
            assert max(errors_off(model, expected)) < 1e-4, seed
        broken_off += any(world.events_at(name, "abandoned") for name in FRAMES)
    assert broken_off > 100
