import numpy as np
import pytest

from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Column, Schema, feature_names
from daeron_node.shards.load import shard_from_memory


def shard_of(X, y=None, **options):
    return shard_from_memory(X, y, ReadOptions(**options), lambda message: None)


def test_a_clean_array_is_not_copied():
    X = np.arange(6.0).reshape(3, 2)
    shard = shard_of(X, [1, 2, 3])
    assert shard.features is X
    assert (shard.schema, shard.target.tolist()) == (Schema("y", (Column("x0"), Column("x1"))), [1, 2, 3])
    assert shard_of(X, target_kind="none").features is X


def test_incomplete_rows_are_dropped_and_the_input_is_untouched():
    X = np.array([[1, 2], [np.nan, 3], [4, 5], [-9, 7]])
    assert shard_of(X, [1, 2, None, 4], missing=("-9",)).features.tolist() == [[1, 2]]
    assert X[3, 0] == -9
    assert shard_of(np.eye(2), [np.nan, 1]).features.tolist() == [[0, 1]]
    assert shard_of(np.ma.masked_equal([[1, 2], [3, 4]], 2), [5, 6]).target.tolist() == [6]


@pytest.mark.parametrize(
    ("y", "labels"),
    [
        ([1.0, -1.0, 1.0], ("-1", "1")),
        (["b", "a", "b"], ("a", "b")),
        ([True, False, True], ("False", "True")),
    ],
)
def test_labels(y, labels):
    for given in (y, np.array(y)):
        shard = shard_of(np.eye(3), given, target_kind="label")
        assert (shard.schema.labels, shard.target.tolist()) == (labels, [1, 0, 1])


def test_a_frame_gives_the_shard_of_its_csv_file(load):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {
            "n": pandas.array([1, None, 3, 4, 5], dtype="Int64"),
            "town": ["a", "b", None, "b", "a"],
            "sold": [True, False, True, False, True],
            "kind": pandas.Categorical(["u", "v", "u", "v", "u"]),
            "price": [0.1, 0.2, 0.3, 0.4, 0.5],
        }
    )
    saved = load(frame.to_csv(), target="price")
    for shard in (
        shard_of(frame, target="price"),
        shard_of(frame.drop(columns="price"), frame["price"]),
        shard_of(frame.to_dict("list"), target="price"),
    ):
        assert shard.schema == saved.schema
        assert shard.features.tolist() == saved.features.tolist()
        assert shard.target.tolist() == [0.1, 0.4, 0.5]


def test_numeric_codes_as_text():
    shard = shard_of({"zip": np.array([7.0, 8.0, np.nan]), "y": [1, 2, 3]}, text=("zip",))
    assert feature_names(shard.schema) == ["zip=7", "zip=8"]


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (np.eye(3), [1, 2], "'y' has 2 values, but X has 3"),
        (np.ones(3), [1, 2, 3], "rows and columns"),
        ([[1, 2], [3]], [1, 2], "not a rectangular array"),
        (np.zeros((0, 2)), [], "no rows"),
        (np.zeros((2, 0)), None, "no columns"),
        (np.array([[1, np.inf]]), [1], "row 0, column 'x1'.*infinite"),
        (np.eye(2), ["a", "b"], "needs a numeric target"),
        (np.eye(2), np.eye(2), "one value a row"),
        (np.eye(2) * 1j, [1, 2], "complex"),
        ({"t": np.array(["2024-01-01"], dtype="datetime64[D]")}, [1], "dates or times"),
    ],
)
def test_refusals(X, y, message):
    with pytest.raises(InputError, match=message):
        shard_of(X, y)
