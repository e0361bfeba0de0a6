"""The table of subgradient sums.

Each entry has one writer, whose round is its version, and merging keeps the higher version.
So messages may be lost, repeated or reordered, and no subgradient is ever counted twice.
An entry is the sum of weighted subgradients, followed by the sum of the weights.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.protocol.shapes import require


class Memory(ABC):
    """What a node knows of the network's work. `total` is the base plus all of it."""

    def __init__(self, members: int, own: int, base: Floats, first_round: int) -> None:
        self.own, self.base = own, base
        self.rounds: Integers = np.full(members, first_round, dtype=np.int64)
        self.total = base.copy()
        self.first_rounds = self.rounds.copy()  # what every member holds without being told

    @abstractmethod
    def add(self, increment: Floats, new_round: int) -> None:
        """Records this node's own work up to `new_round`."""

    @abstractmethod
    def entries_since(self, held: Integers) -> Floats:
        """What a peer lacks if it holds the rounds `held`."""

    @abstractmethod
    def merge(self, sender: int, rounds: Integers, held: Integers, entries: Floats) -> bool:
        """Takes in a peer's `entries_since(held)`, and says whether any of it was new."""

    def set_offset(self, offset: float) -> None:  # noqa: B027
        """Before a merge: what turns a time on the sender's clock into ours."""


class Table(Memory):
    def __init__(self, members: int, own: int, base: Floats, first_round: int) -> None:
        super().__init__(members, own, base, first_round)
        self.width = len(base)
        self.former_anchor: int | None = None  # the number of the one that its entries were carried from
        self._ones = np.ones(members)

    @cached_property
    def entries(self) -> Floats:
        """Made when first needed: a wide job has a new table for each plan, and never writes in one."""
        return np.zeros((len(self.rounds), self.width))

    def add(self, increment: Floats, new_round: int) -> None:
        self.entries[self.own] += increment
        self.total += increment
        self.rounds[self.own] = new_round

    def entries_since(self, held: Integers) -> Floats:
        if not (newer := self.rounds > held).any():
            return np.zeros((0, self.width))
        return self.entries.compress(newer, axis=0)

    def merge(self, sender: int, rounds: Integers, held: Integers, entries: Floats) -> bool:
        slots = (rounds > held).nonzero()[0]
        require(entries.shape == (len(slots), self.width), "the entries don't fit the table")
        newer = (rounds > self.rounds)[slots].nonzero()[0]
        if not len(newer):
            return False
        slots = slots[newer]
        self._store(slots, entries.take(newer, axis=0))
        self.rounds[slots] = rounds[slots]
        return True

    def carry(self, old: "Table", old_slots: Integers, new_slots: Integers) -> None:
        """Keeps the entries that go on from one view into the next."""
        self._store(new_slots, old.entries[old_slots])
        self.rounds[new_slots] = old.rounds[old_slots]

    def _store(self, slots: Integers, entries: Floats) -> None:
        self.entries[slots] = entries
        self.total = self._ones.dot(self.entries)
        self.total += self.base
