"""An agent's function, as far as its node knows it: the subgradients that were last pushed."""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.objective import Objective
from daeron_node.protocol.profiles import Profile

_WAITS_HELD = 3  # usual waits for the next push, after which the last one counts no more
_SLACK = 0.05  # seconds, since a busy machine delays any push
_LONGEST_WAIT = 600.0


class Batch(NamedTuple):
    """Some pushes, added up."""

    total: Floats
    size: int
    loss: float | None  # the latest that was given

    def plus(self, later: "Batch") -> "Batch":
        loss = self.loss if later.loss is None else later.loss
        return Batch(self.total + later.total, self.size + later.size, loss)


class Pushes(Objective):
    """Their mean stands until the next ones come, so an agent counts by time and not by its pushes."""

    def __init__(self, dimension: int) -> None:
        super().__init__()
        self.rows, self.weight, self.cells, self.profile = 1, 1.0, dimension, Profile()
        self.unused: Batch | None = None
        self.mean = np.zeros(1 + dimension)  # a model begins with an intercept, which stays 0
        self.loss: float | None = None
        self.pushed_at = -math.inf
        self.wait = 0.0  # the usual time between two pushes
        self.is_current = False

    def add(self, batch: Batch, now: float) -> None:
        self.unused = batch if self.unused is None else self.unused.plus(batch)
        self.passes += batch.size
        gap, self.pushed_at = now - self.pushed_at, now
        if 0 < gap < math.inf:
            # A gap counts by its length, so that pushes in bursts keep their weight. A pause is cut short.
            gap = min(gap, 2 * self._held_for, _LONGEST_WAIT)
            self.wait += (gap - self.wait) * gap / (gap + 3 * self.wait)

    @property
    def _held_for(self) -> float:
        return _WAITS_HELD * self.wait + _SLACK

    def note_time(self, now: float) -> None:
        self.is_current = now < self.pushed_at + self._held_for

    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]:
        """The value is NaN while there is no current push."""
        if (batch := self.unused) is not None:
            self.unused = None
            self.mean = np.append(0.0, batch.total / batch.size)
            self.loss = self.loss if batch.loss is None else batch.loss
        return (self.loss or 0.0) if self.is_current else math.nan, self.mean
