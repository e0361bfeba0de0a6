"""Withholds small counts, and as many others as it takes for the margins not to give them back."""

import numpy as np

from daeron_node.arrays import Floats, Integers, Mask


def is_small(counts: Floats, least: int) -> Mask:
    return (counts > 0) & (counts < least)


def merged_groups(rows: Floats, least: int) -> Integers:
    """The group of each level: its own, unless it is one of the smallest, which share one of `least` rows.

    The numbers have no gaps, and levels with no rows join the first group.
    """
    is_merged = _topped_up(is_small(rows, least), rows[None, :], least)
    own = np.where(is_merged, len(rows), np.arange(len(rows)))
    return np.searchsorted(np.unique(own[rows > 0]), own) * (rows > 0)


def withheld_levels(cells: Floats, least: int) -> tuple[Mask, Mask]:
    """The levels whose totals are withheld, and those whose counts by group are. `cells` has a row a level.

    Whole levels go, so what can be worked out is a block's margins. Those are 0 or at least `least`, and a
    cell of a block can be as large as the smaller of its margins. So no small count is known to be one.
    """
    totals = cells.sum(axis=1)
    overall = _topped_up(is_small(totals, least), totals[None, :], least)
    return overall, _topped_up(overall | is_small(cells, least).any(axis=1), cells.T, least)


def _topped_up(marked: Mask, counts: Floats, least: int) -> Mask:
    """Marks more columns of `counts`, the smallest first, until no row's marked counts have a small sum."""
    marked = marked.copy()
    while (short := is_small(counts @ marked, least)).any():
        helpful = np.flatnonzero(~marked & (counts[short] > 0).any(axis=0))
        if not len(helpful):
            break
        marked[helpful[counts[:, helpful].sum(axis=0).argmin()]] = True
    return marked
