"""The default method for agents, whose subgradients come when their programs push them."""

import math

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.methods.base import Place, Subgradient
from daeron_node.methods.default import Pull, TableTracking
from daeron_node.methods.pushed_gain import PushedGain
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Anchor

_LAGS_TO_COUNT = 3


class PushedTracking(TableTracking):
    has_edges = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.gain = PushedGain()
        self.pushers = 0.0
        self.wait = 0.0  # the usual time between two of this agent's pushes
        self.has_loss = False  # its program has given one

    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        """The program keeps its point until the next step, since the anchor's may be long out of date."""
        last = self.model if self.played_at > -math.inf else None
        super().start(anchor, place, moves)
        self.model = self.model if last is None else last

    @property
    def needs_metric(self) -> bool:
        return False

    @property
    def is_awake(self) -> bool:
        return True

    def _own_pull(self, found: Subgradient) -> Pull:
        if not found.is_finite:  # nothing was pushed lately
            return Pull(np.zeros(len(found.model) + 1), 0.0, self.played_at)
        share = 1 / self._count_pushers()
        loss = found.value if self.has_loss else self.loss or 0.0  # which leaves the mean to the others
        return Pull(share * np.append(found.gradient, 1.0), share * loss, self.played_at)

    def _count_pushers(self) -> float:
        """So that a step goes as far when some are cut off or push nothing.

        It falls over a few lags, but rises at once, or one that is back in range would outweigh the rest.
        """
        is_pushing = (self.memory.pulls[:, -1] > 0) & ~self.silent(0.0, self.played_at)
        is_pushing[self.memory.own] = True
        self.pushers = self.pushers or float(self.place.agents)
        weight = min(self.period / (_LAGS_TO_COUNT * (self.lag or self.first_lag)), 1.0)
        count = int(is_pushing.sum())
        self.pushers = max(self.pushers + weight * (count - self.pushers), count)
        return self.pushers

    def _own_lag(self, shares: Floats) -> float:
        return super()._own_lag(shares) + self.wait

    def _untuned_step(
        self, found: Subgradient, growing: Mask, others: float | None, now: float
    ) -> tuple[float, float]:
        pulls = self.memory.pulls[growing]
        strongest = _longest(pulls)
        gain = self.gain.common(others, _longest(self.pull.vector[None]), strongest)
        step, total = math.exp(gain), pulls.sum(axis=0)
        direction = -total[:-1]
        if not self.penalty.smooth:
            # Where a constraint or a penalty holds the point, the subgradients don't vanish, but this does.
            ahead = self.metric_geometry().point(found.model, step * total[:-1], step * float(total[-1]))
            direction = (ahead - found.model) / step
        self.gain.observe(direction, strongest, self.lag, now)
        return step, gain if self.gain.proposal is None else self.gain.proposal


def _longest(pulls: Floats) -> float:
    """By the root mean square, so that the first move is as long in each unknown, however many there are."""
    gradients = pulls[:, 1:-1]
    return float(np.linalg.norm(gradients, axis=1).max(initial=0.0)) / math.sqrt(gradients.shape[1])
