"""A worker's copy of the job's model: the anchor plus, for each writer, all its changes up to some number.

A change is added only on top of the one before it. So messages may be lost, repeated or reordered, and no
change is skipped or counted twice. Only the total is kept, so memory doesn't grow with the writers.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.protocol.shapes import require
from daeron_node.training.messages import Change, Outline, Singles

_LEAST_LOG_BYTES = 48 * 2**20
_LOG_BYTES_PER_PARAMETER = 32
_RECORD_BYTES = 400  # Python's own, for each change
LARGEST_VALUE = 1e30


def log_capacity(size: int) -> int:
    return max(_LEAST_LOG_BYTES, _LOG_BYTES_PER_PARAMETER * size)


def bytes_of(change: Change) -> int:
    return len(change.places) + len(change.values) + _RECORD_BYTES


def is_finite(values: Singles) -> bool:
    """With room to spare, so that sums stay finite too."""
    return not len(values) or bool(values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE)


def check_change(change: Change, size: int) -> None:
    is_sparse = len(change.places) == len(change.values) and len(change.values) % 4 == 0
    is_dense = not change.places and len(change.values) == 4 * size
    require(change.number > 0 and (is_sparse or is_dense), "a change doesn't fit the model")
    require(is_finite(np.frombuffer(change.values, "<f4")), "a change is not finite")
    if change.places:
        places = np.frombuffer(change.places, "<u4")
        require(places[-1] < size and (places[:-1] < places[1:]).all(), "a change's places are out of order")


def apply(change: Change, vector: Singles, operation: np.ufunc) -> None:
    values = np.frombuffer(change.values, "<f4")
    if change.places:
        operation.at(vector, np.frombuffer(change.places, "<u4"), values)
    elif change.values:
        operation(vector, values, out=vector)


class Waiting:
    """Changes that have come before those that they follow. The oldest go if there are too many."""

    def __init__(self, capacity: int) -> None:
        self.room = capacity
        self.changes: dict[tuple[int, int, int], Change] = {}

    def put(self, anchor: int, change: Change) -> None:
        self.take(anchor, change.writer, change.number)
        self.changes[anchor, change.writer, change.number] = change
        self.room -= bytes_of(change)
        while self.room < 0:
            self.take(*next(iter(self.changes)))

    def take(self, anchor: int, writer: int, number: int) -> Change | None:
        change = self.changes.pop((anchor, writer, number), None)
        if change is not None:
            self.room += bytes_of(change)
        return change

    def take_all(self, anchor: int) -> list[Change]:
        found = [change for (its_anchor, _, _), change in self.changes.items() if its_anchor == anchor]
        self.room += sum(map(bytes_of, self.changes.values()))
        self.changes = {}
        return found


class Replica:
    def __init__(self, outline: Outline, total: Singles) -> None:
        self.anchor = outline.anchor
        self.steps = outline.steps  # of all writers together
        self.total = total
        self.numbers: dict[int, int] = dict(outline.held.T.tolist())
        # The latest changes, for peers that missed them. Each writer's are consecutive, up to its last.
        self.logs: dict[int, deque[Change]] = {}
        self.order: deque[int] = deque()  # their writers, oldest first
        self.room = log_capacity(len(total))

    def number(self, writer: int) -> int:
        return self.numbers.get(writer, 0)

    def add(self, change: Change) -> None:
        assert change.number == self.number(change.writer) + 1
        apply(change, self.total, np.add)
        self.numbers[change.writer] = change.number
        self.steps += change.steps
        self.logs.setdefault(change.writer, deque()).append(change)
        self.order.append(change.writer)
        self.room -= bytes_of(change)
        while self.room < 0:
            self.room += bytes_of(self.logs[self.order.popleft()].popleft())

    def last_forgotten(self, writer: int) -> int:
        return self.number(writer) - len(self.logs.get(writer, ()))

    def changes_after(self, writer: int, number: int) -> Iterator[Change]:
        """Nothing, if the first of them has left the log."""
        first = number - self.last_forgotten(writer)
        if first >= 0 and (log := self.logs.get(writer)):
            yield from (log[place] for place in range(first, len(log)))

    def holdings(self) -> Integers:
        """As in a Digest."""
        rows = [(writer, number, self.last_forgotten(writer)) for writer, number in self.numbers.items()]
        return np.array(rows, dtype=np.int64).reshape(-1, 3).T

    def outline(self) -> Outline:
        return Outline(self.anchor, self.steps, self.holdings()[:2])
