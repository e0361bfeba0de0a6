"""How subgradients spread under a schedule: the delays that occur, and Example 1's bound on them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from daeron.lab.paper.schedule import Schedule
from daeron_node.arrays import Integers
from daeron_node.extras import require


class Spread(NamedTuple):
    longest: int  # the least tau for which Assumption 2 holds
    mean: float  # over the subgradients that reached everyone
    lost: int  # subgradients that left with all who knew them
    slots: int  # that a table needs
    slot_of: dict[tuple[int, int], int]  # for an agent and the round in which it arrives


def trace_spread(schedule: Schedule) -> Spread:
    """Follows which subgradients each agent knows, which doesn't depend on their values.

    An entry of the table has one writer at a time. It passes to a newcomer only once all who are active
    agree on it, since the newcomer knows no more of its own past than its donor does.
    """
    agents = 1 + max(max(turn.active) for turn in schedule)
    writers = {agent: slot for slot, agent in enumerate(schedule[0].active)}
    slot_of = {(agent, 1): slot for agent, slot in writers.items()}
    known = np.zeros((agents, len(writers)), dtype=np.int64)  # the latest round of each entry
    written, common = np.zeros((2, len(writers)), dtype=np.int64)
    longest = delays = arrived = lost = 0
    for number, turn in enumerate(schedule, 1):
        active = list(turn.active)
        writers = {agent: slot for agent, slot in writers.items() if agent in turn.active}
        for agent, donor in turn.donors.items():
            known[agent] = known[donor]
        least, most = known[active].min(axis=0), known[active].max(axis=0)
        lost += int((written - most).sum())
        # The rounds after `common` and up to `least` have just reached everyone.
        count, oldest = least - common, number - 2 - common
        longest = max(longest, int(oldest[count > 0].max(initial=0)))
        delays += int((count * oldest - count * (count - 1) // 2).sum())
        arrived += int(count.sum())
        written, common = most, least
        for agent in turn.donors:
            free = sorted(set(np.flatnonzero(common == written).tolist()) - set(writers.values()))
            if not free:
                free = [len(written)]
                known = np.pad(known, ((0, 0), (0, 1)))
                written, common = np.append(written, 0), np.append(common, 0)
            slot = writers[agent] = slot_of[agent, number] = free[0]
            known[:, slot] = written[slot] = common[slot] = number - 1
        if number == len(schedule):  # what is still under way has been delayed too
            longest = max(longest, int((number - 1 - common)[common < written].max(initial=0)))
        if turn.links:
            one, other = np.array(turn.links).T
            np.maximum.at(known, np.append(one, other), known[np.append(other, one)])
        slots = list(writers.values())
        known[list(writers), slots] = written[slots] = number
    return Spread(longest, delays / max(arrived, 1), lost, len(written), slot_of)


def example_bound(schedule: Schedule, period: int) -> float | None:
    """max m_t B / (k - n) + B, or None if in some period the n changes are not under the connectivity k."""
    graphs = set()
    for first in range(period, len(schedule) - period + 2, period):
        turns, after = schedule[first - 1 : first - 1 + period], schedule[first - 1 + period :][:1]
        changes = len(set(turns[0].active) ^ set(after[0].active)) if after else 0
        graphs.add((turns[0].active, frozenset(link for turn in turns for link in turn.links), changes))
    if not graphs:
        return None
    most = margin = max(len(turn.active) for turn in schedule)
    adjacency = [(_adjacency(active, links), changes) for active, links, changes in graphs]
    for joined, changes in sorted(adjacency, key=lambda graph: graph[0].sum(axis=0).min() - graph[1]):
        margin = connectivity(joined, margin + changes) - changes
        if margin <= 0:
            return None
    return most * period / margin + period


def _adjacency(active: tuple[int, ...], links: frozenset[tuple[int, int]]) -> Integers:
    joined = np.zeros((max(active) + 1,) * 2, dtype=np.int64)
    for one, other in links:
        joined[one, other] = joined[other, one] = 1
    return joined[np.ix_(active, active)]


def connectivity(joined: Integers, cap: int) -> int:
    """The vertex connectivity of a graph, or `cap` if that is less (Esfahanian and Hakimi's pairs)."""
    sparse, graphs = require("scipy.sparse", "paper"), require("scipy.sparse.csgraph", "paper")
    count, poorest = len(joined), int(joined.sum(axis=0).argmin())
    around, shared = np.flatnonzero(joined[poorest]).tolist(), joined @ joined
    # Each vertex becomes an entrance and an exit, with room for one path between them.
    empty = np.zeros_like(joined)
    split = sparse.csr_matrix(np.block([[empty, np.eye(count)], [joined, empty]]).astype(np.int32))
    least = min(cap, len(around))
    for one, other in [*((poorest, other) for other in range(count)), *combinations(around, 2)]:
        if one != other and not joined[one, other] and shared[one, other] < least:
            least = min(least, int(graphs.maximum_flow(split, count + one, other).flow_value))
    return least
