"""The statements of "Optimization in Open Networks via Dual Averaging", in its order, each with its test.

The findings of its experiments are in test_experiment.py, and the semi-centralised network in test_hubs.py.
"""

import math
import random
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from daeron.lab.paper import measures
from daeron.lab.paper.delays import connectivity, example_bound, trace_spread
from daeron.lab.paper.schedule import open_schedule, static_schedule
from daeron_node.methods.step_rules import plain_rate, theorem_bound
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard, paper_truth
from tests.paper import transcription as paper
from tests.paper.transcription import Daeron, assert_same, core, random_schedule, small_shards
from tests.support import reference


def measure(shards, schedule, models, constraint=""):
    actives = [turn.active for turn in schedule]
    return measures.measure(measures.judge_of(shards, constraint), actives, enumerate(models, 1))


def least_loss(shards, agents):
    """Of the mean over `agents`, in which one may stand many times."""
    X, y = np.vstack([shards[i].features for i in agents]), np.hstack([shards[i].target for i in agents])
    return reference.optimum(X, y, intercept=False)


# Section II: the quantity of interest


def test_equation_1_is_the_running_loss_of_a_reference_agent():
    shards, schedule = small_shards(6, 0), open_schedule(30, 0, agents=6, period=4, chance=0.3)
    models = core(shards, schedule, step=0.05)
    turns = [(i, x[0]) for turn, x in zip(schedule, models, strict=True) for i in turn.active]
    expected = np.mean([paper.loss(shards[i], x) for i, x in turns])
    expected -= least_loss(shards, [i for i, _ in turns])
    assert measure(shards, schedule, models).reference_loss == pytest.approx(expected, abs=1e-9)


# Section III: DAERON


@pytest.mark.parametrize("constraint", paper.PROJECTIONS)
@pytest.mark.parametrize("seed", range(4))
def test_algorithm_1_plays_the_projected_sum_of_the_subgradients_it_knows(seed, constraint):
    shards, schedule = small_shards(7, seed), random_schedule(seed, 7, 40)
    written = Daeron(shards, schedule, lambda t, S: 0.04, constraint)
    assert_same(core(shards, schedule, step=0.04, constraint=constraint), written.models)


def test_remark_1_an_arriving_agent_plays_what_its_donor_plays():
    schedule = open_schedule(40, 1, agents=8, period=3, chance=0.3)
    arrivals = 0
    for turn, models in zip(schedule, core(small_shards(8, 1), schedule, step=0.05), strict=True):
        played = dict(zip(turn.active, models, strict=True))
        for agent, donor in turn.donors.items():
            arrivals += 1
            assert played[agent].any() and (played[agent] == played[donor]).all()
    assert arrivals > 5


@pytest.mark.parametrize("seed", range(8))
def test_practical_implementation_a_sum_with_a_buffer_equals_the_table(seed):
    shards, schedule = small_shards(8, seed), random_schedule(seed, 8, 80)
    length = trace_spread(schedule).longest
    assert length < 40, "the buffer must really drop subgradients"
    buffered = core(shards, schedule, step=0.03, memory="buffer", buffer=length)
    assert_same(buffered, core(shards, schedule, step=0.03))


@pytest.mark.parametrize("seed", range(3))
def test_assumption_1_every_subgradient_is_within_the_lipschitz_constant(seed):
    shards, points = small_shards(5, seed), np.random.default_rng(seed).normal(0, 20, (100, 3))
    largest = max(np.linalg.norm(paper.subgradient(shard, x)) for shard in shards for x in points)
    assert measures.lipschitz(shards) / 1.5 < largest <= measures.lipschitz(shards)


@pytest.mark.parametrize("seed", range(12))
def test_assumption_2_and_remark_2_the_delays_and_losses_are_those_of_the_sets(seed):
    schedule = random_schedule(seed, 7, 40)
    written, spread = Daeron(small_shards(7, 0), schedule, lambda t, S: 0.0), trace_spread(schedule)
    assert (spread.longest, spread.lost) == (written.tau(), len(written.lost()))


@pytest.mark.parametrize(
    ("topology", "diameter"), [("complete", 1), ("ring", 32), ("line", 63), ("grid", 14)]
)
def test_in_a_static_network_the_delay_is_the_diameter(topology, diameter):
    assert trace_spread(static_schedule(70, 64, topology)).longest == diameter


def test_example_1_bounds_the_delays_if_changes_stay_under_the_connectivity():
    assert example_bound(static_schedule(5), period=1) == 64 / 2 + 1
    assert example_bound(open_schedule(60, 0, agents=16, period=2, chance=0.3), period=2) is None
    bounded = 0
    for seed in range(20):
        schedule = open_schedule(150, seed, agents=20, period=15, chance=0.03)
        if (bound := example_bound(schedule, period=15)) is not None:
            bounded += 1
            assert trace_spread(schedule).longest <= bound
    assert bounded >= 10


@pytest.mark.parametrize("seed", range(12))
def test_example_1_connectivity_is_the_fewest_nodes_whose_removal_disconnects(seed):
    generator = np.random.default_rng(seed)
    joined = np.triu(generator.random((8, 8)) < 0.9, 1)
    joined[:4, 4:] &= generator.random((4, 4)) < seed / 12
    joined = (joined | joined.T).astype(np.int64)
    rests = (rest for size in range(8, 1, -1) for rest in combinations(range(8), size))
    split = (rest for rest in rests if connected_components(joined[np.ix_(rest, rest)])[0] > 1)
    assert connectivity(joined, cap=8) == 8 - len(next(split, (0,)))


# Section IV: the analysis


def theorem_settings(shards, schedule, constraint="", radius_over_r=1.0):
    """Theorem 1's quantities for one run, and r."""
    actives = [turn.active for turn in schedule]
    agent_counts = [len(active) for active in actives]
    best = measures.best_in_hindsight(measures.judge_of(shards, constraint), actives).model
    r = float(np.linalg.norm(best))
    return r, {
        "step_rule": "theorem",
        "constraint": constraint,
        "tau": trace_spread(schedule).longest,
        "horizon": len(schedule),
        "lipschitz": measures.lipschitz(shards),
        "radius": (r or 1.0) * radius_over_r,
        "agents": math.sqrt(np.mean(np.square(agent_counts))),
    }


def test_theorem_1_has_the_step_and_the_bound_as_printed():
    settings = Settings(step_rule="theorem", tau=5, horizon=400, lipschitz=2, radius=3, agents=10)
    assert plain_rate(settings, 7, 1, 1) == pytest.approx(3 / (10 * 2 * 4 * 20))
    for r in (0.5, 3, 20):
        c = max(r / (2 * 3), 3 / r)
        assert theorem_bound(settings, r, 8) == pytest.approx(10 / 8 * 2 * c * r * 2 * 4 / 20)


@pytest.mark.parametrize("seed", range(15))
def test_theorem_1_bounds_the_running_loss_under_random_graphs_delays_and_churn(seed):
    chance = random.Random(seed)
    agents, constraint = chance.randint(2, 9), chance.choice(["", "", *paper.PROJECTIONS])
    shards, schedule = small_shards(agents, seed), random_schedule(seed, agents, chance.choice([30, 300]))
    r, settings = theorem_settings(shards, schedule, constraint, chance.choice([0.1, 0.7, 1, 5]))
    models = core(shards, schedule, **settings)
    # The reference agent is arbitrary, so take the worst one of each round.
    worst = [
        max(played, key=lambda x: sum(paper.loss(shards[i], x) for i in turn.active))[None]
        for turn, played in zip(schedule, models, strict=True)
    ]
    bound = theorem_bound(Settings(**settings), r, np.mean([len(turn.active) for turn in schedule]))
    assert measure(shards, schedule, worst, constraint).reference_loss <= bound


def test_theorem_1_bound_is_tight_enough_to_fail_a_wrong_step():
    shards, schedule = small_shards(3, 0), static_schedule(600, 3, "complete")
    r, settings = theorem_settings(shards, schedule)
    eta, bound = plain_rate(Settings(**settings), 1, 1, 1), theorem_bound(Settings(**settings), r, 3)
    small, right, large = (
        measure(shards, schedule, core(shards, schedule, step=factor * eta)).reference_loss
        for factor in (1 / 300, 1, 300)
    )
    assert right <= bound < min(small, large)


def test_theorem_1_is_false_with_r_squared_as_printed():
    shards = [shard._replace(target=shard.target / 1000) for shard in small_shards(3, 0)]
    schedule = static_schedule(200, 3, "complete")
    r, settings = theorem_settings(shards, schedule)
    settings["radius"] = r**2
    loss = measure(shards, schedule, core(shards, schedule, **settings)).reference_loss
    assert theorem_bound(Settings(**settings), r**2, 3) < loss <= theorem_bound(Settings(**settings), r, 3)


@pytest.mark.parametrize("topology", ["complete", "ring", "line"])
def test_theorem_1_proof_agents_stay_within_tau_rounds_of_the_virtual_iterate(topology):
    shards, schedule, eta = small_shards(6, 2), static_schedule(60, 6, topology), 0.01
    limit = eta * trace_spread(schedule).longest * 6 * measures.lipschitz(shards)
    virtual, farthest = np.zeros(3), 0.0
    for played in core(shards, schedule, step=eta):
        farthest = max(farthest, np.linalg.norm(played - virtual, axis=1).max())
        virtual -= eta * sum(map(paper.subgradient, shards, played))
    assert limit / 5 < farthest <= limit


@pytest.mark.parametrize("rule", ["active", "clock", "count"])
@pytest.mark.parametrize("seed", range(3))
def test_remark_3_the_three_extensions(seed, rule):
    shards, schedule = small_shards(7, seed), open_schedule(40, seed, agents=7, period=3, chance=0.2)
    m, tau = [len(turn.active) for turn in schedule], 4
    eta = {
        "active": lambda t, S: 2 / math.sqrt(tau * sum(m_s**2 for m_s in m[:t])),
        "clock": lambda t, S: 2 / (max(m) * math.sqrt(tau * t)),
        "count": lambda t, S: 2 / math.sqrt(tau * max(m) * max(len(S), 1)),
    }[rule]
    ours = core(shards, schedule, step_rule=rule, step=2, tau=tau, agents=max(m))
    assert_same(ours, Daeron(shards, schedule, eta).models)


@pytest.mark.parametrize("rule", ["active", "clock", "count"])
def test_remark_3_the_extensions_keep_the_rate(rule):
    shards, schedule = small_shards(4, 0), static_schedule(1600, 4, "ring")
    models = core(shards, schedule, step_rule=rule, step=2, tau=2, agents=4)
    short, long = (measure(shards, schedule[:T], models[:T]).reference_loss for T in (100, 1600))
    assert 0 < long < short / math.sqrt(16)


@pytest.mark.parametrize("seed", range(3))
def test_fixed_agents_the_running_average_converges_at_the_rate(seed):
    shards, schedule = small_shards(4, seed), static_schedule(400, 4, "ring")
    r, settings = theorem_settings(shards, schedule)
    iterates = np.array(core(shards, schedule, **settings))
    averages = core(shards, schedule, average=True, **settings)
    assert_same(averages, iterates.cumsum(axis=0) / np.arange(1, 401)[:, None, None])
    for x in averages[-1]:
        gap = np.mean([paper.loss(shard, x) for shard in shards]) - least_loss(shards, range(4))
        assert 0 <= gap <= 2 * r * settings["lipschitz"] * math.sqrt((3 * 2 + 1) / 400)


# Section V: the experiments


def test_problem_description_the_solution_is_not_far_from_the_truth():
    shards, truth = [paper_shard(agent, 0) for agent in range(64)], paper_truth(0)
    assert {shard.features.shape for shard in shards} == {(200, 20)} and np.abs(truth).max() <= 5
    best = measures.best_in_hindsight(measures.judge_of(shards), [tuple(range(64))]).model[1:]
    assert np.linalg.norm(best - truth) < 0.2 * np.linalg.norm(truth)


def test_static_network_each_subgradient_arrives_as_late_as_its_agent_is_far():
    shards, eta = small_shards(16, 0), 0.01
    x = core(shards, static_schedule(20, 16), step=eta)
    for t, (now, after) in enumerate(pairwise(x)):
        for i in range(16):
            distances = [abs(i // 4 - j // 4) + abs(i % 4 - j % 4) for j in range(16)]
            late = [paper.subgradient(shards[j], x[t - d][j]) for j, d in enumerate(distances) if d <= t]
            np.testing.assert_allclose(after[i], now[i] - eta * sum(late), rtol=0, atol=1e-10)


@pytest.mark.parametrize("constraint", paper.PROJECTIONS)
def test_static_network_dgd_mixes_with_the_metropolis_matrix(constraint):
    shards, schedule = small_shards(9, 0), static_schedule(30, 9)
    ours = core(shards, schedule, "dgd", step=0.3, constraint=constraint)
    assert_same(ours, paper.dgd(shards, schedule, 0.3, constraint))


def test_algorithm_2_starts_with_half_flips_every_20_rounds_and_pairs_at_random():
    schedule, flips = open_schedule(2000, 0), 0
    assert len(schedule[0].active) == 32
    for t, (before, turn) in enumerate(pairwise(schedule), 2):
        changed, paired = set(before.active) ^ set(turn.active), [i for pair in turn.links for i in pair]
        assert not changed or t % 20 == 0
        assert set(turn.donors) == changed - set(before.active)
        assert set(turn.donors.values()) <= set(before.active) & set(turn.active)
        assert len(paired) == len(set(paired) & set(turn.active)) == len(turn.active) // 2 * 2
        assert turn.links != before.links
        flips += len(changed)
    assert flips / (64 * 100) == pytest.approx(0.05, abs=0.01)


def test_open_network_both_methods_as_printed():
    shards, schedule = small_shards(11, 3), open_schedule(50, 3, agents=11, period=5, chance=0.2)
    assert_same(core(shards, schedule, step=0.05), Daeron(shards, schedule, lambda t, S: 0.05).models)
    assert_same(core(shards, schedule, "dgd-pairwise", step=0.3), paper.dgd(shards, schedule, 0.3))


def test_open_network_the_averaged_instantaneous_gap_and_running_loss():
    shards, schedule = small_shards(6, 1), open_schedule(24, 1, agents=6, period=4, chance=0.3)
    models = core(shards, schedule, step=0.05)
    losses = [
        [np.mean([paper.loss(shards[j], x) for j in turn.active]) for x in played]
        for turn, played in zip(schedule, models, strict=True)
    ]
    gaps = [
        np.mean(row) - least_loss(shards, turn.active) for row, turn in zip(losses, schedule, strict=True)
    ]
    running = np.hstack(losses).mean() - least_loss(shards, [i for turn in schedule for i in turn.active])
    found = measure(shards, schedule, models)
    assert found.instant_gaps == pytest.approx(gaps, abs=1e-9)
    assert found.summary()["instant_gap"] == pytest.approx(np.mean(gaps[18:]), abs=1e-9)
    assert found.summary()["running_loss"] == pytest.approx(running, abs=1e-9)
