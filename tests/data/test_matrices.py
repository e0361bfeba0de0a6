"""A matrix that is stored by rows is read as a whole, and must give what its columns would."""

import numpy as np
import pandas as pd
import pytest

from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.shards.load import load_shard, shard_from_memory

VIEWS = {
    "by rows": lambda X: X,
    "by columns": np.asfortranarray,
    "some columns": lambda X: X[:, 1:3],
    "every other row": lambda X: X[::2],
    "reversed": lambda X: X[::-1, ::-1],
    "a frame": lambda X: pd.DataFrame(X, copy=False),
}


def features_of(X):
    return shard_from_memory(X, np.arange(len(X)) % 7.0, ReadOptions(), lambda _: None).features


@pytest.mark.parametrize("gap", [0.0, np.nan])
@pytest.mark.parametrize("view", VIEWS)
def test_the_features_are_the_complete_rows(view, gap):
    X = np.random.default_rng(0).normal(size=(12, 4))
    X[4, 2] = gap
    given = VIEWS[view](X)
    expected = np.array(given)[~np.isnan(np.array(given)).any(axis=1)]
    assert np.array_equal(features_of(given), expected)


def test_a_later_change_of_a_frame_does_not_reach_the_features():
    frame = pd.DataFrame(np.ones((12, 4)), copy=False)
    features = features_of(frame)
    frame.iloc[0, 0] = 5.0
    assert (features == 1).all()


@pytest.mark.parametrize("value", [np.inf, -1e300])
def test_a_value_past_the_limit_is_named(value):
    X = np.ones((12, 4))
    X[4, 2] = value
    with pytest.raises(InputError, match="x2"):
        features_of(X)


def test_a_files_matrix_is_not_copied(tmp_path):
    X = np.random.default_rng(0).normal(size=(12, 4))
    np.savez(tmp_path / "rows.npz", X=X, y=np.arange(12.0))
    features = load_shard(str(tmp_path / "rows.npz"), ReadOptions(), lambda _: None).features
    assert np.array_equal(features, X) and not features.flags.owndata
