"""One table, saved in many ways, gives one shard."""

import gzip
import os
import threading

import numpy as np
import pytest

from daeron_node.data.text import source
from daeron_node.errors import InputError
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.schema import Column, Schema, feature_names

CLEAN = "size,town,price\n1.5,Malmö,1200.5\n-2.25,Oslo,980\n3,Malmö,15.75\n0.5,Oslo,7\n"
SCHEMA = Schema("price", (Column("size"), Column("town", ("Malmö", "Oslo"))))
FEATURES = [[1.5, 1, 0], [-2.25, 0, 1], [3, 1, 0], [0.5, 0, 1]]
TARGET = [1200.5, 980, 15.75, 7]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)


def each_cell(change):
    return "".join(",".join(map(change, line.split(","))) + "\n" for line in CLEAN.splitlines())


SAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces between a title and a note": "Prices, as of May\n" + CLEAN.replace(",", " ") + "* a guess\n",
    "decimal commas": EUROPEAN,
    "quoted decimal commas": each_cell(lambda cell: '"' + cell.replace(".", ",") + '"'),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "padded with NULs": each_cell(lambda cell: cell + "\0" * 3 * (cell in ("7", "980", "15.75"))) + "\0" * 9,
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accent": CLEAN.replace("ö", "o\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "title": "Prices, as of May\n\n" + CLEAN,
    "long title": "Prices\nof flats\nin May\nby town\nfinal\nversion\n" + EUROPEAN,
    "padded title": "Prices,,\n,,\n" + CLEAN,
    "comments": "# Exported 2024\n# by A, B, C\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "group names": "Flat,,Money\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("980\n", "980\n\n  \n,,\n") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing separator in header only": HEADER + ",\n" + BODY,
    "padding": each_cell(lambda cell: f"  {cell} "),
    "quotes after padding": each_cell(lambda cell: f' "{cell}"'),
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "repeated header": CLEAN.replace("980\n", f"980\n{HEADER}\n"),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
    "missing cells": CLEAN + "NA,Oslo,1\n1,,2\n1,Bergen,#N/A\n-,Oslo,3\n?,Oslo,null\n",
    "row names": HEADER + "\n" + "".join(f"{'abcd'[i]},{row}\n" for i, row in enumerate(BODY.split())),
    "write.table": '"size" "town" "price"\n'
    + "".join(f'"{3 * i}" {row.replace(",", " ")}\n' for i, row in enumerate(BODY.split())),
    "numbered rows under a title": "Flats\n"
    + HEADER
    + "\n"
    + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split(), 1)),
    "tabs in some rows": CLEAN.replace(",", "\t", 6).replace(",", " "),
    "doubled tabs": CLEAN.replace(",", "\t").replace("\t980", "\t\t980"),
    "padded notes": CLEAN + ",,\n,,\nSource: the office,,\nAll in euros,,\n",
    "bare notes": CLEAN + "All in euros\n* a guess\n",
    "notes with separators": CLEAN + "\nSource: A, B, C and D, 2024\nrounded, not checked\n",
}


@pytest.mark.parametrize("block_bytes", [16, 2**18])
@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_shard(load, way, block_bytes, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    shard = load(SAVED[way], target=" PRICE")
    assert shard.schema == SCHEMA
    assert shard.features.tolist() == FEATURES
    assert shard.target.tolist() == TARGET
    assert shard.features.flags.c_contiguous


def test_a_site_with_other_order_and_letter_case_lines_up(load):
    rows = [line.split(";") for line in EUROPEAN.replace("size;town;price", "SIZE;Town;Price").splitlines()]
    other = load("\r\n".join(";".join(reversed(row)) for row in rows).encode("cp1252"), target="price")
    assert merge(SCHEMA, other.schema) is SCHEMA
    widened = np.zeros((4, 3))
    widened[:, positions(other.schema, SCHEMA)] = other.features
    assert widened.tolist() == FEATURES


def test_notices_name_the_default_target_and_count_dropped_rows(load, notices):
    load(SAVED["missing cells"])
    assert any("the target is the last column, 'price'" in notice for notice in notices)
    assert any("dropped 5 of 9 rows" in notice and "3 in 'size'" in notice for notice in notices)


def test_no_header(load, notices):
    shard = load(BODY)
    assert (feature_names(shard.schema), shard.schema.target) == (["x0", "x1=Malmö", "x1=Oslo"], "y")
    assert shard.features.tolist() == FEATURES
    assert "no header" in notices[0]
    assert load(BODY, names=("size", "town", "price")).schema == SCHEMA
    assert load("1,,3\n4,5,6\n7,8,9\n").target.tolist() == [6, 9]


def test_numbers_as_column_names(load):
    assert feature_names(load("y,2019,2020\n1,2,3\n4,5,6\n", target="y").schema) == ["2019", "2020"]
    assert load("0,1,2\n1.5,2,3\n4,5,6\n", header="yes").target.tolist() == [3, 6]
    assert load("0,1,2\n1.5,2,3\n4,5,6\n", header="no").target.tolist() == [2, 3, 6]


def test_flags_choose_columns(load):
    table = "id,a,zip,when,y\nu1,1,0150,2024-01-01,5\nu2,2,7000,,6\n"
    assert feature_names(load(table, columns=("ZIP", "a")).schema) == ["zip", "a"]
    shard = load(table, drop=("id", "when"), text=("zip",))
    assert feature_names(shard.schema) == ["a", "zip=0150", "zip=7000"]
    assert shard.target.tolist() == [5, 6]


def test_no_target(load):
    shard = load("a,b\n1,2\n3,4\n", target_kind="none")
    assert (shard.schema.target, shard.features.tolist()) == ("", [[1, 2], [3, 4]])
    assert shard.target.tolist() == [0, 0]


def test_spellings_of_missing(load):
    table = "a,land,y\n1,NA,1\n-999.0,SE,2\n3,None,3\nask,SE,4\n"
    shard = load(table, missing=("-999", "ask"), not_missing=("NA",))
    assert feature_names(shard.schema) == ["a", "land=NA", "land=None"]
    assert shard.target.tolist() == [1, 3]


def test_labels_are_canonical_and_sorted(load):
    shard = load("a,y\n1,+10\n2,9.0\n3,10\n4,1e1\n", target_kind="label")
    assert (shard.schema.labels, shard.target.tolist()) == (("9", "10"), [1, 0, 1, 1])
    assert load("a,y\n1,yes\n2,yes\n", target_kind="label").schema.labels == ("yes",)


def test_repeated_names_and_names_that_differ_only_in_case(load):
    assert feature_names(load("a,a,T,t,y\n1,1,2,3,4\n").schema) == ["a", "a.1", "T", "t"]


def test_a_row_of_totals_is_left_out_only_if_it_sums(load):
    table = "shop,a,y\nn,1,2\ns,3,4\n"
    assert load(table + "Total,4,6\n").target.tolist() == [2, 4]
    assert load(table + "Total,9,9\n").target.tolist() == [2, 4, 9]


def test_the_decimal_mark_may_show_late(load, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 32)
    assert load("a;y\n" + "1;2\n" * 50 + "1;2,5\n" + "1;2\n" * 50 + "1;1.500\n").target.sum() == 1702.5


def test_decimal_flag_settles_a_doubt(load):
    assert load("a;y\n1;1,234\n", decimal=",").target.tolist() == [1.234]
    assert load("a;y\n1;1,234\n", decimal=".").target.tolist() == [1234]


def test_encoding_and_skip_flags(load):
    shard = load("x,y,z\nдни,жильцы\n1,2\n".encode("cp1251"), encoding="cp1251", skip=1)
    assert shard.schema == Schema("жильцы", (Column("дни"),))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(load, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(SAVED["gzip"],), daemon=True).start()
    assert load(pipe).target.tolist() == TARGET


def test_npz(load, tmp_path):
    path = tmp_path / "table.npz"
    np.savez(path, X=np.eye(2), y=np.array([5, 6]), feature_names=np.array(["a", "b"]))
    shard = load(path)
    assert (shard.schema, shard.target.tolist()) == (Schema("y", (Column("a"), Column("b"))), [5, 6])
    np.savez_compressed(path, size=[row[0] for row in FEATURES], town=["Malmö", "Oslo"] * 2, price=TARGET)
    shard = load(path, target="price")
    assert (shard.schema, shard.features.tolist()) == (SCHEMA, FEATURES)
    np.save(tmp_path / "table.npy", np.array([[1, 2], [3, 4]]))
    assert load(tmp_path / "table.npy").target.tolist() == [2, 4]
    np.savez(path, X=np.eye(2), y=np.array([{}, {}]))
    with pytest.raises(InputError, match="'y' holds pickled objects"):
        load(path)


@pytest.mark.parametrize(
    ("name", "target", "rows", "least_squares"),
    [
        ("stackloss.csv", "STACKLOSS", 21, 8.51571246),
        ("engel.csv", "foodexp", 235, 12909.8067),
        ("winequality-red.csv", "quality", 1599, 0.416767167),
        ("penguins.csv", "body_mass_g", 333, 79630.685),
        ("housing.csv", "median_house_value", 20433, 4.7107779e9),
    ],
)
def test_public_data_has_its_known_optimum(load, public_data, name, target, rows, least_squares):
    shard = load(public_data / name, target=target)
    design = np.column_stack([np.ones(rows), shard.features])
    residuals = design @ np.linalg.lstsq(design, shard.target, rcond=None)[0] - shard.target
    assert np.mean(residuals**2) == pytest.approx(least_squares, rel=1e-7)


def test_heart_scale_matches_scikit_learn(load, public_data):
    X, y = pytest.importorskip("sklearn.datasets").load_svmlight_file(str(public_data / "heart_scale"))
    shard = load(public_data / "heart_scale", target_kind="label")
    assert np.array_equal(shard.features, X.toarray())
    assert np.array_equal(2 * shard.target - 1, y)


@pytest.mark.parametrize(
    "cells",
    [("$1,200.50", "($3.25)", "-$4", "$ -"), ("1.200,50 €", "3,25-", "(4 €)", "NA")],
    ids=["us", "de"],
)
def test_amounts_as_accounts_write_them(load, notices, cells):
    shard = load("a;y\n" + "".join(f"{cell};1\n" for cell in cells), missing=("$ -",))
    assert shard.features.ravel().tolist() == [1200.5, -3.25, -4]
    assert any("are read as -3.25" in notice for notice in notices)


def test_a_footnote_mark_can_be_named_missing_without_losing_the_negative_number(load):
    assert load("a,y\n-2,1\n(2),1\n3,1\n", missing=("(2)",)).features.ravel().tolist() == [-2, 3]
