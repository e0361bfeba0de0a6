"""Counts of events and of rows at risk, by group, on a grid of times."""

from typing import Literal, NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask, Matrix, Vector
from daeron_node.model.objective import Objective
from daeron_node.model.rows import FollowUp
from daeron_node.questions.base import expect, linear

MOST_GROUPS = 64
MOST_CELLS = 2**24  # groups times times


def follow_up_of(objective: Objective) -> FollowUp:
    follow_up = linear(objective).all.follow_up
    if follow_up is None:
        raise ValueError("this question is for rows with a time")
    return follow_up


class TimeMoments(NamedTuple):
    """Weighted sums."""

    weight: float
    times: float
    squares: float
    fractional_sites: float  # whose weights are not all whole numbers
    stratified_sites: float


class LocateTimes(NamedTuple):
    def blank(self) -> TimeMoments:
        return TimeMoments(0.0, 0.0, 0.0, 0.0, 0.0)

    def check(self, size: int, classes: int) -> None:
        expect(classes == 1, "a time is for one class")

    def answer(self, objective: Objective) -> TimeMoments:
        site, (time, _, strata) = linear(objective), follow_up_of(objective)
        weights = np.ones(site.rows) if site.weights is None else site.weights
        return TimeMoments(
            weight=site.weight,
            times=float(weights @ time),
            squares=float(weights @ time**2),
            fractional_sites=float(site.weights is not None and site.frequencies is None),
            stratified_sites=float(strata is not None),
        )


class LifeTable(NamedTuple):
    """A line for each group, and a column for each interval. An interval ends with its time on the grid."""

    rows: Vector
    at_risk: Matrix  # at the interval's end, with the rows that end there
    events: Matrix
    censored: Matrix
    entered: Matrix
    exposed: Matrix  # the events' denominator: a row that enters or is censored inside counts half


class CountEvents(NamedTuple):
    times: Vector  # rising
    codes: Vector  # a row's group is its features times these
    groups: int

    def blank(self) -> LifeTable:
        return LifeTable(np.zeros(self.groups), *np.zeros((5, self.groups, len(self.times))))

    def check(self, size: int, classes: int) -> None:
        expect(len(self.codes) == size - 1 and classes == 1, "the groups don't fit the model")
        expect(
            0 < self.groups <= MOST_GROUPS and 0 < self.groups * len(self.times) <= MOST_CELLS, "a bad grid"
        )
        expect((np.diff(self.times) > 0).all(), "the times don't rise")

    def answer(self, objective: Objective) -> LifeTable:
        site, (time, entry, _) = linear(objective), follow_up_of(objective)
        codes, length = self.codes[site.positions], len(self.times)
        groups = site.all.design.times(codes) + (site.centre @ codes if len(site.centre) else 0.0)
        starts = groups.round().clip(0, self.groups - 1).astype(np.int64) * (length + 1)
        weights = np.ones(site.rows) if site.weights is None else site.weights

        def tally(
            values: Floats, rows: Mask | bool = True, side: Literal["left", "right"] = "left"
        ) -> Floats:
            cells = starts + np.searchsorted(self.times, values, side)
            counts = np.bincount(cells, weights * rows, self.groups * (length + 1))
            return np.asarray(counts, dtype=float).reshape(self.groups, -1)

        is_event, is_inside = site.all.target > 0, ~np.isin(time, self.times)
        entry = np.full(site.rows, -np.inf) if entry is None else entry
        entered = tally(entry)
        at_risk = np.cumsum(tally(entry, side="right") - tally(time, side="right"), axis=1)
        exposed = at_risk + tally(time, is_inside & is_event) + tally(time, is_inside & ~is_event) / 2
        exposed -= tally(entry, (entry > self.times[0]) & ~np.isin(entry, self.times)) / 2
        tables = at_risk, tally(time, is_event), tally(time, ~is_event), entered, exposed
        return LifeTable(entered.sum(axis=1), *(table[:, :-1] for table in tables))
