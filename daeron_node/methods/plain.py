"""Algorithm 1 of Hsieh, Iutzeler, Malick and Mertikopoulos, as published.

A node plays the projection of -eta z, where z is the sum of all the subgradients that it knows of, and adds
its own subgradient at that point to what it knows. Gossip does the rest.

An edge has no entry in the table. It sends its hub the sum of all that it has added under the present anchor,
and the hub adds the part that is new to its own entry. A change of edges takes a new view, with an anchor
under which every such sum starts from zero, so an edge that moves to another hub is never counted twice.
"""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.gossip.buffer import Buffer
from daeron_node.gossip.table import Table
from daeron_node.methods.base import Method, Place, Subgradient, base_of, beginnings, carry_over
from daeron_node.methods.step_rules import plain_rate
from daeron_node.model.geometry import Geometry, euclidean
from daeron_node.protocol.shapes import require
from daeron_node.protocol.state import Anchor

_HUB = 0  # an edge's table has an entry for all the rest of the network, and then its own


class DualAveraging(Method):
    has_edges = True
    squares: float | None = None  # the sum of m_s^2, from a driver that knows every m_s itself
    pending: Floats | None = None  # work from elsewhere, which joins the entry with the next step

    def point(self) -> Floats:
        t, known = self.round + 1, self.memory.total[-1]
        eta = plain_rate(self.settings, t, self._squares(t), known)
        return self.geometry.point(self.anchor.point, eta * self.memory.total[:-1], eta * known)

    def update(self, found: Subgradient, new_round: int, now: float) -> None:
        # With as many rows on every node, as in the paper, the factor is 1.
        self.record(np.append(found.gradient * (self.place.share * self.place.agents), 1.0), new_round)

    def record(self, increment: Floats, new_round: int) -> None:
        self.memory.add(increment if self.pending is None else increment + self.pending, new_round)
        self.pending = None

    # Anchors

    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        old = (self.memory, self.anchor) if moves else None
        self.geometry = Geometry(euclidean(len(anchor.point), self.settings.intercept), self.penalty)
        self.anchor, self.place = anchor, place
        self.taken: dict[int, Floats] = {}  # of each edge's sum
        if self.settings.memory == "buffer" and not place.is_edge:
            self.memory = Buffer(place.slots, place.slot, base_of(anchor), anchor.round, self.settings.buffer)
        else:
            self.memory = Table(place.slots, place.slot, base_of(anchor), anchor.round)
            carry_over(self.memory, anchor, old, moves)

    def change_columns(self) -> None:
        self.pending = None

    def next_anchor(self, number: int, slots: int, moves: dict[int, int], now: float) -> Anchor:
        """The entries of those who stay go on, so that no subgradient in flight is lost."""
        memory, last = self.memory, int(self.memory.rounds.max())
        if isinstance(memory, Table):
            base = memory.base + np.delete(memory.entries, list(moves), axis=0).sum(axis=0)
        else:
            base, moves = memory.total.copy(), {}
        since = beginnings(self.anchor, number, slots, moves)
        return Anchor(number, self.anchor.point, last, base, since, self._squares(last))

    def take_over(self, anchor: Anchor, total: Floats, model: Floats) -> Anchor:
        return anchor._replace(base=total, since=())

    def keep_own_work(self) -> None:
        self.pending = self.memory.total - self.memory.base

    def _squares(self, up_to: int) -> float:
        if self.squares is not None:
            return self.squares
        return self.anchor.squares + self.place.agents**2 * max(up_to - self.anchor.round, 0)

    # Hubs and edges

    def for_edge(self, process_id: int, now: float) -> Floats:
        """The table's total, less what this edge has added to it."""
        rest: Floats = self.memory.total - self.taken.get(process_id, 0.0)
        return rest if self.pending is None else rest + self.pending

    def hear_hub(self, vector: Floats, hub_round: int) -> None:
        # A version must be above the anchor's round to be merged.
        self.memory.merge(_HUB, np.array([hub_round + 1, 0]), np.zeros(2, dtype=np.int64), vector[None])

    def for_hub(self) -> Floats:
        assert isinstance(self.memory, Table)
        return np.array(self.memory.entries[self.memory.own])

    def hear_edge(self, process_id: int, vector: Floats, now: float) -> None:
        require(vector.shape == self.memory.total.shape, "an edge's sum doesn't fit")
        work = vector - self.taken.get(process_id, 0.0)
        self.pending = work if self.pending is None else self.pending + work
        self.taken[process_id] = vector
