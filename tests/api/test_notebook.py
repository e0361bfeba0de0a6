"""A fit's start and callback, and a look at a running job."""

import itertools

import numpy as np
import pytest

import daeron
from daeron.api import watching
from tests.support import processes
from tests.support.processes import write_csv
from tests.support.reference import gap


@pytest.fixture(scope="module")
def table():
    chance = np.random.default_rng(0)
    X = chance.normal(size=(300, 3))
    return X, chance.poisson(np.exp(1 + X @ [1.0, -0.5, 0.0]))


@pytest.mark.parametrize("nodes", [None, 2])
def test_a_start_at_the_optimum_saves_work_and_a_far_one_changes_nothing(table, nodes):
    seen = []
    cold = daeron.fit(*table, loss="poisson", nodes=nodes, callback=seen.append)
    assert seen[-1].converged and seen[-1].coef == pytest.approx(cold.coef)
    warm = daeron.fit(*table, loss="poisson", nodes=nodes, start=cold)
    assert warm.history[0]["network_loss"] == pytest.approx(cold.loss, rel=1e-6)
    assert cold.history[0]["network_loss"] > 1.01 * cold.loss
    far = daeron.fit(*table, loss="poisson", nodes=nodes, start=[900, -900, 0])
    assert far.converged and far.coef == pytest.approx(cold.coef, abs=1e-6)


def test_the_forms_of_a_start(table):
    best = daeron.fit(*table, loss="poisson")
    by_name = {"(intercept)": best.intercept, **dict(zip(best.features, best.coef, strict=True))}
    for start in (by_name, [best.intercept, *best.coef]):
        first = daeron.fit(*table, loss="poisson", start=start).history[0]
        assert first["network_loss"] == pytest.approx(best.loss, rel=1e-6)
    for start, words in (
        ([1, 2], r"shape \(2,\)"),
        ({"x9": 1}, "x9"),
        ([0, np.nan, 0], "NaN"),
        ("a", "numbers"),
    ):
        with pytest.raises(daeron.InputError, match=words):
            daeron.fit(*table, start=start)


def test_long_work_shows_progress_and_a_callback_can_end_it(table, monkeypatch, caplog):
    def impatient(model):
        if next(calls) == 2:
            raise TimeoutError(model.loss)

    calls = itertools.count()
    monkeypatch.setattr(watching, "_PROGRESS_EVERY", 0.0)
    with pytest.raises(TimeoutError):
        daeron.fit(*table, callback=impatient)
    assert caplog.text.count("the loss is") == 2


def test_a_look_at_a_running_job(table, job, tmp_path):
    X, y = table
    job.coordinator("--min-nodes", 2)
    job.node("a", write_csv(tmp_path / "a.csv", X[:150], y[:150]))
    processes.wait_until(job.status)
    with daeron.connect(job.join) as running:
        assert running.model() is None
        with pytest.raises(daeron.DaeronError, match="before there was a model"):
            running.wait(0.1)
        job.node("b", write_csv(tmp_path / "b.csv", X[150:], y[150:]))
        *_, last = running.models(seconds=60)
        model = running.wait()
        assert last.converged and model.members == ["a", "b"] and running.status()["converged"]
        assert gap(X, y, np.append(model.intercept, model.coef)) < 1e-6
        assert processes.daeron("show", "--join", job.join).stdout == model.summary() + "\n"
        processes.daeron("stop", "--join", job.join)
        assert len(list(running.models(follow=True))) <= 1
    assert processes.daeron("show", job.out).stdout == model.summary() + "\n"
    with pytest.raises(daeron.DaeronError, match="closed"):
        running.status()
