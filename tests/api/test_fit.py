import json
import tempfile

import numpy as np
import pandas as pd
import pytest

import daeron
from daeron.api.inputs import read_sites
from daeron.local.sites import check_sites
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from tests.support import reference
from tests.support.processes import daeron as command
from tests.support.processes import write_csv


def vector(model):
    return np.append(model.intercept, model.coef)


def test_arrays_give_the_optimum_and_leave_nothing_behind(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    X, y = rows
    problem = {"loss": "quantile", "quantile": np.float32(0.75), "l2": 1}
    model = daeron.fit(X, y, **problem)
    assert model.converged and model.estimated_gap <= 1e-3
    assert reference.gap(X, y, vector(model), **problem) < 1e-3
    assert model.loss == pytest.approx(reference.objective(X, y, vector(model), **problem))
    assert model.predict(X) == pytest.approx(X @ model.coef + model.intercept)
    history = pd.DataFrame(model.history)
    assert history.node.nunique() == 8 and history.time.is_monotonic_increasing
    assert not list(tmp_path.iterdir())


def test_a_frame_with_text_and_gaps_is_saved_loaded_and_used_by_the_command(rows, tmp_path, caplog):
    X, y = rows
    frame = pd.DataFrame(
        {"y": y + 4 * (X[:, 1] > 0), "a": X[:, 0], "kind": np.where(X[:, 1] > 0, "up", "down")}
    )
    frame.loc[0, "a"] = np.nan
    model = daeron.fit(frame, target="y", loss="squared", nodes=2, out=tmp_path / "run")
    assert "dropped 1 of 120 rows" in caplog.text
    assert model.features == ["a", "kind=down", "kind=up"]
    design = np.column_stack((X[1:, 0], X[1:, 1] <= 0, X[1:, 1] > 0))
    assert reference.gap(design, frame.y[1:].to_numpy(), vector(model), loss="squared") < 1e-3

    model.save(tmp_path / "saved.json")
    frame.to_csv(tmp_path / "new.csv")
    expected = pytest.approx([np.nan, *(design @ model.coef + model.intercept)], nan_ok=True)
    assert daeron.load(tmp_path / "saved.json").predict(frame[["kind", "a"]]) == expected
    assert daeron.load(tmp_path / "run").predict(tmp_path / "new.csv") == expected
    printed = command("predict", tmp_path / "saved.json", tmp_path / "new.csv").stdout.split()[1:]
    assert [float(line.strip('"') or "nan") for line in printed] == expected
    with pytest.raises(daeron.InputError, match="earlier run"):
        daeron.fit(X, y, out=tmp_path / "run")


def test_a_list_is_one_site_each(rows, tmp_path):
    X, y = rows
    np.savetxt(tmp_path / "b.txt", np.column_stack((y, X))[20:50], delimiter=";")
    sites = [
        write_csv(tmp_path / "a.csv", X[:20], y[:20]),
        daeron.File(tmp_path / "b.txt", names=["y", "x0", "x1", "x2"], header=False, decimal="."),
        pd.DataFrame(X[50:90], columns=["x0", "x1", "x2"]),
        X[90:],
    ]
    model = daeron.fit(sites, [None, None, y[50:90], y[90:]], target="y")
    assert len({line["node"] for line in model.history}) == 4
    assert reference.gap(X, y, vector(model)) < 1e-3


def test_the_first_site_gives_the_order_and_the_spelling():
    first = {"Size": [1, 2], "Open": ["true", "true"], "y": ["false", "true"]}
    second = {"OPEN": ["TRUE", "FALSE"], "SIZE": [3, 4], "Y": ["TRUE", "TRUE"]}
    settings = Settings(loss="hinge")
    _, shard = check_sites(*read_sites([first, second], None, settings), settings)
    assert shard.schema == Schema("y", (Column("Size"), Column("Open", ("FALSE", "true"))), ("true",))
    assert shard.features.tolist() == [[3, 0, 1], [4, 1, 0]]


def test_a_list_of_one_table_is_one_node(rows):
    assert {line["node"] for line in daeron.fit([rows[0]], [rows[1]]).history} == {"node-0"}


@pytest.mark.parametrize("labels", [("no", "yes"), (-1, 1), (False, True)])
def test_a_classifier_gives_back_the_labels_it_was_given(rows, labels):
    X, y = rows
    positive = y + 3 * np.sin(np.arange(len(y))) > 5
    model = daeron.fit(X, [labels[int(truth)] for truth in positive], loss="logistic", nodes=2)
    assert reference.gap(X, positive, vector(model), loss="logistic") < 1e-3
    scores = X @ model.coef + model.intercept
    assert repr(model.predict(X).tolist()) == repr([labels[int(score > 0)] for score in scores])
    assert model.labels == list(labels)
    assert model.probability(X) == pytest.approx(1 / (1 + np.exp(-scores)))
    assert pd.isna(model.predict([[np.nan, 0, 0], [0, 0, 0]])).tolist() == [True, False]


def test_an_unfinished_fit_is_not_silent(rows, tmp_path):
    with pytest.warns(daeron.ConvergenceWarning, match="gave up at max_rounds=30") as caught:
        model = daeron.fit(*rows, nodes=2, tol=0, max_rounds=30, out=tmp_path)
    assert caught[0].filename == __file__
    assert not model.converged and not json.loads((tmp_path / "model.json").read_text())["converged"]


def test_no_model_in_time_is_an_error(rows, tmp_path):
    (tmp_path / "late.py").write_text("import time\ntime.sleep(100)\n")
    with pytest.raises(daeron.DaeronError, match="time was up before there was a model"):
        daeron.fit(*rows, nodes=1, objective=f"{tmp_path / 'late.py'}:Late", seconds=0.1)


def test_separable_classes_get_advice(rows):
    X, _ = rows
    with pytest.warns(daeron.ConvergenceWarning, match="separable.*l2="):
        model = daeron.fit(X, X[:, 0] > 0, loss="logistic", nodes=2)
    assert (model.predict(X) == (X[:, 0] > 0)).all()


X3, Y3 = [[0.0], [1.0], [2.0]], [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((X3, Y3), {"loss": "lasso"}, "must be one of lad"),
        ((X3, Y3), {"l1": "0.1"}, "l1 must be a number"),
        ((X3, Y3), {"l2": -1}, "--l2 is l2="),
        ((X3, Y3), {"intercept": "no"}, "True or False"),
        ((X3, Y3), {"nodes": 4}, "more nodes"),
        ((X3, Y3), {"nodes": 0}, "at least 1"),
        ((X3, Y3), {"nodes": 10**9}, "limit"),
        ((X3, Y3), {"seconds": float("nan")}, "at least 0"),
        ((X3, Y3), {"loss": "custom"}, "objective="),
        ((X3, Y3[:2]), {}, "has 2 values"),
        ((X3, "y"), {}, "pass target='y'"),
        ((X3, [1, 1, 1]), {"loss": "hinge"}, "only one class"),
        (([X3, X3], Y3), {}, "one target for each"),
        (([X3, X3], [Y3, Y3]), {"nodes": 3}, "one node each"),
        (([X3, [[1.0, 2.0]]], [Y3, [1.0]]), {}, "site 1: .*'x1'"),
        (([], None), {}, "rows and columns"),
        ((None, None), {}, "rows and columns"),
        (("absent.csv", None), {}, "no such file"),
        (("absent.csv", Y3), {}, "holds its own target"),
        (([{"sex": ["male"], "y": [1]}, {"sex": ["Male"], "y": [2]}], None), {}, "letter case"),
    ],
)
def test_bad_input(arguments, keywords, message):
    with pytest.raises(daeron.InputError, match=message):
        daeron.fit(*arguments, **keywords)


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="did you mean 'max_rounds'"):
        daeron.fit(X3, Y3, maxrounds=3)
