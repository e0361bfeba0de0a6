"""One trial of a study, and the measures taken from its recording."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daeron.churn.trace import members_over_time
from daeron.lab.driver.scenario import Recording
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.measures import Models, measure, running_loss

MEASURES = ("instant_gap", "running_loss", "published_gap", "subgradients", "sent_bytes")
CURVES = ("seconds", "subgradients", "sent_bytes", "instant_gap")
_POINTS = 100

Flags = dict[str, Any]
Result = dict[str, Any]  # the MEASURES, "diverged", and "curves", as JSON holds them


class Trial(NamedTuple):
    case: str  # the values of the lists at the top of the file, in words
    method: str
    choice: str  # those of the method's own lists
    seed: int
    flags: Flags
    files: list[str]

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.method, self.choice, self.case, f"seed {self.seed}")))


def diverged() -> Result:
    return dict.fromkeys(MEASURES) | {"diverged": True, "curves": {name: [] for name in CURVES}}


def result_of(recording: Recording, judge: Judge, seconds: float) -> Result:
    churn, published, nodes, work = recording
    # Measuring starts at time 0 for every method, however late it first publishes.
    none = np.full((1, judge.size), np.nan)
    published = Models(np.append(0.0, np.maximum(published.times, 0)), np.vstack((none, published.values)))
    gap = measure(judge, members_over_time(churn), published, nodes, seconds)
    edges = np.linspace(0, seconds, _POINTS + 1)
    counts = [np.interp(edges[1:], work[:, 0], column).round() for column in work.T[1:]]
    gaps = np.array([gap.instant_gap(since, until) for since, until in pairwise(edges)])
    late = 0.75 * seconds
    measures = gap.instant_gap(late), running_loss(judge, gap), gap.published_gap(late)
    values = (*measures, *(float(count[-1]) for count in counts))
    curves = {
        name: list(map(_finite, it.tolist()))
        for name, it in zip(CURVES, (edges[1:], *counts, gaps), strict=True)
    }
    return dict(zip(MEASURES, map(_finite, values), strict=True)) | {"diverged": False, "curves": curves}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
