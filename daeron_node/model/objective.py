"""A site's own function: the mean loss over its rows, without the penalty."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from daeron_node.arrays import Floats, Integers

LARGEST_LOSS = 1e250  # beyond any honest loss, and still far from overflow when it is summed


class Objective(ABC):
    """Models and subgradients are in the job's coordinates, of which this site may use only some."""

    rows: int
    weight: float  # the rows' weights, added up
    cells: int  # the numbers that a pass over them reads
    least_period = 0.0  # seconds between two of the table's steps, if more would bring nothing new
    profile: Any  # what a node tells the coordinator of them

    def __init__(self) -> None:
        self.site = ""  # its name, for what is given by site
        self.size = 0
        self.classes = 1
        self.positions: Integers = np.zeros(0, dtype=np.int64)  # of its features among the job's
        self.index: Integers | None = None  # of its coordinates in a model, unless they are all, in order
        self.passes = 0.0
        self.memory: dict[object, Any] = {}  # what one program's questions leave for the later ones

    def place(self, positions: Integers, size: int, label_codes: Floats, classes: int = 1) -> None:
        """Says where this site's features stand in a model of length `size`, and what its labels mean."""
        self.size = size
        self.classes = classes
        self.positions = positions
        self.index = None
        self.memory = {}
        if not np.array_equal(positions, np.arange(size // classes - 1)):
            self.index = (classes * np.append(0, positions + 1)[:, None] + np.arange(classes)).ravel()

    def subgradient(self, model: Floats, batched: bool = False) -> tuple[float, Floats]:
        """The value, which is not finite where it overflows, and a subgradient.

        With `batched`, a large site estimates both from a different part of its rows each time.
        """
        value, gradient = self._subgradient(self.narrow(model), batched)
        return value, self.widen(gradient)

    def is_large(self) -> bool:
        """Whether a sample of the rows saves time."""
        return False

    def narrow(self, vectors: Floats) -> Floats:
        """From the job's coordinates to this site's, along the last axis."""
        return vectors if self.index is None else vectors.take(self.index, axis=-1)

    def widen(self, own: Floats) -> Floats:
        """From this site's coordinates to the job's, along the last axis."""
        if self.index is None:
            return own
        wide = np.zeros((*own.shape[:-1], self.size))
        wide[..., self.index] = own
        return wide

    @abstractmethod
    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]:
        """In this site's own coordinates."""
