"""The baseline, decentralised subgradient descent: nodes pass on their models and average them."""

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.core.table import Memory
from daeron_node.protocol.shapes import require


class Mixing(Memory):
    """A row is a node's model, followed by its number of neighbours.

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
            rows = np.array(list(self.heard.values()))
            # A pair is a graph in which both ends have one neighbour.
            degrees = np.ones(1) if self.pairwise else np.maximum(rows[:, -1], len(self.neighbours))
            mixed += (1 / (degrees + 1)).dot(rows[:, :-1] - self.model)
        if self.pairwise:
            self.heard = {}
        self.model = mixed
        self.rounds[self.own] = new_round

    def rows_since(self, held: Integers) -> Floats:
        row = np.empty((1, len(self.base)))
        row[0, :-1], row[0, -1] = self.model, len(self.neighbours)
        return row

    def merge(self, sender: int, rounds: Integers, held: Integers, rows: Floats) -> bool:
        require(rows.shape == (1, len(self.base)), "the model doesn't fit")
        sent_in = int(rounds[sender])
        if sent_in > self.heard_in.get(sender, -1) and (self.pairwise or sender in self.neighbours):
            if self.pairwise:
                self.heard = {}
            self.heard[sender], self.heard_in[sender] = rows[0], sent_in
        news = bool(np.count_nonzero(rounds > self.rounds))
        np.maximum(self.rounds, rounds, out=self.rounds)
        return news
