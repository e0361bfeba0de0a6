"""The paper's other way to keep state: one running sum, and the latest subgradients to pass on."""

from collections import deque

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.core.table import Memory
from daeron_node.protocol.shapes import require


class Buffer(Memory):
    """An entry is [member, that member's previous round, its round, increment].

    An entry is added only on top of the one before it, so none is counted twice. If a delay outruns the
    buffer, the entry that a node needs next is gone, and it can't use that member's later ones either.
    `outrun` then holds the members for which this has been seen.
    """

    def __init__(self, members: int, own: int, base: Floats, first_round: int, length: int) -> None:
        super().__init__(members, own, base, first_round)
        self.recent: list[deque[Floats]] = [deque(maxlen=length) for _ in range(members)]
        self.outrun: set[int] = set()

    def add(self, increment: Floats, new_round: int) -> None:
        self._append(self.own, np.concatenate(((self.own, self.rounds[self.own], new_round), increment)))

    def _append(self, slot: int, entry: Floats) -> None:
        self.recent[slot].append(entry)
        self.total += entry[3:]
        self.rounds[slot] = int(entry[2])
        self.outrun.discard(slot)

    def rows_since(self, held: Integers) -> Floats:
        entries: list[Floats] = []
        for slot in np.flatnonzero(self.rounds > held):
            lacking = []
            for entry in reversed(self.recent[slot]):
                if entry[2] <= held[slot]:
                    break
                lacking.append(entry)
            entries += reversed(lacking)
        return np.array(entries).reshape(len(entries), len(self.base) + 3)

    def merge(self, sender: int, rounds: Integers, held: Integers, rows: Floats) -> bool:
        require(rows.shape[1] == len(self.base) + 3, "the entries don't fit the buffer")
        slots, previous, latest = rows[:, :3].T
        in_range = (slots >= 0) & (slots < len(self.rounds)) & (previous < latest) & (latest < 2.0**53)
        require(in_range.all(), "an entry is out of range")
        news = False
        for entry in rows:
            slot = int(entry[0])
            if entry[1] == self.rounds[slot]:
                self._append(slot, entry.copy())
                news = True
            elif entry[1] > self.rounds[slot] >= held[slot]:
                # The sender knew what we lack, and sent all it has: the next entry has left its buffer.
                self.outrun.add(slot)
        return news
