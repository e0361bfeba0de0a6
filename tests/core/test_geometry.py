import cvxpy as cp
import numpy as np
import pytest

from daeron_node.problem.constraints import parse_constraint
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.moments import measure, pool
from daeron_node.protocol.state import Metric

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
    metric = Metric(2.0, centre, matrix if dense else matrix.diagonal()[None])
    geometry = Geometry(metric, l1, parse_constraint(name))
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


@pytest.mark.parametrize("dense", [True, False])
def test_pooled_moments_are_those_of_all_rows(dense):
    chance = np.random.default_rng(0)
    rows, weights = chance.standard_normal((70, 4)) + 1e7, chance.random(70)
    first, second = (measure(rows[part, 1:], rows[part, 0], weights[part], dense) for part in np.s_[:20, 20:])
    pooled, expected = pool(first, second, 50 / 70), np.cov(rows.T, aweights=weights, ddof=0)
    assert pooled.weight == pytest.approx(weights.mean())
    assert pooled.covariance == pytest.approx(expected if dense else expected.diagonal()[None], abs=1e-7)
