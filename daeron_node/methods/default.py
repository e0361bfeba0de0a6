"""The default: the paper's dual averaging in continuous time, in the metric of the pooled curvature.

A node's entry grows by `step * share * subgradient` in each second of its own clock, so a fast node gets no
more weight than a slow one. The step is 0.5 over the network's lag: the mean age of an entry, plus the time
between two subgradients. Every node works that out from the table, so no step waits for anybody.

An edge has no table. It is sent its hub's model, and the hub adds the edge's pull to its own.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats, Mask
from daeron_node.gossip.rates import GAIN, LAG, LOSS, RateTable
from daeron_node.methods.base import ASTRAY, Method, Place, Subgradient, base_of, beginnings, carry_over
from daeron_node.methods.gain import CosineGain
from daeron_node.model.factors import recentred, shifted
from daeron_node.model.geometry import Geometry, euclidean
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import require
from daeron_node.protocol.state import Anchor, Steering

_STEP = 0.5  # for each lag. A longer one follows a change sooner, but jitters more about a kink.
_SHORTEST_LAG, _LONGEST_LAG = 1e-4, 1e4
_LONGEST_PULL = 8  # its square in the inverse metric, over the loss. A node that the metric counts has 2.
_EDGE_MEMORY = 60.0  # seconds
_PAUSE = 4  # usual waits, after which one was a pause


class Pull(NamedTuple):
    """What one site adds to an entry's rate."""

    vector: Floats  # its share times its subgradient, and then its share
    loss: float  # times its share
    played_at: float  # by the clock of the entry's writer
    heard_at: float = 0.0
    wait: float = 0.0  # the usual time between two of an edge's


class TableTracking(Method):
    has_edges = True
    memory: RateTable

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.cosine = CosineGain() if settings.loss == "custom" else None
        self.geometry: Geometry | None = None
        self.alarmed = False  # it has seen a member fall silent, which needs no order to step
        self.damping = 1.0  # of its own pull, while the metric lacks curvature that its rows have
        self.first_lag = 0.05  # its driver's guess, until entries have been timed
        self.period = 0.0  # between its steps
        self.lag = 0.0
        self.speed = 0.0  # the step for each second
        self.played_at = self.stepping_since = -math.inf
        self.edges: dict[int, Pull] = {}
        self.lent: tuple[Floats, float] | None = None  # on an edge: a model to step at, and its hub's time
        self.pull = Pull(NO_VECTOR, 0.0, 0.0)  # its own latest
        self.loss: float | None = None  # the network's, by the entries and without the penalty

    # Anchors and plans

    def start(self, anchor: Anchor, place: Place, moves: dict[int, int]) -> None:
        old = (self.memory, self.anchor) if moves else None
        self.anchor, self.place, self.model = anchor, place, anchor.point
        self.memory = RateTable(place.slots, place.slot, base_of(anchor), anchor.round)
        carry_over(self.memory, anchor, old, moves)
        if not self.memory.is_written:
            self.played_at, self.loss = -math.inf, None

    def change_columns(self) -> None:
        self.geometry = self.lent = None
        self.edges = {}
        self.pull = Pull(NO_VECTOR, 0.0, 0.0)
        self.cosine = self.cosine and CosineGain()

    def follow(self, anchor: Anchor, steering: Steering) -> None:
        before, self.steering = self.steering, steering
        self.anchor, self.memory.base = anchor, base_of(anchor)
        if (steering.metric_version, steering.tuned) != (before.metric_version, before.tuned):
            self.geometry = None

    def next_anchor(self, number: int, slots: int, moves: dict[int, int], now: float) -> Anchor:
        """At the present model. The entries of those who stay go on, and its base cancels them."""
        table, last_round = self.memory, int(self.memory.rounds.max())
        if not (table.is_written and self.is_able):
            return Anchor(number, self.model, last_round)
        stays = np.zeros(len(table.rounds))
        stays[list(moves)] = 1.0
        since = beginnings(self.anchor, number, slots, moves)
        return Anchor(number, self.point_at(now), last_round, _cancelling(table.sum_at(now, stays)), since)

    def anchor_at(self, point: Floats, now: float) -> Anchor:
        """The present anchor, moved so that the table gives `point`. The entries go on."""
        base = _cancelling(self.memory.sum_at(now)) if self.memory.is_written else NO_VECTOR
        return self.anchor._replace(point=point, base=base)

    @property
    def needs_metric(self) -> bool:
        return self.cosine is None

    @property
    def is_able(self) -> bool:
        return not self.needs_metric or self.steering.metric is not None

    @property
    def is_awake(self) -> bool:
        if self.place.is_edge:
            return self.is_able and self.lent is not None
        return self.is_able and (self.steering.awake or self.alarmed or self.memory.is_written)

    def metric_geometry(self) -> Geometry:
        if self.geometry is None:
            metric = self.steering.metric or euclidean(len(self.model), intercept=False)
            self.geometry = Geometry(metric, self.penalty)
        return self.geometry

    # Steps

    def point(self) -> Floats:
        return self.model

    def point_at(self, now: float) -> Floats:
        anchor, geometry = self.anchor.point, self.metric_geometry()
        total = self.memory.base + self.memory.sum_at(now)
        if not np.abs(total).max() < ASTRAY:
            return anchor
        point = geometry.point(anchor, total[:-1], max(float(total[-1]), 0.0))
        if reach := self.steering.reach:
            length = geometry.length(shifted(point - anchor, geometry.centre))
            if length > reach:
                point = self.penalty.snap(anchor + reach / length * (point - anchor))
        return point if np.abs(point).max() < ASTRAY else anchor

    def play(self, now: float) -> Floats:
        if self.lent is not None:
            self.model, self.played_at = self.lent
            self.lent = None
            return self.model
        waited = now - self.played_at
        # One long wait is a freeze, and says nothing of the network's pace. Two in a row are this node's.
        was_frozen = self._pause < waited < math.inf and self.stepping_since < self.played_at
        if waited > self._pause:
            self.stepping_since = now
        self.played_at = now
        if was_frozen:
            self.memory.forget_ages()
        else:
            if waited < math.inf:
                self.period += (min(waited, self._pause) - self.period) / 4
            self.memory.learn_ages(now, self.period, self.lag or self.first_lag, now - self.stepping_since)
        self.model = self.point_at(now)
        return self.model

    @property
    def _pause(self) -> float:
        return _PAUSE * self.period + 2 * (self.lag or self.first_lag)

    def update(self, found: Subgradient, new_round: int, now: float) -> None:
        self.pull = self._own_pull(found)
        table = self.memory
        if self.place.is_edge:
            table.rounds[table.own] = new_round
            return
        pull, loss, edges_lag = self._with_edges(now)
        growing = table.growing(now)
        shares = np.abs(table.pulls[:, -1])
        own_lag = self._own_lag(shares) + edges_lag
        weights = shares * growing
        if (weight := float(weights.sum())) > 0:
            means = (weights @ table.entries[:, LAG:] / weight).tolist()
            lag, gain = means[LAG], means[GAIN]
            self.loss = float(growing @ table.entries[:, LOSS]) / weight
        else:
            lag, gain = own_lag, None
        self.lag = min(max(lag, _SHORTEST_LAG), _LONGEST_LAG)
        step, proposal = self.settings.step or _STEP, 0.0
        if not (self.needs_metric or self.settings.step):
            step, proposal = self._untuned_step(found, growing, gain, now)
        self.speed = step / self.lag
        table.renew(pull, (now, self.speed, loss, own_lag, proposal), self._pause, self.lag, new_round)

    def _own_pull(self, found: Subgradient) -> Pull:
        share = self.place.share
        if not found.is_finite:
            if self.cosine is not None:
                self.cosine.retreat()
            return Pull(np.zeros(len(found.model) + 1), 0.0, self.played_at)
        vector = np.append(found.gradient, 1.0)
        vector *= share
        if self.cosine is None:
            # A wild pull would take the digits of every sum that it is added to.
            geometry = self.metric_geometry()
            whitened = geometry.whitened(recentred(vector[:-1], -geometry.centre))
            square, most = float(whitened @ whitened), _LONGEST_PULL * self.steering.loss
            vector[:-1] *= min(self.damping, math.sqrt(most / square) if square > most else 1.0)
        return Pull(vector, share * found.value, self.played_at)

    def _own_lag(self, shares: Floats) -> float:
        usual_ages = self.memory.usual_ages
        weight = float(shares @ (usual_ages > 0))
        return self.period + (float(shares @ usual_ages) / weight if weight > 0 else self.first_lag)

    def _untuned_step(
        self, found: Subgradient, growing: Mask, others: float | None, now: float
    ) -> tuple[float, float]:
        """The step for each lag, and this node's proposal of a gain."""
        cosine = self.cosine
        assert cosine is not None
        pulls = self.memory.pulls[growing]
        lengths = np.linalg.norm(np.vstack((pulls, self.pull.vector))[:, :-1], axis=1)
        gain = cosine.common(found, others, float(lengths.max()))
        step = math.exp(gain)
        if now >= cosine.next_look:
            # Where a constraint or a penalty holds the model, the subgradients don't vanish, but this does.
            total = step * pulls.sum(axis=0)
            ahead = self.metric_geometry().point(found.model, total[:-1], abs(float(total[-1])))
            cosine.look(ahead - found.model, gain, self.lag, now)
        return step, gain if cosine.proposal is None else cosine.proposal

    # What the table tells of the network

    def silent(self, allowance: float, now: float) -> Mask:
        """The entries that have been overdue for `allowance`, in all of which this node was stepping."""
        table = self.memory
        ages = np.minimum(np.where(table.written, table.ages(now), math.inf), now - self.stepping_since)
        is_silent: Mask = ages > 2 * np.maximum(table.limits, self.lag) + allowance
        is_silent[table.own] = False
        is_silent[table.gone] = True
        return is_silent

    # Hubs and edges

    def for_edge(self, process_id: int, now: float) -> Floats:
        if self.loss is None or not self.is_awake:
            return NO_VECTOR
        return np.append(self.model, (self.played_at, self.loss))

    def hear_hub(self, vector: Floats, hub_round: int) -> None:
        require(len(vector) in (0, len(self.model) + 2), "a hub's model doesn't fit")
        if len(vector) and vector[-2] > self.played_at:
            played_at, self.loss = vector[-2:].tolist()
            self.lent = vector[:-2], played_at

    def for_hub(self) -> Floats:
        pull = self.pull
        return np.append(pull.vector, (pull.loss, pull.played_at)) if len(pull.vector) else NO_VECTOR

    def hear_edge(self, process_id: int, vector: Floats, now: float) -> None:
        require(len(vector) == len(self.model) + 3, "an edge's pull doesn't fit")
        require(np.abs(vector).max() < ASTRAY, "an edge's pull is out of range")
        loss, played_at = vector[-2:].tolist()
        wait = self.lag or self.first_lag
        if (last := self.edges.get(process_id)) is not None:
            wait = last.wait + (min(now - last.heard_at, _PAUSE * last.wait) - last.wait) / 4
        else:
            self.edges = {key: old for key, old in self.edges.items() if now < old.heard_at + _EDGE_MEMORY}
        self.edges[process_id] = Pull(vector[:-2], loss, played_at, now, wait)

    def _with_edges(self, now: float) -> tuple[Floats, float, float]:
        """The pull and the loss of this node and its edges, and what their lateness adds to the lag."""
        vector, loss, lateness = self.pull.vector, self.pull.loss, 0.0
        for edge in self.edges.values():
            if now < edge.heard_at + _PAUSE * edge.wait + self.period:
                vector = vector + edge.vector
                loss += edge.loss
                lateness += abs(float(edge.vector[-1])) * min(abs(now - edge.played_at), _LONGEST_LAG)
        return vector, loss, lateness / (abs(float(vector[-1])) or 1.0)


def _cancelling(total: Floats) -> Floats:
    return np.asarray(-np.nan_to_num(total).clip(-ASTRAY, ASTRAY))
