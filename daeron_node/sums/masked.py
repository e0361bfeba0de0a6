"""Exact sums under masks that cancel over the whole cohort.

A vector becomes one long integer, with a fixed-point slot for each number. Each pair of sites has a mask,
which one of the two adds and the other subtracts. No number is ever rounded or clipped: a site whose vector
doesn't fit the window withholds it, and the question is put again with a window that holds every float.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from daeron_node.arrays import Floats

_CARRY_BITS = 12
MOST_SITES = 2**_CARRY_BITS - 1


class Window(NamedTuple):
    slot_bytes: int
    fraction_bits: int

    @property
    def bias(self) -> int:
        """Added to each number, so that no slot is negative and borrows from the next."""
        return 1 << (8 * self.slot_bytes - _CARRY_BITS - 1)

    def share_bytes(self, count: int) -> int:
        """The lowest slot counts the sites that withhold their numbers."""
        return (1 + count) * self.slot_bytes


NARROW = Window(slot_bytes=40, fraction_bits=207)  # 0, and every float from 1e-46 to 1e30 in size
WIDE = Window(slot_bytes=264, fraction_bits=1074)  # every finite float


class Mask(NamedTuple):
    key: bytes  # never used for a second vector
    sign: int  # 1 at one site of the pair, and -1 at the other


def keystream(key: bytes, length: int) -> int:
    stream = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor().update(bytes(length))
    return int.from_bytes(stream, "little")


def fixed_point(values: Floats, window: Window) -> int | None:
    """None unless the window holds each value exactly."""
    if not np.isfinite(values).all():
        return None
    bias, size = window.bias, window.slot_bytes
    slots = [bytes(size)]
    for value in values.tolist():
        numerator, denominator = value.as_integer_ratio()
        shift = window.fraction_bits + 1 - denominator.bit_length()
        if shift < 0 or abs(scaled := numerator << shift) >= bias:
            return None
        slots.append((bias + scaled).to_bytes(size, "little"))
    return int.from_bytes(b"".join(slots), "little")


def make_share(values: Floats, window: Window, masks: Iterable[Mask], noise_key: bytes) -> bytes:
    """Values that don't fit, such as NaN, give way to noise. Zeros would lay the other sites' sum bare."""
    length = window.share_bytes(len(values))
    number = fixed_point(values, window)
    if number is None:
        number = 1 + (keystream(noise_key, length - window.slot_bytes) << 8 * window.slot_bytes)
    for mask in masks:
        number += mask.sign * keystream(mask.key, length)
    return (number & ((1 << 8 * length) - 1)).to_bytes(length, "little")


def add_shares(shares: Sequence[bytes], window: Window) -> Floats | None:
    """The exact sum, rounded once, or None if a site withheld its numbers.

    Raises ValueError unless these are all sites' shares for one question, and OverflowError past a float.
    """
    length, size = len(shares[0]), window.slot_bytes
    if any(len(share) != length for share in shares) or len(shares) > MOST_SITES:
        raise ValueError("the shares don't belong together")
    number = sum(int.from_bytes(share, "little") for share in shares)
    slots = number.to_bytes(length + 2, "little")
    withholding = int.from_bytes(slots[:size], "little")
    if withholding > len(shares):
        raise ValueError("the masks don't cancel")
    if withholding:
        return None
    bias, unit = len(shares) * window.bias, 1 << window.fraction_bits
    starts = range(size, length, size)
    return np.array([(int.from_bytes(slots[at : at + size], "little") - bias) / unit for at in starts])
