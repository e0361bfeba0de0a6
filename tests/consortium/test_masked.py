"""The arithmetic of masked sums."""

import math
import sys
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daeron_node.sums.masked import MOST_SITES, NARROW, WIDE, Mask, add_shares, fixed_point, make_share


def shares_of(vectors, window):
    pairs = list(combinations(range(len(vectors)), 2))
    return [
        make_share(
            np.array(vector, dtype=float),
            window,
            [Mask(bytes(pair) * 16, 1 if at == pair[0] else -1) for pair in pairs if at in pair],
            bytes([200 + at]) * 32,
        )
        for at, vector in enumerate(vectors)
    ]


def tables(numbers):
    return st.lists(st.lists(numbers, min_size=3, max_size=3), min_size=1, max_size=5)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(tables(st.floats(-1e300, 1e300)))
def test_any_sum_is_exact_or_withheld(vectors):
    exact = [float(sum(map(Fraction, column))) for column in zip(*vectors, strict=True)]
    assert add_shares(shares_of(vectors, WIDE), WIDE).tolist() == exact
    narrow = add_shares(shares_of(vectors, NARROW), NARROW)
    is_ordinary = all(not value or 1e-46 <= abs(value) <= 1e30 for vector in vectors for value in vector)
    assert narrow.tolist() == exact if narrow is not None else not is_ordinary


def test_what_floats_would_lose_is_kept():
    assert add_shares(shares_of([[1e290], [1e-300], [-1e290]], WIDE), WIDE).tolist() == [1e-300]
    assert add_shares(shares_of([[1e30], [1e-46], [-1e30]], NARROW), NARROW).tolist() == [1e-46]


@pytest.mark.parametrize("sign", [1, -1])
def test_no_slot_overflows_into_the_next(sign):
    largest = sign * math.nextafter(2.0**100, 0)
    assert fixed_point(np.array([sign * 2.0**100]), NARROW) is None
    share = make_share(np.array([largest, 1.0]), NARROW, [], bytes(32))
    assert add_shares([share] * MOST_SITES, NARROW).tolist() == [MOST_SITES * largest, MOST_SITES]
    with pytest.raises(OverflowError):
        add_shares(shares_of([[sign * sys.float_info.max]] * 2, WIDE), WIDE)


def test_a_withheld_share_hides_the_sum_of_the_others():
    shares = shares_of([[1.0] * 50, [2.0] * 50, [math.inf] * 50], NARROW)
    assert add_shares(shares, NARROW) is None
    total = sum(int.from_bytes(share, "little") for share in shares).to_bytes(len(shares[0]) + 1, "little")
    assert total[NARROW.slot_bytes :].count(0) < 30  # of 2,000 bytes, most of which the sum would leave 0


def test_part_of_the_cohort_has_no_sum():
    with pytest.raises(ValueError, match="don't cancel"):
        add_shares(shares_of([[1.0], [2.0], [3.0]], NARROW)[:2], NARROW)
