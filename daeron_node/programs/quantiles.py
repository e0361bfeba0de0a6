"""Exact quantiles and moments of the pooled rows, from sums over the sites."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.limits import MAX_MAGNITUDE
from daeron_node.programs.base import Program, ask
from daeron_node.questions.samples import CountBelow, Deviate

_BITS_AT_ONCE = 4  # so 16 exchanges find a float
MOST_THRESHOLDS = 2**_BITS_AT_ONCE - 1
_SIGN = np.uint64(2**63)
_LARGEST_BITS = np.float64(2 * MAX_MAGNITUDE).view(np.uint64)


def order_statistics(samples: Integers, ranks: Integers) -> Program[Floats]:
    """The value of each sample that has this many before it. Each exchange narrows a histogram around it."""
    found = np.zeros(len(samples), np.uint64)
    steps = np.arange(1, MOST_THRESHOLDS + 1, dtype=np.uint64)
    for shift in map(np.uint64, range(64 - _BITS_AT_ONCE, -1, -_BITS_AT_ONCE)):
        below = yield from ask(CountBelow(samples, _floats(found[:, None] + (steps << shift))))
        found += (below.rows.round() <= ranks[:, None]).sum(axis=1, dtype=np.uint64) << shift
    return _floats(found)


def _floats(keys: NDArray[np.uint64]) -> Floats:
    """The floats of all sizes, in the order of their keys."""
    is_negative = keys < _SIGN
    sizes = np.minimum(np.where(is_negative, ~keys, keys) & ~_SIGN, _LARGEST_BITS).view(np.float64)
    return np.asarray(np.where(is_negative, -sizes, sizes))


def interpolated(samples: Integers, places: Floats) -> Program[Floats]:
    """As order statistics, between them too. R's default quantile q of n rows is at the place q (n - 1)."""
    whole = np.floor(places + 1e-9)
    fractions = np.where(np.abs(places - whole) > 1e-9, places - whole, 0.0)
    between = np.flatnonzero(fractions)
    ranks = np.append(whole, whole[between] + 1).astype(np.int64)
    lower, upper = np.split(
        (yield from order_statistics(np.append(samples, samples[between]), ranks)), [len(places)]
    )
    lower[between] += fractions[between] * (upper - lower[between])
    return lower


class Spread(NamedTuple):
    means: Floats
    deviations: Floats  # with n - 1; NaN for fewer than two rows


def means_and_deviations(samples: Integers) -> Program[Spread]:
    first = yield from ask(Deviate(samples, np.zeros(len(samples))))
    rows = first.rows.round()
    centres = first.deviations / np.maximum(rows, 1)
    second = yield from ask(Deviate(samples, centres))
    shifts = second.deviations / rows
    return Spread(centres + shifts, np.sqrt(np.maximum(second.squares - rows * shifts**2, 0.0) / (rows - 1)))
