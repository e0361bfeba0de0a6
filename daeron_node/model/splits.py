"""Which rows are held out, and which are in each fold. Neither needs a seed.

Row i goes by the fractional part of i times an irrational number. That is even over any run of rows, and
stays when rows are appended. A row with a frequency is split as that many rows would be.
"""

import numpy as np

from daeron_node.arrays import Floats

FOLDS = 5
_HOLDOUT_STRIDE = (5**0.5 - 1) / 2
_FOLD_STRIDE = 2**0.5 - 1
_MOST_COUNTED = 2**22  # rows that are added to write the frequencies out


def are_frequencies(weights: Floats | None, weight_type: str = "") -> bool:
    """Whether one site's weights count rows. Without a `weight_type`, whole numbers do."""
    if weights is None or weight_type == "sampling":
        return False
    return bool((weights == weights.round()).all())


def held_out_weights(rows: int, share: float, frequencies: Floats | None = None) -> Floats:
    """How much of each row is held out: 0 or 1, or with `frequencies` a whole number up to the row's."""
    return _count_between(rows, frequencies, _HOLDOUT_STRIDE, 0.0, share)


def fold_weights(rows: int, fold: int, frequencies: Floats | None = None) -> Floats:
    """The same, for one of the folds, which are numbered from 1."""
    return _count_between(rows, frequencies, _FOLD_STRIDE, (fold - 1) / FOLDS, fold / FOLDS)


def _count_between(rows: int, frequencies: Floats | None, stride: float, low: float, high: float) -> Floats:
    if frequencies is not None and frequencies.sum() > rows + _MOST_COUNTED:
        # Too many to write out. The copies of a row are spaced evenly, from where the row itself falls.
        first = np.arange(1, rows + 1) * stride % 1
        return np.asarray(np.ceil(high * frequencies - first) - np.ceil(low * frequencies - first))
    count = rows if frequencies is None else int(frequencies.sum())
    places = np.arange(1, count + 1) * stride % 1
    inside = ((low <= places) & (places < high)).astype(float)
    if frequencies is None:
        return inside
    owners = np.repeat(np.arange(rows), frequencies.astype(np.int64))
    return np.bincount(owners, inside, rows).astype(float)
