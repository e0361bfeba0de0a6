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

    def add(self, increment: Floats, new_round: int) -> None:
        mixed = self.model.copy()
        for row in self.heard.values():
            weight = 0.5 if self.pairwise else 1 / (max(len(self.neighbours), row[-1]) + 1)
            mixed += weight * (row[:-1] - self.model)
        if self.pairwise:
            self.heard.clear()
        self.model = mixed - increment[:-1]
        self.rounds[self.own] = new_round

    def rows_since(self, held: Integers) -> Floats:
        return np.append(self.model, len(self.neighbours))[None]

    def merge(self, sender: int, rounds: Integers, held: Integers, rows: Floats) -> bool:
        require(rows.shape == (1, len(self.base)), "the model doesn't fit")
        if self.pairwise:
            self.heard = {sender: rows[0]}
        elif sender in self.neighbours and (
            sender not in self.heard or rounds[sender] >= self.rounds[sender]
        ):
            self.heard[sender] = rows[0]
        news = bool((rounds > self.rounds).any())
        np.maximum(self.rounds, rounds, out=self.rounds)
        return news
