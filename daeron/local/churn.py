"""A seeded schedule of kills and restarts."""

import random
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from daeron.local.cluster import LocalCluster


class Turn(NamedTuple):
    time: float
    name: str
    kill: bool


def plan_churn(names: list[str], kills: int, every: float, down_for: float, seed: int) -> list[Turn]:
    """Kills come `every` seconds on average, and wait if they would leave no node running."""
    chance, turns = random.Random(seed), []
    back_at, now = dict.fromkeys(names, 0.0), 0.0
    for _ in range(kills):
        now = max(
            now + every * chance.uniform(0.5, 1.5), sorted(back_at.values())[min(1, len(names) - 1)] + 1e-3
        )
        victim = chance.choice([name for name in names if back_at[name] < now])
        back_at[victim] = now + down_for
        turns += [Turn(now, victim, True), Turn(now + down_for, victim, False)]
    return sorted(turns, key=lambda turn: turn.time)


class Churn:
    def __init__(self, cluster: LocalCluster, turns: list[Turn], say: Callable[[str], None]) -> None:
        self.cluster, self.turns, self.say = cluster, deque(turns), say

    def advance(self, elapsed: float) -> None:
        while self.turns and self.turns[0].time <= elapsed:
            _, name, kill = self.turns.popleft()
            if kill:
                self.cluster.end(name)
                self.say(f"killed {name} (pid {self.cluster.pid(name)})")
            else:
                self.cluster.restart(name)
                self.say(f"restarted {name} (pid {self.cluster.pid(name)})")
