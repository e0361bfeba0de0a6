"""Weights, offsets and exposures, from the file to the prediction; and models with many labels."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import daeron
from daeron.results.predict import predict_file
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Column, Schema, feature_names
from daeron_node.records.model import Model, model_from_json, model_to_json, named_coefficients
from daeron_node.shards.load import shard_from_memory
from tests.simulator.worlds import solved
from tests.support import reference
from tests.support.hazards import LOSSES, target_for
from tests.support.processes import daeron as command

TABLE = "g,w,y,base,years\na,2,3,0.5,2\nb,0,1,0,1\nc,,1,0,1\nc,1.5,0,-1,4\n"
TERMS = {"weights": "W", "offset": "base", "exposure": "years"}
OFFSET = [0.5 + np.log(2), -1 + np.log(4)]


def test_row_terms_are_neither_features_nor_the_target(load, notices):
    frame = pd.read_csv(io.StringIO(TABLE))
    apart = {role: frame[name.lower()] for role, name in TERMS.items()}
    for shard in (
        load(TABLE, target_kind="count", **TERMS),
        shard_from_memory(frame, None, ReadOptions(**TERMS), notices.append),
        shard_from_memory(frame[["g"]], frame["y"], ReadOptions(), notices.append, **apart),
    ):
        assert shard.schema == Schema("y", (Column("g", ("a", "c")),), offset="base", exposure="years")
        assert (shard.target.tolist(), shard.weights.tolist()) == ([3, 0], [2, 1.5])
        assert shard.offset == pytest.approx(OFFSET)
    assert any("1 of 4 rows whose weight is zero" in notice for notice in notices)


def test_row_terms_of_libsvm_and_numpy_files(load, save, tmp_path):
    np.savez(tmp_path / "rows.npz", X=[[7], [8]], y=[3, 0], x1=[2, 1.5], x3=[0.5, 0])
    for path in (save("3 1:2 2:7 3:0.5\n0 1:1.5 2:8\n"), tmp_path / "rows.npz"):
        shard = load(path, weights="x1", offset="x3")
        assert (shard.features.tolist(), shard.target.tolist()) == ([[7], [8]], [3, 0])
        assert (shard.weights.tolist(), shard.offset.tolist()) == ([2, 1.5], [0.5, 0])
        model = daeron.Model(Model("squared", shard.schema, 0.0, np.ones(1)))
        assert model.predict(path).tolist() == [7.5, 8]


def saved(model):
    record = json.loads(json.dumps(model_to_json(model)))
    return record, model_from_json(record)


def lines(model, path):
    predict_file(model, path, ReadOptions(), out := io.StringIO(), lambda message: None)
    return out.getvalue().splitlines()


def test_a_log_link_predicts_means_with_the_offset_and_the_exposure(load, save):
    schema = load(TABLE, **TERMS).schema
    record, model = saved(Model("poisson", schema, 0.1, np.array([0.0, 1.0])))
    assert (record["format"], record["link"], model.schema) == (2, "log", schema)
    first, last = np.exp(np.array([0.1, 1.1]) + OFFSET)
    header, *rows = lines(model, save(TABLE + "a,1,1,0,\n"))
    assert (header, rows[1], rows[4]) == ("prediction", '""', '""')
    assert [float(rows[0]), float(rows[3])] == pytest.approx([first, last])
    given = daeron.Model(model).predict({"g": ["a", "c"], "base": [0.5, -1]}, exposure=[2, 4])
    assert given == pytest.approx([first, last])
    with pytest.raises(InputError, match="the model's offset names 'base'"):
        daeron.Model(model).predict({"g": ["a"], "years": [1]})


@pytest.mark.parametrize(
    ("loss", "terms", "number"), [("lad", {}, 1), ("gamma", {}, 2), ("lad", {"offset": "o"}, 2)]
)
def test_format_2_is_only_for_models_that_format_1_would_get_wrong(loss, terms, number):
    assert saved(Model(loss, Schema("y", (Column("a"),), **terms), 0.0, np.ones(1)))[0]["format"] == number


def test_a_multinomial_model_gives_a_label_and_every_probability(load, save):
    shard = load("a,y\n1,10\n2,9\n3,2\n", target_kind="classes")
    assert (shard.schema.labels, shard.target.tolist()) == (("2", "9", "10"), [2, 1, 0])
    record, model = saved(Model("multinomial", shard.schema, np.log([1, 2, 5]), np.array([[1], [0], [-1.0]])))
    assert (record["format"], record["coef"]) == (2, {"2": {"a": 1}, "9": {"a": 0}, "10": {"a": -1}})
    assert (model.schema, feature_names(model.schema)) == (shard.schema, ["a"])
    assert named_coefficients(model)[:2] == [("2: (intercept)", 0), ("2: a", 1)]
    header, even, far, gap = lines(model, save("a\n0\n5000\nNA\n"))
    assert (header, far, gap) == (
        "prediction,probability=2,probability=9,probability=10",
        "2,1.0,0.0,0.0",
        ",,,",
    )
    assert list(map(float, even.split(","))) == pytest.approx([10, 1 / 8, 2 / 8, 5 / 8])
    np.testing.assert_equal(daeron.Model(model).predict({"a": [0, 9, None]}), [10, 2, np.nan])


def weighted_table(rows=60):
    chance = np.random.default_rng(0)
    frame = pd.DataFrame({"a": chance.normal(size=rows), "w": chance.integers(4, size=rows)})
    return frame.assign(base=chance.normal(size=rows), y=frame["a"] + chance.normal(size=rows))


@pytest.mark.parametrize("loss", LOSSES)
def test_whole_weights_give_the_model_of_the_repeated_rows(loss):
    frame = weighted_table().sort_values("w")
    y = target_for(loss, frame["y"].to_numpy())
    table = frame[["a", "w"]].to_records(index=False)
    found, _ = solved(table, y, np.split(np.arange(60), [30, 55]), loss=loss, weights="w")
    repeated = np.repeat(frame[["a"]].to_numpy(), frame["w"], axis=0), np.repeat(y, frame["w"])
    assert found.proven and abs(reference.gap(*repeated, found.best, loss=loss)) < 1e-7


def test_weights_and_an_offset_from_the_command_line_and_from_python(tmp_path):
    frame = weighted_table()
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--loss", "squared", "--weights", "w", "--offset", "base", "--nodes", 2]
    done = command("run", path, *flags, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    terms = {"weights": frame["w"], "offset": frame["base"]}
    slope, intercept = np.polyfit(frame["a"], frame["y"] - frame["base"], 1, w=np.sqrt(frame["w"]))
    for model in (
        daeron.load(tmp_path / "out"),
        daeron.fit(frame[["a"]], frame["y"], loss="squared", nodes=2, **terms),
    ):
        assert model.predict(frame) == pytest.approx(intercept + slope * frame["a"] + frame["base"])
