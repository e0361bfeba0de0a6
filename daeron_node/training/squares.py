"""Adam's mean squared gradients, pooled over the workers.

A scale that differs between workers weighs their rows differently, and they then minimise something else.
The squares change slowly, so each worker sends one stretch of its own at a time, in bfloat16.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.protocol.shapes import require
from daeron_node.training.messages import Singles

Halves = NDArray[np.uint16]

_STEPS_PER_LAP = 100
_LEAST_STRETCH = 2**14
_LONGEST_STRETCH = 2**21
_MOST_HEARD = 128  # stretches, held while this worker is not stepping
_INFINITY = 0x7F80  # negative numbers and NaN are above it
_KEPT_STEPS = 1000  # a departed worker's squares count for as long as Adam would remember its gradients


def to_halves(values: Singles) -> Halves:
    rounded = (values.view(np.uint32) + 0x8000) >> 16
    halves: Halves = np.minimum(rounded, _INFINITY - 1).astype("<u2")
    return halves


def from_halves(halves: Halves) -> Singles:
    return (halves.astype(np.uint32) << 16).view(np.float32)


def read_halves(data: bytes | memoryview) -> Halves:
    require(len(data) % 2 == 0, "the squares are cut short")
    halves = np.frombuffer(data, "<u2")
    require(halves.max(initial=0) < _INFINITY, "a square is negative or not finite")
    return halves


class Stretch(NamedTuple):
    name: str
    start: int
    halves: Halves


class Squares:
    """The other workers'. A worker adds its own as they are now, so a sudden large gradient is tamed."""

    def __init__(self, size: int) -> None:
        self.heard: deque[Stretch] = deque(maxlen=_MOST_HEARD)  # from the network's thread
        self.rows: dict[str, Halves] = {}
        self.sum = np.zeros(size, np.float32)  # of the rows
        self.steps = 0  # of this worker
        self.renewed_at: dict[str, int] = {}  # by those steps
        self.next_start = 0
        self.outgoing = (0, b"")

    def hear(self, name: str, start: int, halves: Halves) -> None:
        self.heard.append(Stretch(name, start, halves))

    def take_heard(self) -> list[Stretch]:
        stretches = list(self.heard)
        self.heard.clear()
        return stretches

    def next_stretch(self) -> tuple[int, bytes]:
        """Of this worker's, to send now. It is empty if none is due."""
        outgoing, self.outgoing = self.outgoing, (0, b"")
        return outgoing

    def pool(
        self, own: Singles, stretches: list[Stretch], present: set[str], steps: int
    ) -> tuple[slice, Halves]:
        """After so many more steps. Returns a part of the parameters, and its mean over all workers."""
        is_first = not self.steps
        self.steps += steps
        self._take(stretches, own)
        self._forget_departed(present)
        start = self.next_start
        length = min(max(steps * len(own) // _STEPS_PER_LAP, _LEAST_STRETCH), _LONGEST_STRETCH)
        part = slice(start, min(start + length, len(own)))
        if not self.outgoing[1]:
            self.outgoing = (start, to_halves(own[part]).tobytes())
            self.next_start = part.stop % len(own)
        renewed = slice(None) if is_first else part
        return renewed, to_halves(self._mean(own, renewed))

    def _mean(self, own: Singles, part: slice) -> Singles:
        return (self.sum[part] + own[part]) / np.float32(len(self.rows) + 1)

    def _take(self, stretches: list[Stretch], own: Singles) -> None:
        for name, start, halves in stretches:
            if name not in self.rows:  # the mean stands for each of its stretches until that has come
                self.rows[name] = to_halves(self._mean(own, slice(None)))
                self.sum += from_halves(self.rows[name])
            self.rows[name][start : start + len(halves)] = halves
            self.renewed_at[name] = self.steps
        for start, length in {(stretch.start, len(stretch.halves)) for stretch in stretches}:
            self._add_up(slice(start, start + length))

    def _add_up(self, part: slice) -> None:
        """Afresh, since a difference would leave rounding errors far above the smallest squares."""
        self.sum[part] = sum(from_halves(row[part]) for row in self.rows.values())

    def _forget_departed(self, present: set[str]) -> None:
        for name, renewed_at in list(self.renewed_at.items()):
            if name not in present and self.steps > renewed_at + _KEPT_STEPS:
                del self.rows[name], self.renewed_at[name]
                self._add_up(slice(None))
