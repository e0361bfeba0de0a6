"""The baseline, decentralised subgradient descent: nodes pass on their models and average them."""

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.gossip.table import Memory
from daeron_node.methods.base import Method, Place, Subgradient
from daeron_node.model.geometry import Geometry, euclidean
from daeron_node.protocol.shapes import require
from daeron_node.protocol.state import Anchor


class Mixing(Memory):
    """An entry is a node's model, followed by its number of neighbours.

    With Metropolis weights a node mixes the latest model of every neighbour. Pairwise, it takes the mean
    of its own model and the last one that it has received and not yet used.
    """

    def __init__(self, members: int, own: int, model: Floats, first_round: int, pairwise: bool) -> None:
        super().__init__(members, own, np.zeros(len(model) + 1), first_round)
        self.model, self.pairwise = model, pairwise
        self.neighbours: list[int] = []
        self.heard: dict[int, Floats] = {}
        # `rounds` also rises by hearsay, so it can't tell whether a neighbour's own message is news.
        self.heard_in: dict[int, int] = {}

    def meet(self, neighbours: list[int]) -> None:
        self.neighbours, self.heard, self.heard_in = neighbours, {}, {}

    def add(self, increment: Floats, new_round: int) -> None:
        mixed = self.model - increment[:-1]
        if self.heard:
            entries = np.array(list(self.heard.values()))
            # A pair is a graph in which both ends have one neighbour.
            degrees = np.ones(1) if self.pairwise else np.maximum(entries[:, -1], len(self.neighbours))
            mixed += (1 / (degrees + 1)).dot(entries[:, :-1] - self.model)
        if self.pairwise:
            self.heard = {}
        self.model = mixed
        self.rounds[self.own] = new_round

    def entries_since(self, held: Integers) -> Floats:
        entry = np.empty((1, len(self.base)))
        entry[0, :-1], entry[0, -1] = self.model, len(self.neighbours)
        return entry

    def merge(self, sender: int, rounds: Integers, held: Integers, entries: Floats) -> bool:
        require(entries.shape == (1, len(self.base)), "the model doesn't fit")
        sent_in = int(rounds[sender])
        if sent_in > self.heard_in.get(sender, -1) and (self.pairwise or sender in self.neighbours):
            if self.pairwise:
                self.heard = {}
            self.heard[sender], self.heard_in[sender] = entries[0], sent_in
        news = bool(np.count_nonzero(rounds > self.rounds))
        np.maximum(self.rounds, rounds, out=self.rounds)
        return news


class SubgradientDescent(Method):
    memory: Mixing

    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        model = self.memory.model if moves else self.penalty.snap(anchor.point)
        self.anchor, self.place = anchor, place
        self.geometry = Geometry(euclidean(len(model), self.settings.intercept), self.penalty)
        self.memory = Mixing(place.slots, place.slot, model, anchor.round, self.settings.method != "dgd")
        self.memory.meet(place.neighbours)

    def point(self) -> Floats:
        return self.memory.model

    def update(self, found: Subgradient, new_round: int, now: float) -> None:
        step, memory = self.settings.step, self.memory
        increment = np.append(found.gradient * (self.place.share * self.place.agents), 1.0)
        increment[0] *= self.settings.intercept
        memory.add(step * increment, new_round)
        if not self.penalty.smooth:
            memory.model = self.geometry.point(memory.model, np.zeros_like(found.model), step)
