"""The stated limits on a number's size hold through the fit."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.limits import LEAST_MAGNITUDE, MAX_MAGNITUDE
from daeron_node.shards.load import shard_from_memory
from tests.simulator.worlds import solved
from tests.support import reference


@pytest.mark.parametrize("loss", ["lad", "squared"])
@pytest.mark.parametrize("x_unit", [10 * LEAST_MAGNITUDE, MAX_MAGNITUDE])
@pytest.mark.parametrize("y_unit", [10 * LEAST_MAGNITUDE, MAX_MAGNITUDE])
def test_columns_at_the_limits_are_fitted(loss, x_unit, y_unit):
    chance = np.random.default_rng(0)
    X = chance.uniform(-1, 1, size=(40, 2))
    y = (X @ [1, 2] + chance.uniform(-1, 1, size=40)) / 4
    found, _ = solved(X * x_unit, y * y_unit, np.split(np.arange(40), 2), loss=loss)
    assert found.proven and reference.gap(X, y, found.best / y_unit * [1, x_unit, x_unit], loss=loss) < 1e-7


def test_a_column_of_only_tiny_values_is_refused(load):
    with pytest.raises(InputError, match="every value of 'a' is under the limit of 1e-50"):
        load("a,b,c,y\n1e-160,1e-160,0,1\n-3e-170,2,0,2\n")


@pytest.mark.parametrize("held", [np.asarray, csr_array])
def test_a_tiny_column_is_found_though_it_is_nearly_all_zeros_and_its_signs_cancel(held):
    X = np.random.default_rng(0).normal(size=(3000, 400))
    X[np.abs(X) < 2.5] = X[:, 7] = 0
    X[[1, 2], 7] = 1e-170, -1e-170
    with pytest.raises(InputError, match="every value of 'x7' is under the limit"):
        shard_from_memory(held(X), np.ones(len(X)), ReadOptions(), print)
