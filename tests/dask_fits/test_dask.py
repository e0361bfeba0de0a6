"""Fits on a local Dask cluster of real processes, against statsmodels and scikit-learn on the pooled rows."""

import gc
import itertools
import os
import signal
import time

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from sklearn.linear_model import LogisticRegression

import daeron
from daeron.api.on_dask.fitting import DaskFit
from daeron.sklearn import DaeronClassifier, DaeronRegressor


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    addresses = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**settings, **addresses) as cluster, Client(cluster) as client:
        yield client


def uneven(rows=1200):
    """With an empty partition, one whose rows all have gaps, and a level and a class that one alone has."""
    chance = np.random.default_rng(0)
    frame = pd.DataFrame({"x": chance.normal(size=rows), "ward": chance.choice(["b", "c"], rows)})
    frame.loc[:39, "ward"] = "a"
    frame["y"] = 1 * (frame.x + (frame.ward == "c") > chance.logistic(size=rows))
    frame.loc[300:309, "x"] = np.nan
    frame = pd.concat([frame.iloc[:600], frame.iloc[600:].sort_values("y")], ignore_index=True)
    cuts = [0, 300, 300, 310, 600, 700, rows]
    parts = [frame.iloc[start:end] for start, end in itertools.pairwise(cuts)]
    return frame, dd.from_map(lambda number: parts[number], range(len(parts)), meta=frame.iloc[:0])


def check(model, frame, formula="y ~ x + ward"):
    theirs = smf.logit(formula, frame).fit(disp=0, tol=1e-12)
    assert model.gap_proven and model.loss == pytest.approx(-theirs.llf / theirs.nobs, rel=1e-9)
    return theirs


def test_the_model_is_of_all_rows_and_nothing_is_left(client):
    frame, lazy = uneven()
    model = daeron.fit(lazy, target="y", loss="logistic")
    theirs = check(model, frame)
    assert model.to_frame().std_error["x"] == pytest.approx(theirs.bse["x"], rel=1e-6)
    assert len(model.members) == 4 and "10" in model.summary()
    assert {line["node"] for line in model.history} == set(model.members)

    chances = model.probability(lazy)
    assert isinstance(chances, dd.Series)
    assert chances.compute().to_numpy() == pytest.approx(theirs.predict(frame).to_numpy(), nan_ok=True)
    assert model.predict(lazy).compute().to_numpy(float) == pytest.approx(model.predict(frame), nan_ok=True)
    gc.collect()
    deadline = time.monotonic() + 30
    while any(client.has_what().values()):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_worker_that_is_killed_during_the_fit(client, monkeypatch):
    frame, lazy = uneven()
    fits, batches = [], DaskFit._batches
    monkeypatch.setattr(DaskFit, "_batches", lambda it: fits.append(batches(it)) or fits[-1])
    pids = client.run(os.getpid)

    def kill_once(_):
        if pid := pids.get(fits[0][0][0]):
            pids.clear()
            os.kill(pid, signal.SIGKILL)

    check(daeron.fit(lazy, target="y", loss="logistic", callback=kill_once), frame)
    assert len(fits) > 1
    client.wait_for_workers(2)


def test_knots_and_counters_are_agreed_over_the_partitions(client):
    frame, lazy = uneven()
    formula = "y ~ ns(x, 3) + ward"
    ours, pooled = (daeron.fit(it, formula=formula, where="x > -2", loss="logistic") for it in (lazy, frame))
    assert ours.coef == pytest.approx(pooled.coef, abs=1e-5)
    counted = frame.assign(visitor=np.arange(len(frame)))
    model = daeron.fit(dd.from_pandas(counted, 4), target="y", loss="logistic")
    assert model.features == daeron.fit(counted, target="y", loss="logistic").features


def test_the_estimators_take_arrays_and_predict_lazily(client):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(600, 4))
    y = np.array(list("abc"))[np.digitize(X[:, 0] + chance.normal(size=600), [-0.5, 1])]
    lazy_X, lazy_y = da.from_array(X, (150, 2)), da.from_array(y, 250)
    ours = DaeronClassifier("multinomial", l2=0.01, class_weight="balanced").fit(lazy_X, lazy_y)
    theirs = LogisticRegression(C=100 / 600, solver="newton-cg", tol=1e-12, class_weight="balanced").fit(X, y)
    assert isinstance(ours.predict(lazy_X), da.Array)
    assert ours.predict_proba(lazy_X).compute() == pytest.approx(theirs.predict_proba(X), abs=1e-5)
    assert (ours.predict(lazy_X).compute() == theirs.predict(X)).all()
    frame, weights = dd.from_pandas(pd.DataFrame(X, columns=list("pqrs")), 3), 1.0 + np.arange(600) % 3
    line = DaeronRegressor("squared").fit(frame[["p", "q", "r"]], frame.s, weights)
    pooled = DaeronRegressor("squared").fit(X[:, :3], X[:, 3], weights)
    assert line.predict(frame[["p", "q", "r"]]).compute().to_numpy() == pytest.approx(
        pooled.predict(X[:, :3])
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [({"nodes": 2}, "no setting of nodes"), ({"cluster": "ward"}, "rows together"), ({"target": "z"}, "'z'")],
)
def test_bad_input(client, options, words):
    with pytest.raises(daeron.InputError, match=words):
        daeron.fit(uneven()[1], **{"target": "y", "loss": "logistic"} | options)
