"""Means that a wild code, such as 9999999 for a missing value, hardly moves."""

import numpy as np

from daeron_node.arrays import Floats

_WINSORISED_AT = 10  # typical deviations from the site's median


def typical_sizes(deviations: Floats) -> Floats:
    """The geometric mean of each column's values other than 0."""
    varies = deviations != 0
    logs = np.log(np.abs(deviations), out=np.zeros(deviations.shape), where=varies)
    counts = varies.sum(axis=0)
    return np.where(counts > 0, np.exp(logs.sum(axis=0) / np.maximum(counts, 1)), 0.0)


def winsorised(values: Floats) -> tuple[Floats, Floats]:
    """The columns with their far values pulled in, and their typical deviations."""
    middle = np.sort(values, axis=0)[len(values) // 2]
    sizes = typical_sizes(values - middle)
    return np.clip(values, middle - _WINSORISED_AT * sizes, middle + _WINSORISED_AT * sizes), sizes
