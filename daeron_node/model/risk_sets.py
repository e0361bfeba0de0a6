"""Who is at risk at each event, and sums over those rows in linear time.

The distinct times of the events are numbered by stratum, latest first. A row is at risk over a run of those
numbers, so every sum is a running total. There is one term for each event. Of d events at one time, the k-th
term counts their rows at (d - k) / d of their weight, as Efron does.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from daeron_node.arrays import Floats, Integers, Mask
from daeron_node.model.rows import FollowUp

_EXACT_BITS = 50


def _sums_by(places: Integers, values: Floats, count: int) -> Floats:
    """Along the last axis. The place `count` is for what is to be left out."""
    if values.ndim == 1:
        return np.asarray(np.bincount(places, values, count + 1)[:count], dtype=float)
    return np.array([_sums_by(places, line, count) for line in values]).reshape(len(values), count)


def _in_pieces(add: Callable[[Floats], Floats], values: Floats, sizes: Floats) -> Floats:
    """`add(values)`, for a function that also subtracts, without losing the small among `sizes`.

    Each piece lies on a grid so coarse that any sum of its numbers is exact.
    """
    span = np.log2(sizes.sum()) - np.log2(sizes.min(where=sizes > 0, initial=math.inf))
    pieces = []
    for _ in range(math.ceil(span / _EXACT_BITS) if math.isfinite(span) else 0):
        shift = 2 * np.abs(values).sum(axis=-1, keepdims=True)
        shift = np.ldexp(1.0, np.frexp(shift)[1])
        piece = (values + shift) - shift
        pieces.append(add(piece))
        values = values - piece
    return sum(reversed(pieces), add(values))


class RiskSets:
    """Arrays "by row" are for `rows` alone: those that are ever at risk at an event, in that order."""

    def __init__(self, follow_up: FollowUp, is_event: Mask, weights: Floats) -> None:
        is_event = is_event & (weights > 0)
        first, stop, self.times = _runs(follow_up, is_event)
        rows = np.flatnonzero((first < stop) & (weights > 0))
        self.rows = rows[np.argsort(first[rows], kind="stable")]
        self.weights = weights[self.rows]
        first, stop = first[self.rows], stop[self.rows]

        self.events = np.flatnonzero(is_event[self.rows])  # the row of each term
        self.time_of = first[self.events]
        ties = np.bincount(self.time_of)[self.time_of]
        self.has_ties = bool((ties > 1).any())
        self.kept = 1 - (np.arange(len(ties)) - np.searchsorted(self.time_of, self.time_of)) / ties
        self.tied_weight = self.over_ties(self.weights[self.events])
        self.term_weights = self.tied_weight / ties

        # A row's own event is counted apart from the run, so that no sum is a difference of two.
        self.begin = first + is_event[self.rows]
        self.stop = stop
        self.has_gaps = bool((stop < self.times).any())

        # A block is a run of times that shares no row with any other: a stratum, or a part of one.
        is_start = np.append(True, first[1:] >= np.maximum.accumulate(stop)[:-1])[: len(first)]
        self.block_starts = np.flatnonzero(is_start)
        self.block_of = np.cumsum(is_start) - 1

    def over_ties(self, by_term: Floats) -> Floats:
        """For each term, the sum over the terms of its time."""
        if not self.has_ties:
            return by_term
        return _sums_by(self.time_of, by_term, self.times).take(self.time_of, axis=-1)

    def gather(self, by_row: Floats, sizes: Floats) -> Floats:
        """For each term, the sum over its risk set. `sizes` are rough sizes of the values."""
        others = _in_pieces(self._running, by_row, sizes) if self.has_gaps else self._running(by_row)
        tied = self.over_ties(by_row.take(self.events, axis=-1))
        if self.has_ties:
            tied *= self.kept
            others = others.take(self.time_of, axis=-1)
        tied += others
        return tied

    def scatter(self, by_term: Floats, sizes: Floats) -> Floats:
        """For each row, the sum over the terms at which it is at risk. It is `gather` transposed."""
        by_time = _sums_by(self.time_of, by_term, self.times)
        by_row = _in_pieces(self._over_runs, by_time, sizes) if self.has_gaps else self._over_runs(by_time)
        by_row[..., self.events] += self.over_ties(self.kept * by_term)
        return by_row

    def _running(self, by_row: Floats) -> Floats:
        changes = _sums_by(self.begin, by_row, self.times)
        if self.has_gaps:
            changes -= _sums_by(self.stop, by_row, self.times)
        return np.cumsum(changes, axis=-1)

    def _over_runs(self, by_time: Floats) -> Floats:
        from_here = np.zeros((*by_time.shape[:-1], self.times + 1))
        from_here[..., :-1] = np.cumsum(by_time[..., ::-1], axis=-1)[..., ::-1]
        return np.asarray(from_here.take(self.begin, axis=-1) - from_here.take(self.stop, axis=-1))

    def over_blocks(self, combine: np.ufunc, by_row: Floats) -> Floats:
        """For each row, the sum or the extreme of its block. With one block, the last axis has length 1."""
        if not len(self.rows):
            return by_row
        by_block: Floats = combine.reduceat(by_row, self.block_starts, axis=-1)
        return by_block if len(self.block_starts) == 1 else by_block.take(self.block_of, axis=-1)


def _runs(follow_up: FollowUp, is_event: Mask) -> tuple[Integers, Integers, int]:
    """For each row, the first event time at which it is at risk, and the one after its last."""
    time, entry, strata = follow_up
    times = np.unique(time[is_event])
    bases = np.zeros(len(time), np.int64) if strata is None else np.unique(strata, return_inverse=True)[1]
    bases = (bases + 1) * (len(times) + 1)
    exits = bases - np.searchsorted(times, time, side="right")
    entries = bases if entry is None else bases - np.searchsorted(times, entry, side="right")
    keys = np.unique(exits[is_event])
    return np.searchsorted(keys, exits), np.searchsorted(keys, entries), len(keys)


class Risks:
    """The risk sets at some scores. Each term is then a distribution over its rows."""

    def __init__(self, sets: RiskSets, scores: Floats) -> None:
        self.sets = sets
        own = scores[sets.rows]
        self.scores = own - sets.over_blocks(np.maximum, own)
        self.risks = sets.weights * np.exp(self.scores)
        self.totals = sets.gather(self.risks, self.risks)  # by term

    def means(self, by_row: Floats) -> Floats:
        """For each term."""
        sums = self.sets.gather(self.risks * by_row, self.risks)
        sums /= self.totals
        return sums

    def shared(self, by_term: Floats | float) -> Floats:
        """For each row, its part of each term's weight times that term's value."""
        hazards = self.sets.term_weights / self.totals
        return self.risks * self.sets.scatter(hazards * by_term, hazards)

    @cached_property
    def expected(self) -> Floats:
        """The weight of events that each row is expected to have."""
        return self.shared(1.0)
