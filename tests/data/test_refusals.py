"""Bad, ambiguous and oversized input gets one message that names the cause."""

import bz2
import gzip
import re
import sys
import zipfile

import pytest

from benchmarks import oversized
from daeron_node.data.text import source
from daeron_node.errors import InputError
from daeron_node.limits import MAX_LEVELS


def column_of(values):
    return "a,y\n" + "".join(f"{value},1\n" for value in values)


REFUSED = {
    "empty": ("", {}, "the file is empty"),
    "only padding": (b"\0\0", {}, "the file is empty"),
    "header only": ("a,y\n", {}, "no rows of data"),
    "one column": ("y\n1\n2\n", {"target_kind": "none", "drop": ("y",)}, "no column is left as a feature"),
    "unknown target": ("a,b\n1,2\n", {"target": "c"}, "--target names 'c'.*the columns are 'a', 'b'"),
    "target without header": ("1,2\n3,4\n", {"target": "c"}, "--names"),
    "text target": ("a,y\n1,cat\n2,dog\n", {}, "line 2, column 'y': 'cat' is text.*--loss logistic"),
    "third label": (
        "a,y\n1,a\n2,b\n3,c\n",
        {"target_kind": "label"},
        "line 4.*'c' is a third label.*--loss multinomial",
    ),
    "stray word": (
        column_of([*range(200), "oops", 1]),
        {},
        "line 202, column 'a': 'oops'.*--missing.*--text",
    ),
    "stray word first": (column_of(["oops", 1, 2]), {}, "line 2, column 'a': 'oops'"),
    "numbers after words": (column_of(["oops"] * 200 + [1, 2, 3]), {}, "line 2, column 'a': 'oops'"),
    "dates": (column_of(["2024-01-31", "2024-02-01"] * 30), {}, "'2024-01-31' is a date.*--drop 'a'"),
    "dotted dates": (column_of(["31.01.2024", "1 Feb 2024"]), {}, "is a date"),
    "ids": (column_of(f"u{i}" for i in range(50)), {}, "50 different values in 50 rows, like an ID.*--drop"),
    "ids like numbers": (column_of(f"1_{i}" for i in range(50)), {}, "like an ID"),
    "units": (column_of(["5 kg", "7 kg"]), {}, "'5 kg' is a number with a unit"),
    "two currencies": (column_of(["$5", "€5"]), {}, "line 3.*another currency"),
    "ambiguous amount": ("a;y\n$1,234;1\n", {}, "--decimal"),
    "typo": (column_of(["male", "Male"]), {}, "line 3.*'Male' is nearly 'male' on line 2.*--text"),
    "infinity": (column_of([*range(200), "-inf"]), {}, "line 202, column 'a'.*infinite"),
    "huge": (column_of([1, "1e200"]), {}, r"line 3.*past the limit of 1e\+100"),
    "doubtful comma": ("a\ty\n1,234\t5\n", {}, "line 2, column 'a': '1,234'.*--decimal"),
    "doubtful point": ("a;y\n1.234;5\n", {}, "'1.234'.*--decimal"),
    "mixed marks": ("a;y\n1,5;2,5\n1.5;3\n", {}, "line 3.*'1.5'.*--decimal"),
    "doubtful header": ("0,1,2\n4.5,5,6\n", {}, "line 1.*--header yes"),
    "short header": ("a,y\n1,5,2,5\n3,5,4,5\n", {}, "line 1 has 2 cells but line 2 has 4"),
    "long row": (column_of([*range(200), "1,2"]), {}, "line 202.*has 3 cells"),
    "short row": (column_of(range(200)) + "7\n", {}, "line 202.*cut short"),
    "open quote": ('y,a\n1,b\n2,"c\n3,d\n4,e\n', {"target": "y"}, "line 3 has a quote that never closes"),
    "empty column": ("a,b,y\n1,,2\n3,,4\n", {}, "column 'b' has no values.*--drop 'b'"),
    "no complete row": ("a,b,y\n1,,2\n,3,4\n", {}, "every row has a missing cell"),
    "colliding features": ("a,a=b,y\nb,1,2\n", {}, "two features are named 'a=b'"),
    "target twice": ("y,a,y\n1,2,3\n", {"target": "y"}, "two columns have the target's name"),
    "mixed encodings": ("a,y\né,1\n".encode() + b"\xe9,2\n", {}, "line 3.*'é' is nearly 'Ã©'"),
    "unknown encoding": ("a,y\n1,2\n", {"encoding": "klingon"}, "--encoding klingon is unknown"),
    "long separator": ("a,y\n1,2\n", {"sep": "ab"}, "--sep takes one character"),
    "wrong names": ("1,2\n3,4\n", {"names": ("a", "b", "c")}, "--names gives 3 names.* 2 columns"),
    "cut gzip": (
        gzip.compress(column_of(range(99)).encode())[:-20],
        {},
        "no readable text file.*ended before",
    ),
    "binary": (bytes(range(256)), {}, "not .*text.*--encoding"),
    "json": ('[{"a": 1, "y": 2}]', {}, "JSON"),
    "libsvm pair": ("1 1:2\n1 2:3 x\n", {}, "line 2: 'x' is not LIBSVM"),
    "libsvm value": ("1 1:2\n1 2:x\n", {}, "line 2: the value 'x'"),
    "libsvm repeat": ("1 1:2\n1 2:3 2:4\n", {}, "line 2 has index 2 twice"),
    "multi-label": ("1,3 1:2 2:1\n2 1:1\n", {}, "line 1.*several labels, '1,3'"),
    "multi-label later": ("2 1:1\n1,3 1:2 2:1\n", {}, "line 2.*several labels"),
    "note within": (column_of([*range(9)]) + "Source: us\n1,2\n", {}, "line 11.*has 1 cells"),
    "half a decimal as a row name": ("a,y\n1,5,2\n3,5,4\n", {}, "line 1 has 2 cells but line 2 has 3"),
    "doubtful text header": ("ann,no\nbob,no\ncy,yes\n", {"target_kind": "label"}, "line 1.*--header"),
    "sqlite": (b"SQLite format 3\0" + bytes(99), {}, "an SQLite database, which daeron doesn't read"),
    "bzip2": (bz2.compress(b"a,y\n1,2\n"), {}, "compressed with bzip2"),
    "damaged parquet": (b"PAR1\x15 and no more", {}, "no readable Parquet file"),
    "damaged arrow": (b"ARROW1\0\0 and no more", {}, "no readable Arrow file"),
    "damaged stata": (b"<stata_dta> and no more", {}, "no readable Stata file"),
    "negative count": ("a,y\n1,0\n2,-1\n", {"target_kind": "count"}, "line 3.*count can't be negative"),
    "zero under gamma": ("a,y\n1,2\n2,0\n", {"target_kind": "positive"}, "line 3.*above 0.*--loss"),
    "negative weight": ("w,a,y\n-1,1,2\n", {"weights": "w"}, "line 2, column 'w'.*weight can't be negative"),
    "zero weights": ("w,a,y\n0,1,2\n", {"weights": "w"}, "every weight is zero"),
    "no exposure": ("t,a,y\n0,1,2\n", {"exposure": "t"}, "line 2, column 't'.*exposure must be above 0"),
    "unknown offset": ("a,y\n1,2\n", {"offset": "o"}, "--offset names 'o', but there is no such column"),
    "weights as target": ("a,y\n1,2\n", {"weights": "y", "target": "y"}, "--weights"),
    "damaged npz": (b"PK\x03\x04 and no more", {}, "no readable .npz"),
}


@pytest.mark.parametrize("block_bytes", [64, 2**18])
@pytest.mark.parametrize("case", REFUSED)
def test_the_message_names_the_file_and_the_cause(load, case, block_bytes, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    content, options, message = REFUSED[case]
    with pytest.raises(InputError, match=r"table\.csv: .*" + message):
        load(content, **options)


@pytest.mark.parametrize("case", ["stray word", "dates", "ids", "units", "typo"])
def test_the_text_flag_settles_a_doubtful_column(load, case):
    content = REFUSED[case][0]
    values = {line.split(",")[0] for line in content.splitlines()[1:]}
    assert set(load(content, text=("a",)).schema.columns[0].levels) == values


def test_missing_file_folder_and_workbook(load, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot read it"):
        load(tmp_path)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "")
    with pytest.raises(InputError, match="no readable workbook"):
        load(tmp_path / "book.xlsx")


def test_the_most_levels_are_accepted(load):
    shard = load(column_of([f"v{i}" for i in range(MAX_LEVELS)] * 2))
    assert (shard.features.shape, shard.features.stored) == ((2 * MAX_LEVELS, MAX_LEVELS), 2 * MAX_LEVELS)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory cap")
def test_input_past_a_limit_is_refused_under_a_memory_cap(tmp_path):
    names = [name for name in oversized.CASES if name not in oversized.SLOW_TO_MAKE]
    for name, (message, _) in zip(names, oversized.refusals(names, tmp_path), strict=True):
        assert re.search(oversized.CASES[name][1], message), name
