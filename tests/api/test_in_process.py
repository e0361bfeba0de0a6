"""`fit` starts no process unless it must, and gives the model that nodes give."""

import logging
import subprocess

import numpy as np
import pandas as pd
import pytest

import daeron
from daeron.api import watching
from daeron_node.sums import in_process
from daeron_node.sums.driver import Run


@pytest.fixture
def frame():
    chance = np.random.default_rng(0)
    frame = pd.DataFrame({"kg": chance.normal(75, 10, 400), "arm": chance.choice(["a", "b", "c"], 400)})
    frame = frame.assign(y=1 * ((frame.kg - 75) / 10 > chance.logistic(size=400)))
    return frame.assign(kg=frame.kg.mask(frame.index == 7))


def without_processes(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    monkeypatch.setattr("os.fork", None)


@pytest.mark.parametrize("options", [{"holdout": 0.25}, {"l2": "auto"}], ids=str)
def test_the_model_is_that_of_real_nodes(frame, monkeypatch, options):
    theirs = daeron.fit(frame, target="y", loss="logistic", nodes=8, **options)
    without_processes(monkeypatch)
    ours = daeron.fit(frame, target="y", loss="logistic", **options)
    assert ours.gap_proven and ours.members == theirs.members
    assert ours.coef == pytest.approx(theirs.coef, abs=1e-6)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=1e-5, nan_ok=True)
    assert ours._record.details["dropped_rows"] == theirs._record.details["dropped_rows"]
    assert ours.history[-1].keys() <= theirs.history[-1].keys()
    assert ours.history[-1]["network_loss"] == pytest.approx(theirs.loss)


def test_replicas_count_once_and_a_site_in_pounds_is_named(frame, monkeypatch, caplog):
    without_processes(monkeypatch)
    one, other = frame.iloc[:200], frame.iloc[200:].assign(kg=lambda it: 2.2 * it.kg)
    model = daeron.fit([one, other, one], target="y", loss="logistic")
    assert model.members == ["node-0", "node-1"] and model._record.details["rows"] == 399
    assert "replica" in caplog.text and "'kg'" in model.summary()


def test_threads_give_the_same_bits(frame, monkeypatch):
    alone = daeron.fit(frame, target="y", loss="logistic")
    monkeypatch.setattr(in_process, "_CELLS_FOR_THREADS", 1)
    assert np.array_equal(daeron.fit(frame, target="y", loss="logistic").coef, alone.coef)


def test_ctrl_c_keeps_the_best_model(frame, monkeypatch):
    advance = Run.advance

    def interrupted(run, total):
        if run.exchanges == 3:
            raise KeyboardInterrupt
        advance(run, total)

    monkeypatch.setattr(Run, "advance", interrupted)
    with pytest.warns(daeron.ConvergenceWarning, match="interrupted"):
        model = daeron.fit(frame, target="y", loss="logistic")
    assert not model.converged and model.coef[0] > 0


def test_long_work_shows_its_progress(frame, monkeypatch, caplog):
    monkeypatch.setattr(watching, "_PROGRESS_EVERY", 0.0)
    with caplog.at_level(logging.INFO, "daeron"):
        daeron.fit(frame, target="y", loss="logistic")
    assert "the loss is" in caplog.text
