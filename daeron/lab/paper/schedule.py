"""Who is active in each round, and who talks to whom."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from daeron_node.membership.topology import neighbours

AGENTS = 64
PERIOD = 20  # the paper's K
FLIP_CHANCE = 0.05  # and its p

Active = tuple[int, ...]


class Round(NamedTuple):
    active: Active
    links: Sequence[tuple[int, int]]  # each pair once; both ends send
    donors: Mapping[int, int]  # for each agent that arrives with this round, the one whose state it copies


Schedule = Sequence[Round]  # the paper's round t is schedule[t - 1]


def static_schedule(rounds: int, agents: int = AGENTS, topology: str = "grid") -> Schedule:
    names = tuple(map(str, range(agents)))
    links = [(one, to) for one in range(agents) for to in neighbours(topology, names, one) if one < to]
    return [Round(tuple(range(agents)), links, {})] * rounds


def open_schedule(
    rounds: int, seed: int, agents: int = AGENTS, period: int = PERIOD, chance: float = FLIP_CHANCE
) -> Schedule:
    """Algorithm 2. Flips that would leave nobody to copy from are drawn again."""
    generator = np.random.default_rng(seed % 2**64)
    active, schedule = tuple(range(agents // 2)), []
    for number in range(1, rounds + 1):
        donors = {}
        if number > 1 and number % period == 0:
            staying: list[int] = []
            while not staying:
                flipped = set(np.flatnonzero(generator.random(agents) < chance).tolist())
                staying = sorted(set(active) - flipped)
            donors = {agent: int(generator.choice(staying)) for agent in sorted(flipped - set(active))}
            active = tuple(sorted([*staying, *donors]))
        order = generator.permutation(active).tolist()
        schedule.append(Round(active, list(zip(order[::2], order[1::2], strict=False)), donors))
    return schedule
