"""Has NumPy convert many numerals at once, to the values that float() gives.

Its own way with doubles, as in loadtxt, can take five times pandas' time. It reads integers eight times
as fast as that, and long doubles twice as fast.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_EXACT_INTEGERS = 2 ** min(np.finfo(np.longdouble).nmant + 1, 62)  # as long doubles


def plain_numbers(text: bytes, ends: Integers) -> Floats | None:
    """Of numerals with white space between them, which starts at `ends`. None if one is malformed."""
    if b"x" in text or b"X" in text:  # C would read hexadecimal
        return None
    try:
        wide, doubtful = _as_quotients(text, ends) or (_from_text(text, np.longdouble, len(ends)), False)
        with np.errstate(all="ignore"):
            values = wide.astype(np.float64)
            if wide.dtype != values.dtype:  # halfway between two doubles, rounding again may go wrong
                step = 2 * (wide - values).astype(np.float64)
                doubtful = doubtful | ((values + step - values == step) & (step != 0))
        for at in np.flatnonzero(doubtful).tolist():
            values[at] = float(text[ends[at - 1] + 1 if at else 0 : ends[at]])
    except (ValueError, Warning):
        return None
    return values


def _as_quotients(text: bytes, ends: Integers) -> tuple[NDArray[Any], Any] | None:
    """Reads 1.25 as 125 / 100, and marks the numerals for which that is not exact. None if those are many."""
    if b"E" in text:
        return None
    data = np.frombuffer(text, np.uint8)
    points = np.flatnonzero(data == ord("."))
    if len(points) == len(ends) and (points < ends).all() and (points[1:] > ends[:-1]).all():
        places = ends - points - 1
    else:
        owners = np.searchsorted(ends, points)
        places = np.zeros(len(ends), dtype=np.int64)
        places[owners] = ends[owners] - points - 1
        if (owners[1:] == owners[:-1]).any():
            return None
    if (data[1:].take(points) < ord("0")).any():  # as in .-5, which without its point is a number
        return None
    doubtful = places >= len(_EXACT_POWERS)
    digits = text.translate(None, b".")
    if b"e" in text:
        doubtful[np.searchsorted(ends, np.flatnonzero(data == ord("e")))] = True
        if 8 * np.count_nonzero(doubtful) > len(ends):
            return None
        digits = b"".join(part.lstrip(b"+-") if at else part for at, part in enumerate(digits.split(b"e")))
    integers = _from_text(digits, np.int64, len(ends))
    if max(int(integers.max(initial=0)), -int(integers.min(initial=0))) >= 2**53:
        doubtful |= np.abs(integers.astype(np.float64)) >= _EXACT_INTEGERS
        integers = integers.astype(np.longdouble)
    return integers / _EXACT_POWERS.take(places, mode="clip"), doubtful


def _from_text(text: bytes, dtype: type, count: int) -> NDArray[Any]:
    with warnings.catch_warnings(action="error"):  # before NumPy 2.3, malformed text only warns
        values: NDArray[Any] = np.fromstring(text + b"0", dtype, sep="\n")
    if len(values) != count + 1:
        raise ValueError("a numeral is empty or has a space in it")
    return values[:-1]
