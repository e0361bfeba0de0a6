"""What the rest of a node sees of a method that is written on the public class: a model and a round."""

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.gossip.table import Memory
from daeron_node.methods import public
from daeron_node.methods.base import Method, Place, Subgradient
from daeron_node.protocol.messages import Arrays
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Anchor


class Rounds(Memory):
    """Gossip carries only the members' rounds, since the method has its own messages."""

    def add(self, increment: Floats, new_round: int) -> None:
        self.rounds[self.own] = new_round

    def entries_since(self, held: Integers) -> Floats:
        return np.zeros((0, 0))

    def merge(self, sender: int, rounds: Integers, held: Integers, entries: Floats) -> bool:
        np.maximum(self.rounds, rounds, out=self.rounds)
        return False


class Hosted(Method):
    model: Floats

    def __init__(self, settings: Settings, kind: type[public.Method]) -> None:
        super().__init__(settings)
        self.kind = kind

    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        first_round = max(anchor.round, self.round) if moves else anchor.round
        self.anchor, self.place = anchor, place
        self.memory = Rounds(place.slots, place.slot, np.zeros(len(anchor.point) + 1), first_round)

    def change_columns(self) -> None:
        self.model, self.handover = self.anchor.point, Arrays()

    def point(self) -> Floats:
        return self.model

    def update(self, found: Subgradient, new_round: int, now: float) -> None:
        self.memory.add(found.gradient, new_round)
