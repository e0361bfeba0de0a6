"""The shortcuts in the measures change no figure."""

import numpy as np
import pytest

from daeron.lab.gap import exact
from daeron.lab.gap.objective import Rows
from daeron.lab.paper.measures import best_in_hindsight, judge_of, mean_absolute
from daeron_node.shards.synthetic import paper_shard
from tests.support import reference


def rows(seed):
    shards = [paper_shard(agent, seed, dimension=6) for agent in range(5)]
    return np.vstack([shard.features for shard in shards]), np.hstack([shard.target for shard in shards])


def least_absolute(X, y, weights):
    design = np.column_stack((np.ones(len(y)), X))
    return exact.least_absolute(Rows(design, y[:, None], weights, np.zeros(len(y))), intercept=False)[1:]


@pytest.mark.parametrize("guess", ["good", "useless"])
def test_the_optimum_from_the_rows_near_a_guess_is_that_of_all_rows(guess, monkeypatch):
    if guess == "useless":
        monkeypatch.setattr(exact, "_guess", lambda design, *_: np.full(design.shape[1], 9.0))
    X, y = rows(0)
    repeats = np.random.default_rng(0).integers(1, 3, len(y))
    value = np.average(np.abs(X @ least_absolute(X, y, repeats) - y), weights=repeats)
    X, y = X.repeat(repeats, axis=0), y.repeat(repeats)
    assert value == pytest.approx(reference.optimum(X, y, intercept=False), rel=1e-7)


@pytest.mark.parametrize("constraint", ["", "box:-1,2", "nonnegative", "simplex:3", "ball:2", "ball:100"])
def test_the_best_model_in_hindsight_counts_an_agent_once_for_each_of_its_rounds(constraint):
    shards = [paper_shard(agent, 0, dimension=6) for agent in range(4)]
    actives = [(0, 1, 2), (0, 1, 2), (0, 3)]
    turns = [shards[agent] for active in actives for agent in active]
    X, y = np.vstack([shard.features for shard in turns]), np.hstack([shard.target for shard in turns])
    found = best_in_hindsight(judge_of(shards, constraint), actives).loss
    assert found == pytest.approx(reference.optimum(X, y, intercept=False, constraint=constraint), rel=1e-7)


def test_an_exact_fit_with_a_repeated_column_has_no_loss():
    X, _ = rows(1)
    X, y = np.column_stack((X, X[:, 0])), X @ np.arange(6.0)
    assert np.abs(X @ least_absolute(X, y, np.ones(len(y))) - y).mean() < 1e-9


@pytest.mark.parametrize("scatter", [0, 1e-3, 0.3, 100])
def test_losses_from_the_rows_near_their_kinks_are_those_of_all_rows(scatter):
    X, y = rows(2)
    models = least_absolute(X, y, np.ones(len(y))) + np.random.default_rng(0).normal(0, scatter, (40, 6))
    assert mean_absolute(X, y, models) == pytest.approx(np.abs(models @ X.T - y).mean(axis=1), rel=1e-12)
