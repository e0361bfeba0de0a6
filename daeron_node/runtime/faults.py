"""Delays, losses, cut links and slowness on demand, for trying a job under bad conditions."""

import math
import random
from collections import deque
from pathlib import Path
from typing import NamedTuple

_LOOK_EVERY = 0.02


class Faults(NamedTuple):
    delay: float = 0.0  # seconds added to each message between nodes
    drop: float = 0.0  # the share of those messages that is lost
    slowdown: float = 1.0  # how many times slower the node works
    seed: int = 0
    cuts_file: str = ""  # each line names two nodes that can't hear each other now


class CutLinks:
    def __init__(self, path: str, name: str) -> None:
        self.path, self.name = Path(path), name
        self.unheard: set[str] = set()
        self.next_look = -math.inf

    def is_cut(self, sender: str, now: float) -> bool:
        if now >= self.next_look:
            self.next_look = now + _LOOK_EVERY
            try:
                pairs = [line.split() for line in self.path.read_text("utf-8").splitlines()]
            except OSError:  # none was ever cut
                pairs = []
            self.unheard = {end for pair in pairs if self.name in pair for end in pair}
        return sender in self.unheard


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
