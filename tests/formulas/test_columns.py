"""Random formulas give the columns that formulaic does, up to their span, however the rows are split."""

import random

import formulaic
import numpy as np
import pytest

from daeron.api.inputs import read_sites
from daeron.api.options import read_keywords
from daeron.local.sites import check_sites
from daeron_node.model.design import as_design
from daeron_node.protocol.coordinates import pinned_coordinates
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.schema import feature_count
from tests.formulas.tables import patients

# Ours, and formulaic's. Each list is of one column, of which a formula takes at most one form.
FORMS = [
    [("age", "age"), ("poly(age, 2)", "poly(age, 2)"), ("scale(age)", "scale(age)")],
    [
        ("log(dose)", "np.log(dose)"),
        ("I(dose^2 / 3 - 1)", "I(dose**2 / 3 - 1)"),
        ("sqrt(dose)", "np.sqrt(dose)"),
    ],
    [
        ("I(cost > 2)", "C(cost > 2)"),
        ("I(cost - mean(cost))", "center(cost)"),
        ("poly(cost, 2, raw = TRUE)", "poly(cost, 2, raw=True)"),
    ],
    [("arm", "arm"), ("C(arm, ref = 'herb')", "C(arm)")],
    [("C(stage)", "C(stage)"), ("stage", "stage")],
    [("sex", "sex"), ("smoker", "C(smoker)")],
]


def expression(chance, variables, depth):
    if not depth or chance.random() < 0.25:
        return chance.choice(variables)
    left, right = (expression(chance, variables, depth - 1) for _ in range(2))
    operator = chance.choice("+++**::-")
    return tuple(f"({one} {operator} {other})" for one, other in zip(left, right, strict=True))


def pooled_columns(sites, formula):
    """Those that a fit may move, with the intercept."""
    settings = read_keywords({"formula": formula})[0]
    shards = check_sites(*read_sites(sites, None, settings), settings)
    schema = shards[0].schema
    for shard in shards:
        schema = merge(schema, shard.schema)
    blocks = []
    for shard in shards:
        blocks.append(block := np.zeros((len(shard.target), 1 + feature_count(schema))))
        block[:, 0], block[:, 1 + positions(shard.schema, schema)] = 1, as_design(shard.features).dense()
    return np.delete(np.vstack(blocks), pinned_coordinates(settings, schema), axis=1)


def rank(*matrices):
    joined = np.hstack(matrices)
    return np.linalg.matrix_rank(joined / (np.linalg.norm(joined, axis=0) + 1e-300), tol=1e-9)


def compare(ours, theirs):
    assert rank(ours) == rank(theirs) == rank(ours, theirs)
    assert ours.shape == theirs.shape  # so neither has more redundant columns


FRAME = patients(900).sort_values(["arm", "stage", "age"])
SITES = [FRAME[:40], FRAME[40:200], FRAME[200:650], FRAME[650:]]


@pytest.mark.parametrize("seed", range(10))
def test_random_formulas_span_what_formulaics_do(seed):
    chance = random.Random(seed)
    for _ in range(12):
        variables = [chance.choice(forms) for forms in chance.sample(FORMS, 4)]
        ours, theirs = expression(chance, variables, 3)
        first, ending = chance.choice(variables), chance.choice(["", "", " - 1"])
        expected = formulaic.model_matrix(f"{theirs} + {first[1]}{ending}", FRAME)
        compare(pooled_columns(SITES, f"died ~ {ours} + {first[0]}{ending}"), np.asarray(expected, float))


@pytest.mark.parametrize("columns", [2, 3, 6])
def test_a_natural_spline_spans_what_formulaics_does(columns):
    knots = np.quantile(FRAME.age, np.arange(1, columns) / columns).tolist()
    expected = formulaic.model_matrix(f"cr(age, knots={knots}):arm - 1", FRAME)
    compare(pooled_columns(SITES, f"died ~ ns(age, {columns}) * arm"), np.asarray(expected, float))
