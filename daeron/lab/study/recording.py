"""What a trial leaves behind, in the simulator or on processes, and the measures taken from it."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daeron.churn.trace import Plan, members_over_time
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.measures import Models, measure, running_loss
from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings

MEASURES = ("instant_gap", "running_loss", "published_gap", "subgradients", "sent_bytes")
CURVES = ("seconds", "subgradients", "sent_bytes", "instant_gap")
_POINTS = 100

Result = dict[str, Any]  # the MEASURES, "diverged", and "curves", as JSON holds them


class Recording(NamedTuple):
    """Times count from the job's beginning."""

    churn: Plan
    published: Models
    nodes: dict[str, Models]
    work: Floats  # rows of a time, and the subgradients and bytes of all nodes up to then


def counts_passes(settings: Settings) -> bool:
    """The default method works with the leader's evaluations. For any other, they only watch it."""
    return settings.method == "auto"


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
