"""The exact least absolute deviation, from SciPy's HiGHS, to judge the method by."""

import numpy as np

from daeron.extras import require
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError


def least_absolute(design: Floats, target: Floats, weights: Floats | None = None) -> tuple[float, Floats]:
    """The least of sum(weights * |design @ x - target|), and its x. The weights default to a mean."""
    rows = len(target)
    weights = np.full(rows, 1 / rows) if weights is None else weights
    scale = float(weights.max())
    # The dual has one constraint for each column, where the primal has one for each row.
    result = require("scipy.optimize", "paper").linprog(
        -target,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.column_stack((-weights, weights)) / scale,
        method="highs",
    )
    if not result.success:
        raise DaeronError(f"HiGHS found no optimum: {result.message}")
    model: Floats = -np.asarray(result.eqlin.marginals)
    return float(weights @ np.abs(design @ model - target)), model
