"""What a node needs of an optimisation method."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.gossip.table import Memory, Table
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.messages import Arrays
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Anchor, Steering

ASTRAY = 1e140  # beyond any honest loss, and still far from overflow when it is summed or squared


class Place(NamedTuple):
    """Where a node stands in its group."""

    slot: int
    slots: int
    neighbours: list[int]
    share: float  # of all rows
    agents: int  # the processes that step: members and edges
    is_edge: bool = False


class Subgradient(NamedTuple):
    """Of a node's own mean loss."""

    model: Floats
    value: float
    gradient: Floats  # with the L2 penalty's

    @property
    def is_finite(self) -> bool:
        return abs(self.value) < ASTRAY and bool(self.gradient.dot(self.gradient) < ASTRAY**2)


class Method(ABC):
    """In each step a node takes a model from `play`, and gives `update` a subgradient of its rows there.

    `memory` is what gossip reads and merges into.
    """

    has_edges = False
    memory: Memory
    anchor: Anchor
    place: Place
    handover = Arrays()  # for a newcomer, beyond the table's total and the model

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.penalty = Penalty(settings)
        self.steering = Steering()

    @abstractmethod
    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        """Makes `memory` for a new anchor. `moves` has the new slot of each member that stays."""

    def change_columns(self) -> None:  # noqa: B027
        """Follows `start`, when the model's coordinates are new."""

    def follow(self, anchor: Anchor, steering: Steering) -> None:
        """Of each plan. The anchor has the present one's number."""
        self.steering = steering

    @property
    def is_awake(self) -> bool:
        return self.steering.awake

    @abstractmethod
    def point(self) -> Floats:
        """The node's present model."""

    def play(self, now: float) -> Floats:
        return self.point()

    @abstractmethod
    def update(self, found: Subgradient, new_round: int, now: float) -> None: ...

    def next_anchor(self, number: int, slots: int, moves: dict[int, int], now: float) -> Anchor:
        """The leader's, for a new view. The leader's own point stays where it is."""
        return Anchor(number, self.point(), int(self.memory.rounds.max()))

    def take_over(self, anchor: Anchor, total: Floats, model: Floats) -> Anchor:
        """The anchor under which a newcomer's empty table gives a peer's state."""
        return anchor._replace(point=model, base=NO_VECTOR, since=())

    def keep_own_work(self) -> None:  # noqa: B027
        """A newcomer is about to be admitted."""

    @property
    def round(self) -> int:
        return int(self.memory.rounds[self.memory.own])

    # Between a hub and its edges, for a method that `has_edges`. A vector that doesn't fit raises BadMessage.

    def for_edge(self, process_id: int, now: float) -> Floats:
        raise NotImplementedError

    def hear_hub(self, vector: Floats, hub_round: int) -> None:
        raise NotImplementedError

    def for_hub(self) -> Floats:
        raise NotImplementedError

    def hear_edge(self, process_id: int, vector: Floats, now: float) -> None:
        raise NotImplementedError


def base_of(anchor: Anchor) -> Floats:
    return anchor.base if len(anchor.base) else np.zeros(len(anchor.point) + 1)


def began_at(anchor: Anchor, slot: int) -> int:
    """The number of the anchor under which a member's entry was last zero."""
    return anchor.since[slot] if anchor.since else anchor.number


def beginnings(old: Anchor, number: int, slots: int, moves: dict[int, int]) -> tuple[int, ...]:
    """`since` of the anchor `number`, under which the entries of those who stay go on."""
    since = [number] * slots
    for slot, to in moves.items():
        since[to] = began_at(old, slot)
    return tuple(since)


def carry_over(
    table: Table, anchor: Anchor, old: tuple[Memory, Anchor] | None, moves: dict[int, int]
) -> None:
    """Fills a new anchor's table with the entries that go on from the old one."""
    if not anchor.since:
        return
    since = np.array(anchor.since)
    # An entry that began under an earlier anchor is not known to be zero, so any copy of it is news.
    is_older = since != anchor.number
    table.rounds[is_older] = table.first_rounds[is_older] = 0
    if old is None:
        return
    old_table, old_anchor = old
    if isinstance(old_table, Table):
        old_slots = np.fromiter(moves, np.int64)
        new_slots = np.fromiter(moves.values(), np.int64)
        old_since = np.array(old_anchor.since)[old_slots] if old_anchor.since else old_anchor.number
        goes_on = since[new_slots] == old_since
        table.former_anchor = old_anchor.number
        table.carry(old_table, old_slots[goes_on], new_slots[goes_on])
