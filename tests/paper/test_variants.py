"""Every variant fits the paper's problem, on the simulator's network and on real processes."""

import numpy as np
import pytest

from daeron_node.protocol.declaration import flag
from daeron_node.protocol.settings import Settings
from tests.paper.networks import join, paper_gap, paper_rows, run_to_round, saved_model, settle, start_world
from tests.support.processes import daeron, write_csv

PLAIN = {"method": "plain", "step": 0.05}
RULE = {"method": "plain", "tau": 2, "agents": 4, "step": 6}
VARIANTS = {
    "plain": PLAIN,
    "buffer": PLAIN | {"memory": "buffer"},
    "average": PLAIN | {"step": 0.25, "average": True},
    "theorem": RULE | {"step_rule": "theorem", "lipschitz": 1.3, "radius": 13, "horizon": 300, "step": 0},
    "active": RULE | {"step_rule": "active"},
    "clock": RULE | {"step_rule": "clock"},
    "count": RULE | {"step_rule": "count"},
    "dgd": {"method": "dgd", "step": 0.2},
    "dgd-pairwise": {"method": "dgd-pairwise", "step": 0.2},
}
CLOSE = 0.02  # a constant step stops short of the optimum; the start has a gap of about 1


@pytest.mark.parametrize("variant", VARIANTS)
def test_in_the_simulator_through_lost_messages_a_join_and_the_leaders_death(variant):
    world = start_world(Settings(intercept=False, tol=0, max_rounds=300, **VARIANTS[variant]), 4)
    world.network.loss = world.network.duplication = 0.05
    run_to_round(world, 30)
    world.kill("node-0")
    join(world, 4)
    assert paper_gap(range(1, 5), settle(world), intercept=False) < CLOSE


@pytest.mark.parametrize("variant", VARIANTS)
def test_on_real_processes(variant, tmp_path):
    words = [flag(name) + ("" if value is True else f"={value}") for name, value in VARIANTS[variant].items()]
    # These methods weight a node by its speed, which is up to the machine. Shuffled rows make that harmless.
    X, y = paper_rows(range(4))
    words += [write_csv(tmp_path / "rows.csv", X, y), "--target=y", "--nodes=4", "--out", tmp_path / "out"]
    done = daeron("run", "--no-intercept", "--tol=0", "--max-rounds=300", *words)
    assert "gave up at --max-rounds" in done.stdout, done.stderr
    assert paper_gap(range(4), saved_model(tmp_path / "out"), intercept=False) < CLOSE


@pytest.mark.parametrize("memory", ["table", "buffer"])
def test_joins_and_departures_never_make_the_plain_model_jump(memory):
    world = start_world(Settings(intercept=False, tol=0, memory=memory, **PLAIN), 5)
    run_to_round(world, 200)
    world.observer.points.clear()
    for agent in range(5, 9):
        join(world, agent)
        world.stop(f"node-{agent - 5}")
        run_to_round(world, world.hosts["node-4"].node.learner.method.round + 20)
    recent = np.array(world.observer.points)
    # Losing one agent's sum of 200 rounds would move the model by 3 or more.
    assert np.linalg.norm(np.diff(recent, axis=0), axis=1).max() < 1


def test_the_average_is_the_mean_of_the_iterates_and_not_the_last():
    """Far from the optimum the model moves at an even pace, so its mean has come half as far."""
    settings = Settings(intercept=False, tol=0, max_rounds=100, method="plain", step=0.002)
    last, mean = (settle(start_world(settings._replace(average=on), 3)) for on in (False, True))
    assert np.linalg.norm(mean) / np.linalg.norm(last) == pytest.approx(0.5, abs=0.05)
