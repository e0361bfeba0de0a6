"""A run's true gap over time, as the lab's judge measures it and a report shows it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats


class Period(NamedTuple):
    """A time in which the members stay the same, measured at some moments. Each holds until the next."""

    members: frozenset[str]
    times: Floats
    end: float
    least: float
    published: Floats  # gaps, as shares of `least`
    nodes: dict[str, Floats]
    mean_losses: Floats  # of the nodes' models, or the published one's while none is known
    fixed: float  # the gap of a model that never moves from the optimum of all nodes


class Tracking(NamedTuple):
    """The published model's gap while nodes came and went."""

    mean: float
    worst: float
    ratio: float  # of `mean` to the mean gap of a model fixed at the optimum of all nodes
    changes: int
    seconds: float
    share: float  # of that time that was measured

    def describe(self) -> str:
        changes = f"{self.changes:,} change{'s' * (self.changes != 1)}"
        sampled = f" ({self.share:.0%} of it measured)" if self.share < 0.99 else ""
        ratio = f", {self.ratio:.2g} times that of a model fixed at the optimum of all nodes"
        return (
            f"over {changes} in {self.seconds:.1f} s{sampled}, the true gap was at worst {self.worst:.1e} "
            f"and on average {self.mean:.1e}{'' if math.isnan(self.ratio) else ratio}"
        )


class TrueGap(NamedTuple):
    periods: list[Period]
    changes: list[float]  # the times at which the members changed
    end: float
    sampled: bool  # whether some periods were left out for want of time

    def tracking(self) -> Tracking | None:
        """From the first change until the last has had the mean time between changes. None without churn."""
        if not self.changes:
            return None
        first, last = self.changes[0], self.changes[-1]
        # Nodes that fail together are one change, whose effect lasts.
        until = self.end if last < first + 0.1 else last + (last - first) / (len(self.changes) - 1)
        until, rows = min(until, self.end), [np.empty((3, 0))]
        for period in self.periods:
            lengths = np.diff(np.clip(np.append(period.times, period.end), first, until))
            rows.append(np.array([lengths, period.published, np.full(len(lengths), period.fixed)]))
        table = np.hstack(rows)
        lengths, gaps, fixed = table[:, (table[0] > 0) & ~np.isnan(table[1])]
        if not len(lengths):
            return None
        ratio = float(lengths @ gaps / (lengths @ fixed)) if lengths @ fixed > 1e-9 else math.nan
        mean, share = float(lengths @ gaps / lengths.sum()), float(lengths.sum() / (until - first))
        return Tracking(mean, float(gaps.max()), ratio, len(self.changes), until - first, share)

    def instant_gap(self, since: float = -math.inf, until: float = math.inf) -> float:
        """The paper's: the nodes' mean loss minus the least, averaged over that time."""
        return self._mean(lambda period: np.maximum(period.mean_losses - period.least, 0), since, until)

    def published_gap(self, since: float = -math.inf, until: float = math.inf) -> float:
        return self._mean(lambda period: period.published, since, until)

    def _mean(self, values_of: Callable[[Period], Floats], since: float, until: float) -> float:
        total = seconds = 0.0
        for period in self.periods:
            if period.times[0] < until and period.end > since:
                lengths = np.diff(np.clip(np.append(period.times, period.end), since, until))
                used = (lengths > 0) & ~np.isnan(values := values_of(period))
                total, seconds = total + lengths[used] @ values[used], seconds + lengths[used].sum()
        return float(total / seconds) if seconds else math.nan
