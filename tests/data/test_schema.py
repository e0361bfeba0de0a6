import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daeron_node.errors import InputError
from daeron_node.limits import MAX_FEATURES, MAX_LEVELS
from daeron_node.protocol.indices import pack_indices
from daeron_node.protocol.merging import merge, narrowed, positions
from daeron_node.protocol.schema import Column, Schema, feature_names

JOB = Schema("Price", (Column("Size"), Column("Town", ("b", "d"))))


def sparse(*indices):
    return Schema("label", tuple(Column(f"x{index}") for index in indices), sparse=True)


def packed(indices, **fields):
    return Schema("label", (), sparse=True, indices=pack_indices(np.array(indices)), **fields)


def test_the_jobs_spelling_and_order_win_and_levels_unite():
    node = Schema(" price", (Column("TOWN ", ("a", "d")), Column("size")))
    merged = merge(JOB, node)
    assert feature_names(merged) == ["Size", "Town=a", "Town=b", "Town=d"]
    assert positions(node, merged).tolist() == [1, 3, 0]
    assert merge(merged, node) is merged


def test_true_and_false_match_in_any_letter_case():
    job, node = (Schema("y", (Column("a", levels),)) for levels in (("FALSE", "TRUE"), ("True",)))
    assert merge(job, node) is job
    assert positions(node, job).tolist() == [1]
    assert merge(job._replace(labels=("TRUE",)), job._replace(labels=("false", "true"))).labels[-1] == "TRUE"


def test_letter_case_may_matter_where_a_site_shows_that_it_does():
    job, node = (Schema("y", (Column("gene", levels),)) for levels in (("AA", "Aa"), ("aa",)))
    assert merge(job, node).columns == merge(node, job).columns == (Column("gene", ("AA", "Aa", "aa")),)


@pytest.mark.parametrize("labels", [("9", "10"), ("-1", "1"), ("10", "no")])
def test_labels_sort_as_numbers_or_as_text(labels):
    assert merge(JOB._replace(labels=labels[1:]), JOB._replace(labels=labels[:1])).labels == labels


def test_sparse_columns_unite():
    assert merge(sparse(2, 10), sparse(1, 3, 10)) == sparse(1, 2, 3, 10)
    dense = sparse(1, 2)._replace(sparse=False)
    assert merge(dense, sparse(2)) is dense


def test_packed_columns_unite_with_each_other_and_with_named_ones():
    whole = merge(packed([2, 70_000]), sparse(1, 2, 300))
    assert feature_names(whole) == ["x1", "x2", "x300", "x70000"]
    assert positions(packed([2, 70_000]), whole).tolist() == [1, 3]
    assert narrowed(whole, [packed([300]), sparse(1)]) == packed([1, 300])


def test_a_third_label_may_come_from_another_site_if_the_loss_takes_it():
    job = JOB._replace(labels=("b", "c"), multiclass=True)
    assert merge(job, job._replace(labels=("a",))).labels == ("a", "b", "c")


@pytest.mark.parametrize(
    ("job", "node", "message"),
    [
        (JOB, JOB._replace(target="rent"), "'rent'.*'Price'"),
        (JOB, Schema("price", (Column("size"), Column("age"))), "lacks 'Town'.*has no 'age'"),
        (JOB, Schema("price", (Column("size"), Column("town"))), "'Town' holds numbers on the node but text"),
        (JOB, JOB._replace(columns=(*JOB.columns, Column("Size"))), "two columns are named 'Size'"),
        (JOB, Schema("price", (Column("size"), Column("town", ("B",)))), "'B' on the node but 'b'.*case"),
        (JOB._replace(labels=("yes",)), JOB._replace(labels=("Yes",)), "'Yes' on the node but 'yes'"),
        (JOB._replace(inputs=("a", "b")), JOB._replace(inputs=("b", "a")), "same order"),
        (JOB, JOB._replace(labels=("a",)), "labels on the node but numbers"),
        (JOB._replace(labels=("a", "b")), JOB._replace(labels=("c",)), "two labels.*'c'"),
        (
            JOB,
            Schema("price", (Column("size"), Column("town", tuple(map(str, range(MAX_LEVELS)))))),
            "limit of 100,000",
        ),
        (packed([1]), packed(np.arange(2, MAX_FEATURES + 2)), "limit of 2,097,152"),
        (packed([0], width=5), packed([0], width=6), "has 6 columns, but the job's has 5"),
        (JOB, JOB._replace(exposure="years"), "at every site or at none"),
    ],
)
def test_misfits(job, node, message):
    with pytest.raises(InputError, match=message):
        merge(job, node)


def test_positions_names_what_lacks():
    with pytest.raises(InputError, match="no level 'z'"):
        positions(Schema("price", (Column("town", ("z",)),)), JOB)
    with pytest.raises(InputError, match="no column 'x2'"):
        positions(sparse(2), sparse(1))


LEVELS = st.sets(st.sampled_from("pqrs"), min_size=1).map(sorted).map(tuple)
SITES = st.tuples(LEVELS, LEVELS).flatmap(
    lambda levels: st.permutations([Column("a", levels[0]), Column("b"), Column("c", levels[1])])
)


@settings(derandomize=True, max_examples=50, database=None, deadline=None)
@given(st.lists(SITES, min_size=1, max_size=4))
def test_every_site_finds_its_features_in_the_merged_schema(sites):
    schemas = [Schema("y", tuple(columns)) for columns in sites]
    whole = schemas[0]
    for schema in schemas:
        whole = merge(whole, schema)
    names = feature_names(whole)
    assert sorted(names) == sorted({name for schema in schemas for name in feature_names(schema)})
    for schema in schemas:
        assert [names[place] for place in positions(schema, whole)] == feature_names(schema)


def test_narrowing_keeps_what_the_parts_have_in_the_jobs_order_and_spelling():
    job = Schema("y", (Column("Age"), Column("ward", ("TRUE", "b", "c"))), ("no", "yes"))
    first = Schema("y", (Column("ward", ("c",)), Column("age")), ("yes",))
    second = Schema("y", (Column("age"), Column("ward", ("true",))), ("yes",))
    assert narrowed(job, [first, second]) == Schema(
        "y", (Column("Age"), Column("ward", ("TRUE", "c"))), ("yes",)
    )
    assert narrowed(job, [first, job]) is job
