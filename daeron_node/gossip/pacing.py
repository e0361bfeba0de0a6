"""Keeps the rounds of the published methods together, so that a node counts by its rows, not its speed."""

from daeron_node.arrays import Integers

_HOLDERS_LAG = 3  # rounds


def median_round(rounds: Integers, heard: Integers) -> int:
    """The lower median over the members that are heard from, so that no minority holds the rest back."""
    if len(heard) <= 32:
        every = rounds.tolist()
        return int(sorted([every[slot] for slot in heard.tolist()])[(len(heard) - 1) // 2])
    chosen, middle = rounds[heard], (len(heard) - 1) // 2
    chosen.partition(middle)
    return int(chosen[middle])


def pace(rounds: Integers, heard: Integers, holder: int | None) -> int:
    """The last round from which to step. `holder` has more than half of the rows, and so is no minority."""
    median = median_round(rounds, heard)
    if holder is None or holder not in heard:
        return median
    return min(median, int(rounds[holder]) + _HOLDERS_LAG)
