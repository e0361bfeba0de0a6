"""Sparse rows and text columns are never written out, and mean what their dense twins do."""

import json

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import daeron
from daeron.local.handover import load_parked_shard, park_shard
from daeron.local.sites import check_sites
from daeron.results.predict import scores
from daeron_node.data.options import ReadOptions
from daeron_node.data.text.libsvm import _parse_regular, _parse_singly
from daeron_node.errors import InputError
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.sparse_design import SparseDesign
from daeron_node.protocol.codec import pack
from daeron_node.protocol.merging import positions
from daeron_node.protocol.schema import column_numbers, feature_names
from daeron_node.protocol.settings import Settings
from daeron_node.records.model import Model, model_from_json, model_to_json
from daeron_node.shards.load import shard_from_memory
from daeron_node.shards.shard import split_shard


def shard_of(X, y=None, weights=None, **options):
    return shard_from_memory(X, y, ReadOptions(**options), lambda message: None, weights=weights)


def hashed(rows=600, width=2**24, seed=0):
    random = np.random.default_rng(seed)
    words = np.append(0, np.random.default_rng(1).integers(width, size=999))
    places = np.arange(rows).repeat(8), words[random.integers(1000, size=8 * rows)]
    X = sparse.csr_matrix((random.normal(size=8 * rows), places), shape=(rows, width))
    return X, random.normal(size=rows)


def sparse_case():
    X, y = hashed()
    return shard_of(X, y, np.arange(1, 601)), X[:, np.unique(X.indices)].toarray()


def coded_case():
    random = np.random.default_rng(0)
    a, b, town = *random.normal(size=(2, 3000)), random.permutation(3000) % 400
    frame = {"a": a, "town": [f"t{code:03}" for code in town], "b": b, "y": a}
    return shard_of(frame), np.column_stack((a, np.eye(400)[town], b))


@pytest.mark.parametrize(("case", "kind"), [(sparse_case, SparseDesign), (coded_case, CodedDesign)])
def test_a_design_has_the_products_of_its_dense_twin(case, kind, tmp_path):
    shard, dense = case()
    park_shard(shard, path := str(tmp_path / "parked"))
    parked, random = load_parked_shard(path)[0], np.random.default_rng(0)
    assert parked.schema == shard.schema
    np.testing.assert_equal(parked[3:], shard[3:])
    assert type(parked.features) is kind and parked.features.stored < dense.size / 50
    for rows in (slice(None), slice(3, None, 7), np.array([5, 2, 2])):
        design, twin = parked.features.take(rows), dense[rows]
        assert np.array_equal(design.dense(), twin)
        assert np.array_equal(design.dense(np.array([7, 0, 7])), twin[:, [7, 0, 7]])
        weights = random.random(len(twin))
        assert design.square_sums(weights) == pytest.approx(weights @ twin**2)
        for models in ((), (3,)):
            x, u = random.normal(size=(twin.shape[1], *models)), random.normal(size=(len(twin), *models))
            assert np.allclose(design.times(x), twin @ x)
            assert np.allclose(design.transposed_times(u), twin.T @ u)


def test_each_part_of_a_split_lists_only_its_own_columns():
    shard, dense = sparse_case()
    part = split_shard(shard, 20, "contiguous", 0)[1]
    own = positions(part.schema, shard.schema)
    assert own.tolist() == np.flatnonzero(dense[30:60].any(axis=0)).tolist()
    assert np.array_equal(part.features.dense(), dense[30:60, own])
    assert part.weights.tolist() == [*range(31, 61)]
    assert len(pack(part.schema)) < 4 * len(own) + 50


def test_every_sparse_source_gives_the_same_rows_and_predictions(load, tmp_path):
    X, y = hashed()
    dump_svmlight_file(X, y, str(tmp_path / "rows.svm"))
    X, y = load_svmlight_file(str(tmp_path / "rows.svm"), n_features=X.shape[1])
    sparse.save_npz(tmp_path / "xy.npz", sparse.hstack([X, y[:, None]], "csr"))
    sparse.save_npz(tmp_path / "x.npz", X.tocoo())
    used = np.unique(X.indices)
    coef = np.random.default_rng(0).normal(size=len(used))
    for shard in (
        shard_of(X, y),
        shard_of(X.tocoo(), y),
        load(tmp_path / "rows.svm"),
        load(tmp_path / "xy.npz"),
    ):
        assert column_numbers(shard.schema).tolist() == used.tolist()
        assert np.array_equal(shard.features.dense(), X[:, used].toarray())
        assert shard.target.tolist() == y.tolist()
        model = model_from_json(json.loads(json.dumps(model_to_json(Model("lad", shard.schema, 2.0, coef)))))
        for rows in (X, tmp_path / "rows.svm", tmp_path / "x.npz"):
            assert np.allclose(scores(model, rows), X[:, used] @ coef + 2)


def test_a_matrix_has_a_coefficient_for_each_column_even_an_empty_one():
    X = sparse.csr_array(np.array([[1.0, 0, 2, 0], [3, 0, 0, 0]]))
    record = Model("lad", shard_of(X, [1, 2]).schema, 0.0, np.array([5.0, 7.0]))
    model = daeron.Model(record)
    assert dict(zip(model.features, model.coef, strict=True)) == {"x0": 5, "x1": 0, "x2": 7, "x3": 0}
    assert list(model_to_json(record)["coef"].values()) == [5, 0, 7, 0]
    assert model.predict(X).tolist() == model.predict(X.toarray()).tolist() == [19, 15]
    assert feature_names(shard_of(X, [1, 2], drop=("x2",)).schema) == ["x0", "x1", "x3"]
    for narrow in (X[:, :3], X.toarray()[:, :3]):
        with pytest.raises(InputError, match="takes 4 columns"):
            model.predict(narrow)


def test_libsvm(load):
    table = "+1 2:0.5 10:-1 # first\n-1\n\n1 qid:3 1:4 999999999:2\n1 2:nan\n"
    shard = load(table, target_kind="label")
    assert (feature_names(shard.schema), shard.schema.labels) == (
        ["x1", "x2", "x10", "x999999999"],
        ("-1", "1"),
    )
    assert shard.features.tolist() == [[0, 0.5, -1, 0], [0, 0, 0, 0], [4, 0, 0, 2]]
    assert shard.target.tolist() == [1, 0, 1]
    assert load(table, columns=("x10", "x1", "x7")).features[:3].tolist() == [
        [-1, 0, 0],
        [0, 0, 0],
        [0, 4, 0],
    ]
    assert feature_names(load(table, drop=("x2", "x999999999")).schema) == ["x1", "x10"]


def test_the_two_libsvm_parsers_agree():
    text = "+1 2:0.5 10:-1e-07 11:1E5\n-1\n3.5 007:.25 9:12345678901234567890.5 12:-0\n0 1:1."
    lines = dict(enumerate(text.splitlines()))
    np.testing.assert_equal(_parse_regular(lines), _parse_singly(lines))
    for odd in ("1 2:", "1 :3", "1 2.5:3", "1 -2:3", "1 2:3 4", "1 2:3:4 5", "1 2:1-2", "2:3 4:5"):
        assert _parse_regular({1: odd}) is None


def libsvm(X, base):
    return "".join("1 " + " ".join(f"{i + base}:{v}" for i, v in enumerate(row) if v) + "\n" for row in X)


ROWS = [[1, 2, 3, 4], [5, 0, 7, 8]]
TRUTH = np.array([1.0, 2.0, 3.0, 4.0])


def test_sites_that_may_count_differently_are_settled_or_refused(load):
    def lined_up(*shards):
        return [feature_names(shard.schema) for shard in check_sites(shards, [], Settings())]

    zero, one = load(libsvm(ROWS, 0)), load(libsvm(ROWS, 1))
    for pair in ((zero, one), (one, zero)):
        with pytest.raises(InputError, match="--index-base"):
            lined_up(*pair)
    names = ["x0", "x1", "x2", "x3"]
    assert lined_up(zero, load(libsvm(ROWS, 1), index_base="1")) == [names, names]
    assert lined_up(zero, load("# Column indices are one-based\n" + libsvm(ROWS, 1))) == [names, names]
    assert lined_up(shard_of(np.array(ROWS), [1, 2], target="label"), one) == [names, names]
    assert lined_up(one, one)[0] == ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize("base", [0, 1])
def test_the_columns_that_sparse_sites_share_show_the_base(load, base):
    row = np.zeros(1000)
    row[3::10] = 1
    first, second = load(libsvm([[1, *row[1:]]], 0)), load(libsvm([row], base))
    settled = check_sites([first, second], [], Settings())
    assert column_numbers(settled[1].schema).tolist() == np.flatnonzero(row).tolist()


def test_predictions_line_up_across_bases_or_ask(load, save):
    from_array = Model("lad", shard_of(np.array(ROWS), [1, 2]).schema, 0.0, TRUTH)
    from_file = Model("lad", load(libsvm(ROWS, 1)).schema, 0.0, TRUTH)
    for rows in (save(libsvm(ROWS, 1), "one"), np.array(ROWS), sparse.csr_array(ROWS)):
        assert scores(from_array, rows).tolist() == scores(from_file, rows).tolist() == [30, 58]
    zero, doubtful = save(libsvm(ROWS, 0), "zero"), save("1 1:1 3:1\n", "doubtful")
    assert scores(from_array, zero).tolist() == [30, 58]
    for model, rows, expected in ((from_array, doubtful, [4]), (from_file, zero, [30, 58])):
        with pytest.raises(InputError, match="--index-base"):
            scores(model, rows)
        assert scores(model, rows, ReadOptions(index_base="1")).tolist() == expected


def test_without_scipy_small_rows_are_dense_and_large_ones_name_the_extra(load, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert np.array_equal(load("".join(f"1 {i}:1\n" for i in range(600))).features, np.eye(600))
    with pytest.raises(InputError, match=r"held dense.*\[sparse\]"):
        load("".join(f"1 {i}:1\n" for i in range(40_000)))
