"""A seeded schedule of kills and restarts."""

import heapq
import math
import random
from collections.abc import Collection, Iterator
from typing import NamedTuple

from daeron.local.cluster import LocalCluster


class Turn(NamedTuple):
    time: float
    name: str
    kill: bool


def plan_churn(names: list[str], kills: int, every: float, down_for: float, seed: int) -> Iterator[Turn]:
    """Kills come `every` seconds on average, and wait if they would leave no node running."""
    chance, now = random.Random(seed), 0.0
    restarts: list[Turn] = []
    for _ in range(kills):
        now += every * chance.uniform(0.5, 1.5)
        while restarts and (restarts[0].time < now or len(restarts) >= len(names) - 1):
            now = max(now, restarts[0].time + 1e-3)
            yield heapq.heappop(restarts)
        down = {turn.name for turn in restarts}
        victim = chance.choice([name for name in names if name not in down])
        yield Turn(now, victim, True)
        heapq.heappush(restarts, Turn(now + down_for, victim, False))
    yield from sorted(restarts)


class Churn:
    def __init__(self, cluster: LocalCluster, turns: Iterator[Turn]) -> None:
        self.cluster, self.turns = cluster, turns
        self.next = next(turns, None)
        self.down: set[str] = set()
        self.victims: set[int] = set()  # process ids

    @property
    def due(self) -> float:
        return self.next.time if self.next else math.inf

    def advance(self, elapsed: float, by_hand: Collection[str]) -> Iterator[str]:
        """Takes the turns that are due, and tells of each. What the user has stopped or started is left."""
        cluster = self.cluster
        while self.next and self.next.time <= elapsed:
            (_, name, kill), self.next = self.next, next(self.turns, None)
            if kill and cluster.processes[name].running:
                cluster.end(name)
                self.down.add(name)
                self.victims.add(cluster.pid(name))
                yield f"killed {name} (pid {cluster.pid(name)})"
            elif not kill and name in self.down:
                self.down.remove(name)
                if name not in by_hand:
                    cluster.restart(name)
                    yield f"restarted {name} (pid {cluster.pid(name)})"
