"""Limited-memory BFGS: a product with the inverse curvature that recent steps have shown."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats

Solve = Callable[[Floats], Floats]  # multiplies by an approximate inverse of the curvature


class Pair(NamedTuple):
    move: Floats
    change: Floats  # of the gradient
    curvature: float  # their product. A pair is of use only if this is positive.

    @classmethod
    def of(cls, move: Floats, change: Floats) -> "Pair":
        return cls(move, change, float(move @ change))


def correction(pairs: Sequence[Pair], solve: Solve) -> float:
    """The factor by which the last pair says that `solve` is off."""
    if not pairs:
        return 1.0
    change = pairs[-1].change
    return pairs[-1].curvature / (float(change @ solve(change)) or 1.0)


def inverse_times(gradient: Floats, pairs: Sequence[Pair], solve: Solve) -> Floats:
    """The two-loop recursion, around the first guess `solve`."""
    result = gradient.copy()
    scratch = np.empty_like(gradient)
    shares = []
    for pair in reversed(pairs):
        shares.append(float(pair.move @ result) / pair.curvature)
        result -= np.multiply(pair.change, shares[-1], out=scratch)
    result = correction(pairs, solve) * solve(result)
    for pair, share in zip(pairs, reversed(shares), strict=True):
        result += np.multiply(pair.move, share - float(pair.change @ result) / pair.curvature, out=scratch)
    return result
