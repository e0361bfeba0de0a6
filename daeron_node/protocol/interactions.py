"""A schema's columns, and the features that products of them give."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Integers


class Column(NamedTuple):
    name: str
    levels: tuple[str, ...] = ()  # empty for a numeric column


# It has a feature for each combination of its columns' levels, of which the last column's changes fastest.
Interaction = tuple[Column, ...]


def shape_of(interaction: Interaction) -> tuple[int, ...]:
    return tuple(len(column.levels) or 1 for column in interaction)


def width_of(interaction: Interaction) -> int:
    return math.prod(shape_of(interaction))


def title_of(interaction: Interaction) -> str:
    return ":".join(column.name for column in interaction)


def names_of(interaction: Interaction) -> Iterator[str]:
    parts = ([f"{name}={level}" for level in levels] or [name] for name, levels in interaction)
    return map(":".join, product(*parts))


def cell_places(level_places: Sequence[Sequence[int]], whole: Interaction) -> Integers:
    """Where the combinations of some of each column's levels stand among the interaction's features."""
    return np.asarray(np.ravel_multi_index(np.ix_(*level_places), shape_of(whole)), np.int64).ravel()


def with_cells(interaction: Interaction, used: NDArray[np.bool_]) -> Interaction:
    """With only the levels that some marked feature has."""
    cells = used.reshape(shape_of(interaction))
    return tuple(
        Column(name, tuple(level for at, level in enumerate(levels) if cells.take(at, axis).any()))
        for axis, (name, levels) in enumerate(interaction)
    )
