"""The other workers that are stepping: they decide this worker's share, its delay and its learning rates."""

import statistics
from typing import NamedTuple

from daeron_node.training.messages import Rates

PAUSE = 0.5  # seconds beyond a few of a worker's usual intervals, after which it is taken to have stopped
_PACE_MEMORY = 0.98  # for each step
_SLOWEST = 20  # times the median pace. A slower worker counts for less, or it would hold the job back.


class Colleague(NamedTuple):
    """As of its last update."""

    pace: float  # seconds a step
    interval: float  # seconds between its updates
    own_steps: int
    rates: Rates
    heard_at: float

    def is_stepping(self, now: float) -> bool:
        return now < self.heard_at + PAUSE + 3 * self.interval


class Pace:
    """This worker's seconds a step. A pause doesn't count."""

    def __init__(self) -> None:
        self.stepped_at = 0.0
        self.recent_seconds = self.recent_steps = 0.0

    @property
    def seconds(self) -> float:
        return max(self.recent_seconds / max(self.recent_steps, 1), 1e-6)

    def note_step(self, now: float) -> None:
        elapsed = now - self.stepped_at
        self.stepped_at = now
        if self.recent_steps and elapsed > PAUSE + 3 * self.seconds:
            elapsed = 3 * self.seconds + PAUSE / 10
        self.recent_seconds = _PACE_MEMORY * self.recent_seconds + elapsed
        self.recent_steps = _PACE_MEMORY * self.recent_steps + 1


def share_of(pace: float, colleagues: list[Colleague]) -> float:
    """In proportion to the time of a step, so that all workers weigh the same in each second."""
    paces = [pace, *(colleague.pace for colleague in colleagues)]
    slowest = _SLOWEST * statistics.median_low(paces)
    return min(pace, slowest) / sum(min(each, slowest) for each in paces)


def common_rates(own_steps: int, colleagues: list[Colleague]) -> Rates | None:
    """A restarted or slow worker's scheduler is behind, so the one that is furthest on counts for all."""
    furthest = max(colleagues, key=lambda colleague: colleague.own_steps, default=None)
    return furthest.rates if furthest and furthest.own_steps > own_steps else None


def mean_silence(colleagues: list[Colleague], now: float) -> float:
    return sum(max(now - colleague.heard_at, 0.0) for colleague in colleagues) / len(colleagues)
