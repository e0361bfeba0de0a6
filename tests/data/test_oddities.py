"""Text files whose rows are easily lost or misread."""

import pytest

from daeron_node.data.options import ReadOptions
from daeron_node.data.text import source
from daeron_node.errors import InputError
from daeron_node.protocol.schema import feature_names
from daeron_node.shards.load import load_shard


@pytest.fixture(params=[200, 2**18], autouse=True)
def block_bytes(request, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", request.param)


def noted(notes, rows=60):
    return "note,a,y\n" + "".join(f"{notes.get(row, 'ok')},{row}.5,{row}\n" for row in range(rows))


def test_two_stray_quotes_swallow_no_rows(load, notices):
    assert load(noted({5: '"', 30: '"', 50: '"x', 51: 'y"'}), drop=("note",)).target.tolist() == [*range(60)]
    assert any("quotes on lines 7 and 32" in notice for notice in notices)


def test_line_breaks_within_quotes_stay_in_their_cell(load, notices):
    shard = load(noted({5: '"one, two, three\nfour, five"', 30: '"a\n\nb"'}), drop=("note",))
    assert shard.target.tolist() == [*range(60)]
    assert not any("the quotes on" in notice for notice in notices)


def test_quotes_that_join_rows_of_text_get_a_notice(load, notices):
    load('note,y\nok,a\n",b\nok,a\n",b\n' + "ok,a\n" * 9, target_kind="label")
    assert any("lines 3 and 5" in notice and "look like rows" in notice for notice in notices)


def test_a_table_of_text_has_a_header_unless_its_first_row_comes_again(load):
    rows = "".join(f"{'rgb'[i % 3]},{'sl'[i % 2]},{'yn'[i % 5 > 1]}\n" for i in range(40))
    for content, first in ((rows, "x0=b"), ("hue,size,y\n" + rows, "hue=b")):
        shard = load(content, target_kind="label", target="y")
        assert (len(shard.target), feature_names(shard.schema)[0]) == (40, first)


def test_spaces_beside_tabs_separate_columns_unless_they_are_within_a_value(load):
    shard = load("".join(f'{i}.5   {i}\t"model {i % 2} xl"\n' for i in range(9)), target="x0")
    assert feature_names(shard.schema) == ["x1", "x2=model 0 xl", "x2=model 1 xl"]
    assert load("1 200\t5\n3 400\t6\n").features.tolist() == [[1200], [3400]]
    assert feature_names(load("new york\t5\nsan jose\t6\n").schema) == ["x0=new york", "x0=san jose"]


@pytest.mark.parametrize("first", ["", "land"], ids=["numbers first", "text first"])
def test_notes_and_totals_under_the_table_are_passed_over_with_a_notice(load, notices, first):
    rows = [f"{'ab'[i % 2] if first else i},{'..' if i == 3 else i},1\n" for i in range(90)]
    totals = "Total,4002,90\n" if first else ""
    shard = load("c,gdp,y\n" + "".join(rows) + totals + "Source: us,,\nLast updated in May,,\n")
    assert shard.target.tolist() == [1] * 89
    assert any("notes under the table" in notice and "Source: us" in notice for notice in notices)
    assert any("dropped 1 of 90 rows" in notice for notice in notices)


def test_an_incomplete_last_row_is_no_note(load, notices):
    load(noted({}) + "ok,,\n")
    assert any("dropped 1 of 61 rows" in notice for notice in notices)


def test_no_line_is_passed_over_without_a_notice(load, notices):
    load(noted({}) + "# checked\n" + noted({}) + noted({}))
    assert any("a comment on line 62" in notice for notice in notices)
    assert any("a repeated header on line 63, and 1 more" in notice for notice in notices)


def test_columns_that_cost_most_rows_are_named_with_the_flag(load, notices):
    rows = (f"{i},{i if i < 3 else ''},{i if i % 2 else ''},{i if i else ''},1\n" for i in range(20))
    load("a,rare,half,most,y\n" + "".join(rows))
    assert "--drop 'rare' would keep 10 rows" in notices[-1]


@pytest.mark.parametrize(
    ("header", "options", "names"),
    [
        ("# of rooms,a", {}, ["# of rooms", "a"]),
        ("# rooms,# baths", {}, ["# rooms", "# baths"]),
        ("# rooms,a", {"columns": ("# rooms",)}, ["# rooms"]),
        ("# of rooms,a", {"columns": ("of rooms",)}, ["of rooms"]),
        ("# size,a", {}, ["size", "a"]),
    ],
)
def test_a_number_sign_that_starts_the_header(load, header, options, names):
    assert feature_names(load(header + ",y\n1,2,3\n4,5,6\n", **options).schema) == names


@pytest.mark.parametrize(
    ("whole", "tail"),
    [
        (noted({}), b"ok,7.5,1"),
        (noted({}), b"ok,7"),
        (noted({}), "é".encode()[:1]),
        (noted({}), b'"a cell with\n'),
        (noted({}), b'"a cell with\nline\nbre'),
        ("".join(f"{row} 1:2\n" for row in range(60)), b"7 1:"),
    ],
    ids=["last cell", "cells", "character", "quote", "lines", "libsvm"],
)
def test_a_growing_file_is_read_up_to_its_last_whole_row(save, whole, tail):
    shard = load_shard(save(whole.encode() + tail), ReadOptions(), lambda message: None, growing=True)
    assert shard.target.tolist() == [*range(60)]


@pytest.mark.parametrize("header", ["g,2019,y", '"g", "2019", "y"', "0,1,2", "x0,x1,x2"])
def test_a_header_that_repeats_far_down_is_no_row_even_if_its_names_are_numbers(load, notices, header):
    part = header + "\n" + "".join(f"{'ab'[row % 2]},{row % 7}.5,{row}\n" for row in range(60))
    joined = (part.encode("utf-8-sig")) * 3  # as `cat` joins what Excel saved
    assert load(joined, header="yes").target.tolist() == [*range(60)] * 3
    assert any("a repeated header on line 62, and 1 more" in notice for notice in notices)


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_total_is_found_under_a_column_of_words_that_end_in_digits(load, quote):
    rows = [[f"ward{row % 2}", row % 3, 1] for row in range(90)]
    rows.insert(60, ["Total", 60, 60])
    lines = (",".join(f"{quote}{cell}{quote}" for cell in row) for row in rows)
    assert load("g,a,y\n" + "\n".join(lines), drop=("g",)).target.tolist() == [1] * 90


def test_a_word_far_down_a_numeric_target_is_named_as_a_stray(load):
    with pytest.raises(InputError, match="line 62, column 'y': 'high' is not a number"):
        load(noted({}) + "ok,1.5,high\n" + noted({}).partition("\n")[2])


def test_a_comment_under_the_header_is_not_taken_for_the_header(load):
    assert feature_names(load("a;y\n\n# in euros\n1;2\n3;4\n").schema) == ["a"]
