"""What every question has."""

from typing import Any, Protocol, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective

Answer = TypeVar("Answer", covariant=True)


class Question(Protocol[Answer]):
    """A named tuple that the codec can carry. Its answer is one of floats and arrays of floats, which add.

    No answer holds a median, an extreme, a factor, or any other value of a single row.
    """

    def blank(self) -> Answer:
        """The answer of no rows. Every answer has its shapes."""

    def answer(self, site: Any, /) -> Answer:
        """One site's part of the total. The site is an `Objective`, or before any model its `Samples`."""

    def check(self, size: int, classes: int) -> None:
        """Raises ValueError unless it fits a model of this length, with this many intercepts."""


def expect(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(what)


def linear(objective: Objective) -> LinearObjective:
    if not isinstance(objective, LinearObjective):
        raise ValueError("this question is for a built-in loss")
    return objective


def triangle_length(side: int) -> int:
    return side * (side + 1) // 2


def to_triangle(symmetric: Floats) -> Floats:
    """Half of a symmetric matrix says all, and costs half the traffic."""
    return symmetric[np.tri(len(symmetric), dtype=np.bool_)]


def from_triangle(triangle: Floats) -> Floats:
    side = int((2 * len(triangle)) ** 0.5)
    lower = np.tri(side, dtype=np.bool_)
    symmetric = np.empty((side, side))
    symmetric[lower] = triangle
    symmetric.T[lower] = triangle
    return symmetric
