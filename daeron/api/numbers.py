"""Arrays that a caller gives as they are: a start, or a subgradient."""

from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MAGNITUDE


def finite_numbers(given: Any, what: str) -> Floats:
    """A copy, since the caller may go on to change its own."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is no array of numbers: {error}") from None
    if values.dtype.kind not in "fiub":
        raise InputError(f"{what} must hold real numbers, not values of type {values.dtype}")
    values = values.astype(np.float64)
    if not np.abs(values).max(initial=0.0) <= MAX_MAGNITUDE:
        cause = f"a number past {MAX_MAGNITUDE:g}" if np.isfinite(values).all() else "a NaN or an infinity"
        raise InputError(f"{what} has {cause}")
    return values
