import argparse
import csv
import io
import json
import math

import numpy as np
import pytest

from daeron.results.predict import predict_file, scores
from daeron.text.read_flags import add_site_flags, site_options
from daeron.text.spreadsheet import spreadsheet_safe
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Column, Schema, numbered
from daeron_node.records.model import PIECE, Model, model_from_json, model_pieces, model_to_json, read_model

SCHEMA = Schema("y", (Column("size"), Column("town", ("bergen", "oslo"))))
MODEL = Model("lad", SCHEMA, 1.0, np.array([2.0, 10.0, 20.0]), {"gap": 1e-4})
LINE = Model("lad", Schema("y", (Column("x1"),)), 0.0, np.array([1.0]))


@pytest.fixture
def predict(save, notices):
    def predict(model, content):
        out = io.StringIO()
        predict_file(model, save(content), ReadOptions(), out, notices.append)
        return list(csv.reader(io.StringIO(out.getvalue())))

    return predict


def test_one_line_for_each_row(predict, notices):
    table = "note;TOWN;Size\n2024-01-01;oslo;1,5\n;rome;1\nx;bergen;\n;;\n\n7;Bergen;0\n;;\n"
    assert predict(MODEL, table) == [["prediction"], ["24.0"], [""], [""], [""], ["11.0"]]
    assert "2 of 5 rows have a missing cell" in notices[0]
    assert "1 of 5 rows have a level of 'town'" in notices[1]


def test_any_number_of_unseen_levels(predict):
    rows = predict(MODEL, "size,town\n" + "".join(f"1,t{i}\n" for i in range(40_000)) + "1,oslo\n")
    assert rows[1:] == [[""]] * 40_000 + [["23.0"]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x1\n1,5\n2,25\n", ["1.5", "2.25"]),
        ("x1\n1\n\n3\n\n", ["1.0", "", "3.0"]),
        ("1\n2\n", ["1.0", "2.0"]),
        ("0 1:4 9:1\n2:5\n", ["4.0", "0.0"]),
        ("x1\n", []),
    ],
)
def test_files_with_one_feature(predict, content, expected):
    assert predict(LINE, content)[1:] == [[value] for value in expected]


def test_classifiers_give_the_label_and_keep_it_text(predict):
    schema = LINE.schema._replace(labels=("-1", "=cmd()"))
    rows = predict(Model("logistic", schema, 0.0, LINE.coef), "x1\n1\n-1000\nNA\n")
    assert rows[0] == ["prediction", "probability"]
    assert (rows[1][0], float(rows[1][1])) == ("'=cmd()", pytest.approx(1 / (1 + math.exp(-1))))
    assert rows[2:] == [["-1", "0.0"], ["", ""]]
    assert predict(Model("hinge", schema, 0.0, LINE.coef), "x1\n0\n") == [["prediction"], ["-1"]]


def test_refusals(predict):
    with pytest.raises(InputError, match="the model needs 'town'"):
        predict(MODEL, "size,y\n1,2\n")
    with pytest.raises(InputError, match="custom objective"):
        predict(Model("custom", SCHEMA, 0.0, MODEL.coef), "size,town\n1,oslo\n")
    with pytest.raises(InputError, match="takes 2 columns, but X has 3"):
        scores(MODEL, np.eye(3))


def test_scores_of_memory_and_files(save):
    columns = {"town": ["oslo", "rome", "bergen"], "size": [1, 2, None]}
    rows = [[1, "oslo"], [2, "rome"], [None, "bergen"]]
    for X in (columns, rows, save("size,town\n1,oslo\n2,rome\n,bergen\n")):
        np.testing.assert_array_equal(scores(MODEL, X), [23, np.nan, np.nan])


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", " =a", "\tb", "-1+2"])
def test_formulas_stay_text(text):
    assert spreadsheet_safe(text) == "'" + text


@pytest.mark.parametrize("text", ["-1", "+1", "-1.5e-3", "a=b", ""])
def test_numbers_and_plain_text_are_unchanged(text):
    assert spreadsheet_safe(text) == text


def test_site_flags():
    parser = argparse.ArgumentParser()
    add_site_flags(parser)
    assert site_options(parser.parse_args([])) == ReadOptions()
    given = parser.parse_args(["--sep", "tab", "--names", 'a, "b,c"', "--missing", "x", "--missing", "-9"])
    assert site_options(given) == ReadOptions(sep="tab", names=("a", "b,c"), missing=("x", "-9"))


def test_a_model_survives_json(save):
    schema = Schema("y", (Column("a=b"), Column("c=d", ("e=f", "g"))), ("no", "yes"), True)
    path = save(
        json.dumps(model_to_json(Model("hinge", schema, 0.1, MODEL.coef, {"gap": 0.5}))), "model.json"
    )
    for model in (read_model(path), read_model(path.parent)):
        assert (model.loss, model.schema, model.intercept, model.details) == (
            "hinge",
            schema,
            0.1,
            {"gap": 0.5},
        )
        assert model.coef.tolist() == [2, 10, 20]


MINIMAL = {"format": 1, "loss": "lad", "target": "y", "intercept": 1, "coef": {"size": 2}}


def test_levels_are_inferred_from_a_minimal_model():
    model = model_from_json(MINIMAL | {"coef": {"size": 2, "town=oslo": 20, "town=bergen": 10}})
    assert (model.schema, model.coef.tolist()) == (SCHEMA, [2, 10, 20])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", 'no "format"'),
        (json.dumps(MINIMAL | {"format": 99}), "format 99.*upgrade"),
        (json.dumps(MINIMAL | {"format": 2, "loss": "tweedie"}), "'tweedie'.*upgrade"),
        (json.dumps(MINIMAL | {"format": 2, "loss": "multinomial"}), '"intercept"'),
        (json.dumps(MINIMAL | {"format": 2, "offset": 3}), '"offset"'),
        (json.dumps(MINIMAL | {"coef": [1]}), '"coef"'),
        (json.dumps(MINIMAL | {"coef": {}}), '"coef"'),
        (json.dumps(MINIMAL | {"coef": {"a": math.nan}}), "coefficient 'a'"),
        (json.dumps(MINIMAL | {"intercept": "1"}), '"intercept"'),
        (json.dumps(MINIMAL | {"levels": {"t": ["u"]}}), "no coefficient for 't=u'"),
        (json.dumps(MINIMAL | {"labels": ["a", "a"]}), "distinct"),
    ],
)
def test_bad_models(save, content, message):
    with pytest.raises(InputError, match=r"model\.json.*" + message):
        read_model(save(content, "model.json"))


@pytest.mark.parametrize("labels", [(), ("a", 'b"', "c")])
def test_a_wide_model_in_pieces_is_the_same_json(labels):
    schema = numbered(Schema("y", (), labels, multiclass=bool(labels)), 2 * PIECE + 1)
    shape = (len(labels),) * bool(labels)
    coef = np.random.default_rng(0).normal(size=(*shape, 2 * PIECE + 1))
    model = Model("multinomial" if labels else "lad", schema, np.ones(shape), coef, {"rows": 3})
    assert json.loads(b"".join(model_pieces(model))) == model_to_json(model)
