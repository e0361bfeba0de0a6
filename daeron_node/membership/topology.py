"""Who gossips with whom. Every member works out the same graph from the same list of names."""

import math
from collections.abc import Collection
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from daeron_node.protocol.settings import OWN_GRAPH, Settings

_DEGREE = 4
_SWAPS_PER_LINK = 4
_SIDE = 2**24  # whole coordinates, so that no machine rounds a distance differently


def is_open(settings: Settings) -> bool:
    """Whether any two nodes may be linked, so that a direct message to the leader is worth a try."""
    return settings.topology in ("random", "complete")


def neighbours(
    kind: str, names: tuple[str, ...], slot: int, links: tuple[tuple[str, str], ...] = ()
) -> list[int]:
    count, (kind, _, size) = len(names), kind.partition(":")
    match kind:
        case _ if kind == OWN_GRAPH:
            found = _linked(names, links)[slot]
        case "complete":
            found = set(range(count))
        case "ring":
            found = {(slot - 1) % count, (slot + 1) % count}
        case "line":
            found = {slot - 1, slot + 1}
        case "grid":
            width = math.isqrt(count - 1) + 1
            found = {slot - width, slot + width}
            found |= {other for other in (slot - 1, slot + 1) if other // width == slot // width}
        case "star":
            found = {0} if slot else set(range(count))
        case "exponential":
            hops = [2**power for power in range((count - 1).bit_length())]
            found = {(slot + sign * hop) % count for hop in hops for sign in (1, -1)}
        case "regular":
            found = _regular(names, int(size or _DEGREE))[slot]
        case "geometric":
            # The default is about where a random geometric graph becomes connected.
            radius = float(size or round(math.sqrt(math.log(count) / (2 * count)), 6))
            found = _geometric(names, radius)[slot]
        case _:
            found = {other for ring in _rings(names) for other in ring[slot]}
    # Starting after the node itself spreads the first messages over the receivers.
    return sorted(
        (other for other in found - {slot} if 0 <= other < count), key=lambda to: (to - slot) % count
    )


def reachable(settings: Settings, names: Collection[str], start: str) -> set[str]:
    """The names that the graph connects to `start`. Only a user's own graph can fall apart."""
    if settings.topology != OWN_GRAPH:
        return set(names)
    ordered = tuple(sorted({*names, start}))
    around, reached = _linked(ordered, settings.links), [ordered.index(start)]
    seen = set(reached)
    for slot in reached:
        reached += around[slot] - seen
        seen |= around[slot]
    return {ordered[slot] for slot in seen}


def position(name: str) -> tuple[int, int]:
    """A node's place in the geometric graph's square, which it keeps as others come and go."""
    return divmod(_hash(name, b"place") % _SIDE**2, _SIDE)


def _hash(text: str, salt: bytes) -> int:
    return int.from_bytes(blake2b(text.encode(), salt=salt).digest()[:16])


def _shuffled(names: tuple[str, ...], salt: bytes) -> list[int]:
    return sorted(range(len(names)), key=lambda slot: _hash(names[slot], salt))


def _adjacent(count: int, pairs: list[tuple[int, int]]) -> list[set[int]]:
    around: list[set[int]] = [set() for _ in range(count)]
    for one, other in pairs:
        around[one].add(other)
        around[other].add(one)
    return around


@lru_cache(maxsize=2)
def _rings(names: tuple[str, ...]) -> list[dict[int, tuple[int, int]]]:
    """Rings in an order given by hashing the names: connected, and little changed when one name goes."""
    count, rings = len(names), []
    for salt in (b"a", b"b", b"c")[: 2 if count <= 32 else 3]:
        order = _shuffled(names, salt)
        rings.append({slot: (order[at - 1], order[(at + 1) % count]) for at, slot in enumerate(order)})
    return rings


@lru_cache(maxsize=2)
def _linked(names: tuple[str, ...], links: tuple[tuple[str, str], ...]) -> list[set[int]]:
    slots = {name: slot for slot, name in enumerate(names)}
    return _adjacent(len(names), [(slots[a], slots[b]) for a, b in links if a in slots and b in slots])


@lru_cache(maxsize=2)
def _regular(names: tuple[str, ...], degree: int) -> list[set[int]]:
    """A ring, which keeps it connected, with chords mixed by swapping their ends, which keeps the degrees."""
    count, order = len(names), _shuffled(names, b"regular")
    degree = min(degree, count - 1)
    places = [(at, at + hop) for hop in range(2, degree // 2 + 1) for at in range(count)]
    places += [(at, at + count // 2) for at in range(count // 2) if degree % 2]
    chords = [(order[one], order[other % count]) for one, other in places]
    around = _adjacent(count, chords + [(order[at - 1], order[at]) for at in range(count)])
    state = _hash(" ".join(names), b"swaps")
    for turn in range(_SWAPS_PER_LINK * len(chords)):
        state = (state * 6364136223846793005 + 1442695040888963407) % 2**64  # Knuth's generator
        first, second = turn % len(chords), (state >> 32) % len(chords)
        (a, b), (c, d) = chords[first], chords[second]
        if len({a, b, c, d}) == 4 and d not in around[a] and b not in around[c]:
            chords[first], chords[second] = (d, a), (c, b)
            for node, old, new in ((a, b, d), (b, a, c), (c, d, b), (d, c, a)):
                around[node].remove(old)
                around[node].add(new)
    return around


@lru_cache(maxsize=2)
def _geometric(names: tuple[str, ...], radius: float) -> list[set[int]]:
    """The pairs within the radius, and the shortest spanning tree (Prim's), which keeps it connected."""
    x, y = np.array([position(name) for name in names], np.int64).T.copy()
    count, reach, far = len(names), int(radius * _SIDE) ** 2, 4 * _SIDE**2
    outside, nearest, through = np.ones(count, bool), np.full(count, far), np.zeros(count, np.int64)
    pairs, newest = [], 0
    for _ in range(count - 1):
        outside[newest], nearest[newest] = False, far
        squares = (x - x[newest]) ** 2 + (y - y[newest]) ** 2
        pairs += [(newest, other) for other in np.flatnonzero(outside & (squares <= reach)).tolist()]
        closer = outside & (squares < nearest)
        nearest[closer], through[closer] = squares[closer], newest
        newest = int(nearest.argmin())
        pairs.append((newest, int(through[newest])))
    return _adjacent(count, pairs)
