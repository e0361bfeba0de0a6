"""Parquet, Arrow, Excel and Stata files, and frames of each library, give the shard of their CSV file."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.model.design import as_design
from daeron_node.protocol.schema import feature_names
from daeron_node.shards import design
from daeron_node.shards.load import shard_from_memory

FRAME = pd.DataFrame(
    {
        "size": [1.5, np.nan, 1 / 3, -2.0, 7.0],
        "rooms": [1, 2, 3, 4, 5],
        "town": ["Malmö", "Oslo", "Oslo", None, "Malmö"],
        "seen": pd.date_range("2024-01-01", periods=5),
        "price": [10.0, 20.0, 30.5, 40.0, 50.0],
    }
)


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=2)


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=2),
    "parquet with an index": lambda frame, path: frame.set_axis([9, 3, 5, 1, 2]).to_parquet(path),
    "polars parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "polars arrow": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "arrow stream": write_stream,
    "excel": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, engine="openpyxl"),
    "stata": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old stata": lambda frame, path: frame.to_stata(path, write_index=False),
}
IN_MEMORY = {
    "pandas": lambda frame: frame,
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
}


def check(shard):
    assert feature_names(shard.schema) == ["size", "rooms", "town=Malmö", "town=Oslo"]
    assert shard.features == pytest.approx(
        np.array([[1.5, 1, 1, 0], [1 / 3, 3, 0, 1], [7, 5, 1, 0]]), rel=1e-15
    )
    assert (shard.schema.target, shard.target.tolist()) == ("price", [10, 30.5, 50])


def shard_of(X, **options):
    return shard_from_memory(X, None, ReadOptions(**options), lambda message: None)


@pytest.mark.parametrize("way", WRITERS)
def test_files(load, tmp_path, way):
    WRITERS[way](FRAME, path := tmp_path / "table.xlsx")  # the name says nothing
    check(load(path, drop=("seen",)))
    with pytest.raises(InputError, match=r"date.*--drop 'seen'"):
        load(path)


@pytest.mark.parametrize("way", IN_MEMORY)
def test_frames(way):
    check(shard_of(IN_MEMORY[way](FRAME), drop=("seen",)))


def test_categoricals_of_digits_stay_levels(load, tmp_path):
    frame = pd.DataFrame({"zip": pd.Categorical(["7", "10", "7"], ["7", "10"]), "y": [1.0, 2.0, 3.0]})
    shards = [shard_of(make(frame)) for make in IN_MEMORY.values()]
    for way in ("parquet", "polars parquet", "feather", "stata"):
        WRITERS[way](frame, tmp_path / way)
        shards.append(load(tmp_path / way))
    for shard in shards:
        assert feature_names(shard.schema) == ["zip=7", "zip=10"]
        assert shard.features.tolist() == [[1, 0], [0, 1], [1, 0]]


def test_a_lazy_frame_computes_only_the_columns_in_use():
    frame = pl.from_pandas(FRAME).lazy().with_columns(bad=pl.col("town").cast(pl.Int64))
    check(shard_of(frame, drop=("seen", "bad")))
    with pytest.raises(InputError, match="lazy frame can't be computed"):
        shard_of(frame, drop=("seen",))


def test_parquet_in_several_row_groups(load, tmp_path):
    rows = np.arange(3000)
    pd.DataFrame({"g": np.array(list("cba"))[rows // 1000], "y": rows}).to_parquet(
        tmp_path / "t", row_group_size=700
    )
    shard = load(tmp_path / "t")
    assert np.array_equal(shard.features, np.eye(3)[2 - rows // 1000]) and np.array_equal(shard.target, rows)


@pytest.mark.parametrize("seed", range(40))
def test_parquet_columns_find_their_places_among_levels_and_gaps(load, tmp_path, monkeypatch, seed):
    chance, rows = np.random.default_rng(seed), 200
    monkeypatch.setattr(design, "_SMALL_ONE_HOT", 0)
    monkeypatch.setattr(design, "_LARGE_ONE_HOT", chance.choice([0, 600, 10**6]))
    frame = pd.DataFrame(chance.normal(size=(rows, chance.integers(3, 16)))).add_prefix("c")
    for name in chance.choice(frame.columns[:-1], chance.integers(3), replace=False):
        frame[name] = chance.choice(list("kgbxeatmz")[: chance.choice([1, 2, 4, 9])], rows)
    frame = frame.mask(chance.random(frame.shape) < chance.choice([0, 0.01]))
    frame.to_parquet(tmp_path / "t", row_group_size=70)
    shard, expected = load(tmp_path / "t"), pd.get_dummies(frame.dropna(), prefix_sep="=", dtype=float)
    assert np.array_equal(as_design(shard.features).dense(), expected[feature_names(shard.schema)])
    assert len(feature_names(shard.schema)) == expected.shape[1] - 1
    assert np.array_equal(shard.target, frame.dropna().iloc[:, -1])


def test_a_workbooks_sheet_is_chosen_by_name(load, notices, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"a": [1], "y": [2]}).to_excel(book, sheet_name="2023", index=False)
        FRAME.to_excel(book, sheet_name="Flats", index=False)
    assert load(path).target.tolist() == [2]
    assert "not 'Flats'; --sheet" in notices[0]
    check(load(path, sheet="flats", drop=("seen",)))
    with pytest.raises(InputError, match="the sheets are '2023', 'Flats'"):
        load(path, sheet="houses")


def test_a_structured_array(load, tmp_path):
    np.save(
        tmp_path / "rows.npy",
        np.array([(1.5, "a", 2), (3, "b", 4)], dtype=[("x", "f4"), ("g", "U1"), ("y", int)]),
    )
    shard = load(tmp_path / "rows.npy")
    assert (feature_names(shard.schema), shard.target.tolist()) == (["x", "g=a", "g=b"], [2, 4])


@pytest.mark.parametrize(
    ("way", "module", "extra"),
    [
        ("parquet", "pyarrow.parquet", "parquet"),
        ("excel", "python_calamine", "excel"),
        ("stata", "pandas.io.stata", "stata"),
    ],
)
def test_a_missing_extra_is_named(load, tmp_path, monkeypatch, way, module, extra):
    WRITERS[way](FRAME, path := tmp_path / "table.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
        load(path)
