"""What isn't data stays out with a notice, and what only looks like it stays in."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm

import daeron
from daeron.results.predict import scores
from daeron_node.errors import InputError
from daeron_node.protocol.schema import feature_names
from daeron_node.records.model import Model, model_from_json, model_to_json
from tests.support.processes import daeron as command


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path := path / "book.xlsx")
    return path


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def report():
    """Groups with subtotals, a total of two groups, and a grand total. The last column holds means."""
    chance = np.random.default_rng(0)
    groups = {name: chance.integers(1, 50, (5, 2)) for name in ("East", "West", "Nord")}
    rows = [["region", "x", "y"]]

    def total(label, *names):
        values = np.vstack([groups[name] for name in names])
        return [label, int(values[:, 0].sum()), float(values[:, 1].mean())]

    for name, values in groups.items():
        rows += [*([name, *row] for row in values.tolist()), total(f"{name} Total", name)]
        rows += [total("Subtotal", "East", "West")] * (name == "West")
    return [*rows, total("Grand Total", *groups)], np.vstack(list(groups.values()))


def test_subtotals_anywhere_are_left_out(load, notices, tmp_path):
    rows, data = report()
    on_top = [rows[0], rows[-1], *rows[1:-1]]
    for content in (as_csv(rows), as_csv(on_top), workbook(tmp_path, rows)):
        for columns in ((), ("x",)):
            notices.clear()
            shard = load(content, columns=columns)
            assert np.array_equal(np.column_stack([shard.features[:, -1], shard.target]), data)
            assert any("holds totals, and 4 more" in notice for notice in notices)


def test_a_total_may_be_named_in_a_column_of_numbers(load):
    assert load("year,y\n2020,5\n2021,7\n2022,9\nTotal,21\n").target.tolist() == [5, 7, 9]


def test_a_level_that_is_called_total_stays(load):
    rows = [["knee", 1], ["knee", 3], ["total hip", 4], ["knee", 2], ["total hip", 7]]
    assert len(load(as_csv([["operation", "y"], *rows])).target) == 5


@pytest.mark.parametrize(
    ("name", "values", "is_kept"),
    [
        ("Case", range(1, 13), False),
        ("lfd", range(12), False),
        ("rownames", range(5, 41, 3), False),
        ("day", range(1, 13), True),
        ("patient", range(41, 53), False),
        ("jahr", range(2001, 2013), True),
        ("rank", [2, 1, *range(3, 13)], True),
    ],
)
def test_a_row_counter_is_left_out_unless_it_is_asked_for(load, notices, name, values, is_kept):
    table = as_csv([[name, "x", "y"], *([value, value % 3, 1] for value in values)])
    assert feature_names(load(table).schema) == [name] * is_kept + ["x"]
    assert any("only counts the rows" in notice for notice in notices) != is_kept
    for flag in ("columns", "numbers"):
        assert feature_names(load(table, **{flag: (name, "x")}).schema) == [name, "x"]


def test_pandas_index_is_left_out_unless_it_is_asked_for(load, notices, tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 4], "y": [3.0, 5, 6]}, pd.Index([17, 3, 9], name="patient"))
    frame.to_parquet(path := tmp_path / "t")
    assert (feature_names(load(path).schema), load(path).target.tolist()) == (["x"], [3, 5, 6])
    assert any("left out 'patient'" in notice for notice in notices)
    assert load(path, columns=("patient",)).features.ravel().tolist() == [17, 3, 9]


def test_a_sheets_cells_keep_their_types_and_merged_ones_hold_for_their_rows(load, tmp_path):
    rows = [
        ["Trial"],
        [],
        ["arm", "kg", "dose", "y"],
        [1, 3.421, "0,5", 1],
        [None, "2,5", "1,5", 2],
        [2, 1.761, 2, 3],
    ]
    path = workbook(tmp_path, [[None, *row] for row in rows], ["B1:E1", "B4:B5"])
    assert load(path).features.tolist() == [[1, 3.421, 0.5], [1, 2.5, 1.5], [2, 1.761, 2]]


def test_formulas_without_values_are_named(load, tmp_path):
    path = workbook(tmp_path, [["x", "z", "y"], [1, 5, 2], [2, "=2*A3", 3], [3, 4, None]])
    with pytest.raises(InputError, match="row 3, column 'z' holds a formula with no stored value"):
        load(path)
    assert load(path, drop=("z",)).target.tolist() == [2, 3]


def test_delta_encoded_and_partitioned_parquet(load, tmp_path):
    frame = pd.DataFrame({"site": list("aabb"), "x": [1, 5, 3, 4], "y": [0.5, 1, 2, 3]})
    encodings = {"site": "DELTA_BYTE_ARRAY", "x": "DELTA_BINARY_PACKED"}
    frame.to_parquet(tmp_path / "delta", use_dictionary=False, column_encoding=encodings)
    frame.to_parquet(tmp_path / "folder", partition_cols=["site"])
    (tmp_path / "folder" / "_SUCCESS").touch()
    for name in ("delta", "folder"):
        shard = load(tmp_path / name)
        assert feature_names(shard.schema) == ["site=a", "site=b", "x"]
        assert (shard.features[:, 2].tolist(), shard.target.tolist()) == ([1, 5, 3, 4], [0.5, 1, 2, 3])


def test_rows_with_no_exposure_and_no_events_are_left_out(load, notices):
    table, options = "x,years,y\n0,0,0\n1,2,0\n0,4,3\n", {"exposure": "years", "target_kind": "count"}
    shard = load(table, **options)
    assert (shard.target.tolist(), shard.dropped_rows) == ([0, 3], 0)
    assert any("1 of 3 rows with no exposure and no events" in notice for notice in notices)
    with pytest.raises(InputError, match=r"line 5.*above 0.*--missing-in 'years=0'"):
        load(table + "1,0,2\n", **options)


def test_a_table_may_have_no_feature(load, save):
    shard = load("years,y\n2,1\n4,3\n", exposure="years")
    assert shard.features.shape == load("y\n1\n3\n").features.shape == (2, 0)
    record = json.loads(json.dumps(model_to_json(Model("poisson", shard.schema, 1.0, np.zeros(0)))))
    assert scores(model_from_json(record), save("years\n1\n")).tolist() == [1]


def test_shares_become_their_events_and_their_other_trials(load):
    shard = load("x,n,y\n1,3,0.333\n2,7,1\n3,6,0.667\n4,2,\n", weights="n", target_kind="label")
    assert (shard.schema.labels, shard.dropped_rows) == (("0", "1"), 1)
    found = np.column_stack([shard.features, shard.target, shard.weights]).tolist()
    assert found == [[1, 0, 2], [1, 1, 1], [2, 1, 7], [3, 0, 2], [3, 1, 4]]


@pytest.mark.parametrize("held", ["array", "npz"])
def test_an_array_keeps_in_step_with_a_target_of_shares_and_gaps(held, tmp_path):
    chance = np.random.default_rng(0)
    X, trials = chance.normal(size=(60, 3)), chance.integers(2, 9, 60)
    shares = chance.binomial(trials, 1 / (1 + np.exp(-X[:, 0]))) / trials
    exact = sm.GLM(shares[5:], sm.add_constant(X[5:]), sm.families.Binomial(), var_weights=trials[5:]).fit()
    shares[:5] = np.nan
    if held == "array":
        model = daeron.fit(X, shares, loss="logistic", weights=trials)
    else:
        np.savez(tmp_path / "t.npz", X=X, y=shares, n=trials)
        model = daeron.fit(tmp_path / "t.npz", loss="logistic", weights="n")
    assert [model.intercept, *model.coef] == pytest.approx(exact.params, abs=1e-5)


def test_the_flags_reach_the_nodes_and_the_table_shows_only_true_digits(tmp_path):
    chance = np.random.default_rng(0)
    a, age = chance.normal(size=300), chance.integers(80, 100, 300)
    frame = pd.DataFrame({"a": a, "b": a + chance.normal(size=300) / 100, "age": age})
    died = chance.random(300) < 1 / (1 + np.exp(-a))
    labels = {"y": {0: "Survived", 1: "Died"}, "age": {value: f"{value} years" for value in range(80, 100)}}
    frame.assign(y=died.astype(int)).to_stata(
        path := tmp_path / "t.dta", write_index=False, value_labels=labels
    )
    flags = ["--loss", "logistic", "--event", "Survived", "--numbers", "age", "--missing-in", "age=99"]
    done = command("run", path, *flags, "--nodes", 2, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    summary = daeron.load(tmp_path / "out").summary()
    assert "the odds are those of 'Survived' against 'Died'" in summary
    exact = sm.Logit(~died[age != 99], sm.add_constant(frame[age != 99])).fit(disp=False, tol=1e-10).params
    shown = {
        words[0]: words[1] for words in map(str.split, summary.splitlines()) if words and words[0] in frame
    }
    assert list(shown) == ["a", "b", "age"]
    for name, text in shown.items():
        assert abs(float(text) - exact[name]) <= 10.0 ** -len(text.partition(".")[2])
