import cvxpy as cp
import numpy as np
import pytest

from daeron_node.model.factors import triangular
from daeron_node.model.geometry import Geometry
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.settings import Settings

SETS = {
    "": lambda x: [],
    "nonnegative": lambda x: [x >= 0],
    "box:-0.5,0.25": lambda x: [x >= -0.5, x <= 0.25],
    "box:0.1,2": lambda x: [x >= 0.1, x <= 2],
    "ball:0.7": lambda x: [cp.norm2(x) <= 0.7],
    "simplex:2": lambda x: [x >= 0, cp.sum(x) == 2],
}


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("name", "l1"), [(name, l1) for name in SETS for l1 in (0, 1) if name[:4] != "ball" or not l1]
)
def test_a_point_solves_its_programme_from_any_earlier_one(name, l1, dense):
    chance, size = np.random.default_rng(0), 6
    rows = chance.standard_normal((9, size)) * 10 ** chance.uniform(-1, 1, size)
    matrix = rows.T @ rows / 9 if dense else np.diag((rows**2).mean(axis=0))
    centre = chance.standard_normal(size)
    factor = np.column_stack((np.zeros(9), rows / 3))[: 9 * dense]
    metric = Metric(centre, factor, np.append(2.0, matrix.diagonal() * (not dense)))
    geometry = Geometry(metric, Penalty(Settings(l1=l1, constraint=name)))
    for _ in range(4):
        anchor, dual = chance.standard_normal((2, size + 1))
        x = cp.Variable(size + 1)
        move = x - anchor
        distance = 2.0 * cp.square(move[0] + centre @ move[1:]) + cp.quad_form(move[1:], matrix)
        cost = dual @ x + 0.8 * l1 * cp.norm1(x[1:]) + distance / 2
        least = cp.Problem(cp.Minimize(cost), SETS[name](x[1:])).solve(solver="CLARABEL")
        x.value = geometry.point(anchor, dual, 0.8)
        assert cost.value == pytest.approx(least, abs=1e-5)
        assert all(np.max(limit.violation()) <= 1e-14 for limit in SETS[name](x[1:]))


def test_the_active_set_leaves_no_coefficient_at_zero_that_would_gain():
    """With correlated columns, some of those that are freed together must first turn back."""
    for seed in range(200):
        chance, size = np.random.default_rng(seed), 12
        factor = chance.standard_normal((20, size)) + 2 * chance.standard_normal((20, 1))
        geometry = Geometry(Metric(np.zeros(0), factor, np.zeros(size)), Penalty(Settings(l1=1.0)))
        dual = 5 * chance.standard_normal(size)
        x = geometry.point(np.zeros(size), dual, 1.0)
        slope = (dual + factor.T @ factor @ x)[1:]
        assert np.abs(slope).max() < 1 + 1e-9
        assert slope[x[1:] != 0] == pytest.approx(-np.sign(x[1:][x[1:] != 0]))


@pytest.mark.parametrize("closeness", [1.0, 1e-9])
def test_a_factor_of_blocks_keeps_the_least_singular_value(closeness):
    rows = np.random.default_rng(0).standard_normal((6000, 30))
    rows[:, 1] = rows[:, 0] + closeness * rows[:, 1]
    factor = triangular(lambda: np.array_split(rows, 7), *rows.shape)
    values = [np.linalg.svd(matrix, compute_uv=False) for matrix in (factor, rows)]
    assert values[0] == pytest.approx(values[1], rel=1e-5, abs=0)
