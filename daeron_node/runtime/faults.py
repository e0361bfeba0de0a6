"""Delays, losses and slowness on demand, for trying a job under bad conditions."""

import random
from collections import deque
from typing import NamedTuple


class Faults(NamedTuple):
    delay: float = 0.0  # seconds added to each message between nodes
    drop: float = 0.0  # the share of those messages that is lost
    slowdown: float = 1.0  # how many times slower the node works
    seed: int = 0


class BadLink:
    def __init__(self, faults: Faults, name: str) -> None:
        self.faults, self.random = faults, random.Random(f"{faults.seed} {name}")
        self.held: deque[tuple[float, str, bytes]] = deque()

    def hold(self, address: str, data: bytes, now: float) -> None:
        if self.random.random() >= self.faults.drop:
            self.held.append((now + self.faults.delay, address, data))

    def release(self, now: float) -> list[tuple[str, bytes]]:
        due = []
        while self.held and self.held[0][0] <= now:
            due.append(self.held.popleft()[1:])
        return due
