"""Which rows are held out, and which are in each fold. Neither needs a seed.

Row i goes by the fractional part of i times an irrational number. That is even over any run of rows, and
stays when rows are appended. A row with a frequency is split as that many rows would be. Clusters
are numbered in place of rows, since a score on the fellows of fitted rows would flatter the model.
"""

import numpy as np

from daeron_node.arrays import Floats, Integers

FOLDS = 5
_HOLDOUT_STRIDE = (5**0.5 - 1) / 2
_FOLD_STRIDE = 2**0.5 - 1
_MOST_COUNTED = 2**22  # rows that are added to write the frequencies out


def are_frequencies(weights: Floats | None, weight_type: str = "") -> bool:
    """Whether one site's weights count rows. Without a `weight_type`, whole numbers do."""
    if weights is None or weight_type == "sampling":
        return False
    return bool((weights == weights.round()).all())


def held_out_weights(
    rows: int,
    share: float,
    weights: Floats | None = None,
    weight_type: str = "",
    clusters: Integers | None = None,
) -> Floats:
    """How much of each row's weight is held out."""
    if clusters is not None:
        is_held = _between(_numbers(clusters), _HOLDOUT_STRIDE, 0.0, share)
    elif are_frequencies(weights, weight_type):
        return _count_between(rows, weights, _HOLDOUT_STRIDE, 0.0, share)
    else:
        is_held = _count_between(rows, None, _HOLDOUT_STRIDE, 0.0, share)
    return is_held if weights is None else is_held * weights


def fold_weights(rows: int, fold: int, frequencies: Floats | None, clusters: Integers | None) -> Floats:
    """How much of each row is in a fold, from 1 on: 0 or 1, or a whole number up to the row's frequency."""
    low, high = (fold - 1) / FOLDS, fold / FOLDS
    if clusters is None:
        return _count_between(rows, frequencies, _FOLD_STRIDE, low, high)
    # Each site counts from another number, or sites of one cluster each would all be in one fold.
    inside = _between(_numbers(clusters) + clusters[0] % 2**16, _FOLD_STRIDE, low, high)
    return inside if frequencies is None else inside * frequencies


def _numbers(clusters: Integers) -> Integers:
    """Of each row's cluster, from 1 on, in the order of their first rows."""
    _, first_rows, codes = np.unique(clusters, return_index=True, return_inverse=True)
    return first_rows.argsort().argsort()[codes] + 1


def _between(numbers: Integers, stride: float, low: float, high: float) -> Floats:
    places = numbers * stride % 1
    return ((low <= places) & (places < high)).astype(float)


def _count_between(rows: int, frequencies: Floats | None, stride: float, low: float, high: float) -> Floats:
    if frequencies is not None and frequencies.sum() > rows + _MOST_COUNTED:
        # Too many to write out. The copies of a row are spaced evenly, from where the row itself falls.
        first = np.arange(1, rows + 1) * stride % 1
        return np.asarray(np.ceil(high * frequencies - first) - np.ceil(low * frequencies - first))
    count = rows if frequencies is None else int(frequencies.sum())
    inside = _between(np.arange(1, count + 1), stride, low, high)
    if frequencies is None:
        return inside
    owners = np.repeat(np.arange(rows), frequencies.astype(np.int64))
    return np.bincount(owners, inside, rows).astype(float)
