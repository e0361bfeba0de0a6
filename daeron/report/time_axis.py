"""A time axis on which pauses are drawn narrow. A job may fit for a second and then rest for a day."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from daeron.report.membership import CHANGES
from daeron.report.run import Run
from daeron_node.arrays import Floats

_SILENCE = 5.0  # working nodes write at least a line a second
_WIDEST_PAUSE, _ALL_PAUSES = 0.07, 0.3  # as shares of the busy time


class Pause(NamedTuple):
    start: float
    end: float
    resting: bool  # otherwise, nothing is known to have run


def find_pauses(run: Run) -> list[Pause]:
    """The stretches in which no node wrote a `loss` line, came or went."""
    if not run.lines:
        return []
    # A change of nodes ends a rest, though the next line may take a while.
    others = [run.began, run.ended, *(mark.time for mark in run.marks if mark.kind in CHANGES)]
    times = np.concatenate([others, *(lines["time"] for lines in run.lines.values())])
    final = np.concatenate([np.zeros(len(others), bool), *(lines.final for lines in run.lines.values())])
    order = np.lexsort((final, times))
    times, final = times[order], final[order]
    gaps = np.diff(times)
    spacings = np.concatenate([np.diff(lines["time"]) for lines in run.lines.values()])
    usual = float(np.median(spacings)) if len(spacings) else 0.0
    silent = gaps > max(_SILENCE * run.stride, 5 * usual)
    # A verdict reaches the nodes one by one, and the moments between are no rests.
    rests = final[:-1] & (gaps > max(0.05, 0.01 * gaps[~final[:-1] & ~silent].sum()))
    return [Pause(times[at], times[at + 1], bool(rests[at])) for at in np.flatnonzero(rests | silent)]


class TimeAxis:
    """Maps Unix times to places from 0 to 1."""

    def __init__(self, run: Run) -> None:
        self.began, self.pauses = run.began, find_pauses(run)
        edges = [time for pause in self.pauses for time in pause[:2]]
        self.knots = np.array([run.began, *edges, max(run.ended, run.began + 1e-3)])
        widths = np.diff(self.knots)
        busy = max(widths[::2].sum(), 1e-3)
        widest = busy * min(_WIDEST_PAUSE, _ALL_PAUSES / max(len(self.pauses), 1))
        self.narrowed = bool((widths[1::2] > widest).any())
        widths[1::2] = np.minimum(widths[1::2], widest)
        self.places = np.append(0, np.cumsum(widths)) / widths.sum()
        self.busy_seconds = busy

    def __call__(self, times: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(times, float), self.knots, self.places))

    def ticks(self, most: int) -> tuple[list[float], list[str], str]:
        """Places, labels and their unit. The labels are true times, so they jump across a narrowed pause."""
        unit, size = next(
            (unit, size)
            for unit, size in (("hours", 3600), ("minutes", 60), ("seconds", 1))
            if self.busy_seconds > 10 * size or size == 1
        )
        locator = MaxNLocator(most, steps=[1, 2, 5, 10])
        step = float(np.diff(locator.tick_values(0, self.busy_seconds / size))[0])
        decimals = max(0, -int(np.floor(np.log10(step) + 1e-9)))
        spans = (self.knots.reshape(-1, 2) - self.began) / size
        values = [
            index * step
            for start, end in (spans if self.narrowed else [(0, spans[-1, 1])])
            for index in range(int(np.ceil(start / step)), int(end / step) + 1)
        ]
        places: list[float] = []
        labels = []
        for value in [*values, spans[-1, 1]] if self.narrowed else values:
            place, label = float(self(self.began + value * size)), f"{value:,.{decimals}f}"
            if not places or place > places[-1] + (len(label) + 2) / (11 * most):
                places.append(place)
                labels.append(label)
        return places, labels, unit
