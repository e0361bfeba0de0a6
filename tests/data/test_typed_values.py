"""One value is one number or one level, whatever format, width or library holds it."""

import itertools
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from daeron.local.sites import check_sites
from daeron.results.predict import scores
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.names import level_key
from daeron_node.protocol.schema import Column, Schema, feature_count, feature_names
from daeron_node.protocol.settings import Settings
from daeron_node.records.model import Model, model_from_json, model_to_json
from daeron_node.shards.load import load_shard, shard_from_memory

LEVELS = {
    "dose": [0.1, 0.25, 2.0],
    "zip": ["00501", "02134", "10001"],
    "ward": [3, 9, 12],
    "flag": [False, True],
    "arm": ["a", "b é", "None"],
    "key": [2**53 + 1, 2**53 + 2, 2**53 + 3],
}
OPTIONS = ReadOptions(target="y", text=tuple(LEVELS), missing=("-99.9",), missing_in=("ward=99",))
FILES = ("csv", "parquet", "feather", "excel", "stata")
FRAMES = ("pandas", "pandas on arrow", "polars", "arrow", "lists")


def random_rows(chance, rows):
    """Python's values, with None where a cell is missing."""
    table = {
        name: [values[at] for at in chance.integers(len(values), size=rows)]
        for name, values in LEVELS.items()
    }
    table["kg"] = chance.choice([60, 75, 99, 110], rows).tolist()
    table |= {name: chance.normal(size=rows).round(3).tolist() for name in ("x", "y")}
    for column in table.values():
        for row in chance.integers(rows, size=chance.integers(3)):
            column[row] = None
    return table


def as_arrow(table, chance):
    """With random widths and encodings, and with codes for some of the nulls."""
    table = table | {
        "x": [-99.9 if it is None and chance.random() < 0.5 else it for it in table["x"]],
        "ward": [99 if it is None and chance.random() < 0.5 else it for it in table["ward"]],
    }
    floats, whole = ["float32", "float64"], ["int8", "uint16", "int64", "float32", "float64"]
    kinds = {"dose": floats, "x": floats, "ward": whole, "kg": whole, "key": ["int64", "uint64"]}
    columns = {
        name: pa.array(values, chance.choice(kinds[name]) if name in kinds else None)
        for name, values in table.items()
    }
    for name in ("zip", "arm", "key"):
        if chance.random() < 0.5:
            columns[name] = columns[name].dictionary_encode()
    return pa.table(columns)


def stored_as(way, table, chance, path):
    arrow = as_arrow(table, chance)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.bool_(): pd.BooleanDtype()}
    plain = pd.DataFrame(table, dtype=object)
    # These formats have no 64-bit integers, and a number's zeros are a matter of display.
    narrow = plain.assign(
        key=[None if it is None else str(it) for it in table["key"]], zip=plain["zip"].astype(float)
    )
    match way:
        case "csv":
            plain.to_csv(path, index=False)
        case "parquet":
            pq.write_table(arrow, path, row_group_size=25)
        case "feather":
            pl.from_arrow(arrow).write_ipc(path)
        case "excel":
            with open(path, "wb") as file:
                narrow.to_excel(file, index=False, engine="openpyxl")
        case "stata":
            narrow["arm"] = pd.Categorical(table["arm"], sorted(LEVELS["arm"]))
            kinds = {"dose": "f4", "x": "f4", "flag": "f4", "ward": "Int8", "kg": "Int16", "y": "f8"}
            narrow.astype(kinds).fillna({"key": ""}).to_stata(path, write_index=False, version=118)
        case "pandas":
            return arrow.to_pandas(types_mapper=nullable.get)
        case "pandas on arrow":
            return arrow.to_pandas(types_mapper=pd.ArrowDtype)
        case "polars":
            return pl.from_arrow(arrow)
        case "arrow":
            return pa.Table.from_batches(arrow.to_batches(max_chunksize=25))
        case "lists":
            return table
    return path


def read(data, options=OPTIONS, notify=lambda message: None):
    if hasattr(data, "read_bytes"):
        return load_shard(data, options, notify)
    return shard_from_memory(data, None, options, notify)


def least_squares(X, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]), y, rcond=1e-9)[0]


@pytest.mark.parametrize("seed", range(8))
def test_every_format_and_every_mix_of_them_gives_one_model(seed, tmp_path):
    chance, ways = np.random.default_rng(seed), FILES + FRAMES
    table = random_rows(chance, 80)
    complete = pd.DataFrame(table, dtype=object).dropna()
    one_hot = [complete[name] == level for name, levels in LEVELS.items() for level in sorted(levels)]
    X, y = (
        np.column_stack([*one_hot, complete["kg"], complete["x"]]).astype(float),
        complete["y"].astype(float),
    )
    expected = least_squares(X, y)

    sources = {way: stored_as(way, table, chance, tmp_path / way) for way in ways}
    shards = {way: read(source) for way, source in sources.items()}
    for way, shard in shards.items():
        assert shard.dropped_rows == 80 - len(y), way
        assert least_squares(shard.features, shard.target) == pytest.approx(expected, abs=1e-6), way
        for column in shard.schema.columns[: len(LEVELS)]:
            assert len(set(map(level_key, column.levels))) == len(LEVELS[column.name]), way

    # Each site holds a few of the rows, and so only some of the levels.
    order = chance.permutation(ways)
    parts = [{name: values[at :: len(ways)] for name, values in table.items()} for at in range(len(ways))]
    sites = [
        read(stored_as(way, part, chance, tmp_path / f"{way} part"))
        for way, part in zip(order, parts, strict=True)
    ]
    job = sites[0].schema
    for site in sites:
        job = merge(job, site.schema)
    pooled = [site.features @ np.eye(feature_count(job))[positions(site.schema, job)] for site in sites]
    found = least_squares(np.vstack(pooled), np.concatenate([site.target for site in sites]))
    assert found == pytest.approx(expected, abs=1e-6)

    model = Model("squared", job, found[0], found[1:])
    for way in order[:3]:
        predicted = scores(model, sources[way], OPTIONS)[complete.index]
        assert predicted == pytest.approx(expected[0] + X @ expected[1:], abs=1e-5), way


def stata(path, labels=None, **columns):
    pd.DataFrame(columns).to_stata(path, write_index=False, value_labels=labels)
    return path


def test_labels_do_not_replace_numbers(tmp_path):
    kids, y = [0, 1, 2, 6, 6], [1.0, 2, 3, 4, 5]
    for labels in ({0: "None"}, {6: "six or more"}):
        shard = read(stata(tmp_path / "t", {"kids": labels}, kids=kids, y=y), ReadOptions())
        assert shard.features.ravel().tolist() == kids
    path = stata(tmp_path / "t", {"kids": {0: "None", 1: "one", 2: "many", 6: "many"}}, kids=kids, y=y)
    assert read(path, ReadOptions()).schema.columns[0].levels == ("None", "one", "many (2)", "many (6)")
    assert read(path, ReadOptions(numbers=("kids",))).features.ravel().tolist() == kids
    assert read(path, ReadOptions(target="kids")).target.tolist() == kids
    for missing in ("0", "none"):
        assert read(path, ReadOptions(missing_in=(f"KIDS={missing}",))).target.tolist() == y[1:]


def test_a_stata_year_is_a_number(tmp_path):
    frame = pd.DataFrame({"year": pd.to_datetime(["2001", None, "1999"]), "y": [1.0, 2, 3]})
    frame.to_stata(tmp_path / "t", write_index=False, convert_dates={"year": "ty"})
    assert read(tmp_path / "t", ReadOptions()).features.ravel().tolist() == [2001, 1999]


GRADES, OUTCOMES = ("low", "mid", "high"), ("Survived", "Died")


def ordered_frame(grades, outcomes):
    return pd.DataFrame(
        {"grade": pd.Categorical(grades, GRADES, True), "y": pd.Categorical(outcomes, OUTCOMES, True)}
    )


def test_a_files_own_order_decides_the_reference_and_the_event(tmp_path):
    frame = ordered_frame(["high", "mid", "low"], ["Died", "Survived", "Died"])
    enums = pl.DataFrame(frame.to_dict("list"), {"grade": pl.Enum(GRADES), "y": pl.Enum(OUTCOMES)})
    frame.to_stata(tmp_path / "stata", write_index=False)
    frame.to_parquet(tmp_path / "parquet", row_group_size=2)
    frame.to_feather(tmp_path / "feather")
    enums.write_parquet(tmp_path / "enums")
    options = ReadOptions(target_kind="label")
    for data in (frame, enums, pa.table(frame), *tmp_path.iterdir()):
        shard = read(data, options)
        assert (shard.schema.columns[0].levels, shard.schema.labels) == (GRADES, OUTCOMES), data
        assert (shard.features.tolist(), shard.target.tolist()) == (np.eye(3)[::-1].tolist(), [1, 0, 1])
    model = model_from_json(
        json.loads(json.dumps(model_to_json(Model("logistic", shard.schema, 0.0, np.arange(3.0)))))
    )
    assert (model.schema.labels, scores(model, frame).tolist()) == (OUTCOMES, [2, 1, 0])
    assert read(frame, options._replace(event="survived")).target.tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="--event names 'dead', but 'y' has 'Survived', 'Died'"):
        read(frame, options._replace(event="dead"))


def test_the_order_holds_whichever_site_joins_first():
    options = ReadOptions(target_kind="label")
    plain = {"grade": ["high", "mid", "other"], "y": ["Died", "Survived", "Survived"]}
    sites = [read(data, options) for data in (plain, ordered_frame(["low"], ["Died"]))]
    for shards in itertools.permutations(sites):
        job = merge(shards[0].schema, shards[1].schema)
        assert (job.columns[0].levels, job.labels) == ((*GRADES, "other"), OUTCOMES)
    aligned, _ = check_sites(sites, [], Settings(loss="logistic"))
    assert [aligned.schema.labels[int(code)] for code in aligned.target] == plain["y"]
    assert [feature_names(aligned.schema)[at][6:] for at in aligned.features.argmax(axis=1)] == plain["grade"]


def test_orders_that_contradict_each_other_give_way_to_sorting():
    one, other = (
        Schema("y", (it,), orders=(it,)) for it in (Column("g", tuple("cab")), Column("g", tuple("bac")))
    )
    assert merge(one, other).columns == merge(other, one).columns == (Column("g", tuple("abc")),)


def test_zeros_tell_two_codes_apart_where_one_site_has_both(load):
    both = load("code,y\n07,1\n7,2\n", text=("code",)).schema
    one = load("code,y\n7,1\n", text=("code",)).schema
    assert merge(one, both).columns[0].levels == merge(both, one).columns[0].levels == ("07", "7")
    assert positions(one, merge(one, both)).tolist() == [1]


def test_text_in_a_typed_column_is_not_taken_for_missing_or_for_a_number(notices):
    table = {
        "land": ["NA", "SE", None],
        "zip": ["0150", "7000", "0150"],
        "x": ["1.5", "2", "3"],
        "y": [1, 2, 3],
    }
    shard = read(table, ReadOptions(), notices.append)
    assert feature_names(shard.schema) == ["land=NA", "land=SE", "zip=0150", "zip=7000", "x"]
    assert any("'NA' as text, which is kept as a level" in notice for notice in notices)
    assert read(table, ReadOptions(missing=("NA",))).target.tolist() == [2]


def test_missing_in_serves_one_column(load):
    table = "age,kg,y\n99,70,1\n40,99,2\n99.0,80,3\n"
    assert load(table, missing_in=("age=99",)).features.tolist() == [[40, 99]]
    assert load("1 1:99 2:1\n2 1:5 2:99\n", missing_in=("x1=99",)).features.tolist() == [[5, 99]]
    with pytest.raises(InputError, match="--missing-in 'aeg=99' is not COLUMN=TEXT"):
        load(table, missing_in=("aeg=99",))
