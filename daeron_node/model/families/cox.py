"""Cox's proportional hazards, with Efron's ties. The loss is half the deviance of the partial likelihood.

A row's target is 1 for an event and -1 otherwise. Each site has its own risk sets. The curvature couples
their rows, and is given as the scores that it is taken at.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.model.families.base import Derivatives, Family, Smoothing
from daeron_node.model.risk_sets import Risks, RiskSets
from daeron_node.model.rows import Rows

_RUNAWAY = 0.3
_ROUNDING = 2e-14


class RiskRows(Rows):
    """Adding one number to every score changes nothing, so an intercept has no effect and no derivative."""

    _made_for: tuple[Floats, Floats] | None = None
    _anchored: Floats | None = None

    @property
    def risk_sets(self) -> RiskSets:
        made_for = self._made_for
        if made_for is None or made_for[0] is not self.target or made_for[1] is not self.shares:
            assert self.follow_up is not None
            self._risk_sets = RiskSets(self.follow_up, self.target > 0, self.shares)
            self._made_for = self.target, self.shares
            self._anchored = None
        return self._risk_sets

    def times(self, move: Floats) -> Floats:
        return self.design.times(move[1:])

    def gradient(self, derivatives: Floats) -> Floats:
        return np.append(0.0, self.design.transposed_times(derivatives * self.shares))

    def magnitude(self, derivatives: Floats) -> Floats:
        """A derivative is expected less observed events, and has the rounding of those."""
        return np.append(0.0, super().magnitude(np.abs(derivatives) + math.sqrt(self.mass(derivatives)))[1:])

    def mass(self, curvature: Floats) -> float:
        return float(self.risk_sets.term_weights.sum())

    def weights_between(self, curvature: Floats, first: int, second: int) -> Floats:
        """The rows' own terms, without what couples them. That is more curvature than there is."""
        weights = np.zeros(len(self))
        weights[self.risk_sets.rows] = Risks(self.risk_sets, curvature).expected
        return weights

    def gram(self, curvature: Floats, offset: Floats, axes: Floats | None) -> Floats:
        risks = Risks(self.risk_sets, curvature)
        columns = self._columns(risks, axes)
        means = risks.means(columns)
        means *= np.sqrt(risks.sets.term_weights)
        columns *= np.sqrt(risks.expected)
        squares = columns @ columns.T
        gram = squares - means @ means.T
        # Where the two cancel, rounding must leave neither a negative curvature nor a false one.
        rounding = _ROUNDING * squares.diagonal()
        is_real = gram.diagonal() > 10 * rounding
        return np.asarray((gram + np.diag(rounding)) * np.outer(is_real, is_real))

    def row_gradients(
        self, first: Floats, second: Floats, offset: Floats, parts: Iterable[Integers]
    ) -> Iterator[Floats]:
        """Lin and Wei's score residuals."""
        sets = self.risk_sets
        risks = Risks(sets, second)
        columns = self._columns(risks, None)
        means = risks.means(columns)
        residuals = (risks.expected * columns - risks.shared(means)) / sets.weights
        at_own_time = sets.over_ties(means * sets.term_weights) / sets.tied_weight
        residuals[:, sets.events] -= columns[:, sets.events] - at_own_time
        gradients = np.zeros((len(self), self.size))
        gradients[sets.rows] = residuals.T
        return (gradients[part] for part in parts)

    def _columns(self, risks: Risks, axes: Floats | None) -> Floats:
        """A line for each coordinate or axis, less its mean in each block of risk sets.

        One row of the block is taken off first, so a column that is constant there is exactly 0.
        """
        sets = risks.sets
        if self._anchored is None:
            features = self.design.take(sets.rows).dense().T
            self._anchored = np.zeros((self.size, len(sets.rows)))
            anchors = sets.block_starts if len(sets.block_starts) == 1 else sets.block_starts[sets.block_of]
            np.subtract(features, features[:, anchors], out=self._anchored[1:])
        columns = self._anchored if axes is None else axes @ self._anchored
        if len(sets.block_starts) == 1:  # a product is several times quicker
            return np.asarray(columns - (columns @ risks.expected / risks.expected.sum())[:, None])
        sums = sets.over_blocks(np.add, columns * risks.expected)
        return columns - sums / sets.over_blocks(np.add, risks.expected)


class Cox(Family):
    name = "cox"
    meaning = "half the mean deviance of the partial likelihood"
    target_kind = "status"
    rows = RiskRows
    needs_time = True
    has_intercept = False
    has_log_link = True
    is_sampled = False
    may_separate = True
    needs_finish = True
    ratio = "hazard ratio"

    sets: RiskSets
    length: int

    def over(self, rows: Rows) -> Self:
        assert isinstance(rows, RiskRows)
        bound = copy.copy(self)
        bound.sets = rows.risk_sets
        bound.length = len(rows)
        return bound

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        sets, risks = self.sets, Risks(self.sets, scores)
        first = risks.expected / sets.weights
        first[sets.events] -= 1
        losses = self._by_event(self._logs(risks), risks.scores)
        return Derivatives(losses, self._by_row(first), scores)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        risks = Risks(self.sets, scores)
        return np.array([self._change(risks, scores, line) for line in moves])

    def dual_point(
        self, origin: Floats, base: Derivatives, moves: Floats, scores: Floats, target: Floats
    ) -> tuple[Floats, Floats]:
        """Each term's distribution p becomes q = p (1 + u), where u is the move less its mean under p.

        The move is cut so that u >= -1. The gap at the origin is the sum of KL(q, p), and
        (1 + u) log(1 + u) <= u + (1 + max(-u)) u^2 / 2 bounds that. It is then carried on to `scores`.
        """
        sets, risks = self.sets, Risks(self.sets, origin)
        own = moves[sets.rows]
        means = risks.means(own)
        fall = self._deepest_fall(risks, own, means)
        cut = 1 / max(fall, 1.0)
        forecast = cut * (risks.expected * own - risks.shared(means))
        gap = max(cut * float(forecast @ own), 0.0) * (1 + cut * fall) / 2
        dual = base.first + self._by_row(forecast / sets.weights)
        moved = scores - origin
        gap += float((self._change(risks, origin, moved) - dual * moved)[sets.rows] @ sets.weights)
        return dual, np.full(self.length, gap)

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        risks, own = Risks(self.sets, found.second), moves[self.sets.rows]
        return int(self._deepest_fall(risks, own, risks.means(own)) > _RUNAWAY)

    def misfits(self, losses: Floats, shares: Floats) -> int:
        """Tied events can't each be the likeliest."""
        return super().misfits(losses, shares) + self.sets.has_ties

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        return 25 * (1 + mean_target) / 2

    def saturated(self, target: Floats, weight: float = 1.0) -> Floats:
        sets = self.sets
        return -self._by_event(np.log(sets.kept * sets.tied_weight * weight), np.zeros(len(sets.rows)))

    def _logs(self, risks: Risks) -> Floats:
        """A risk set whose risks have all underflowed makes the loss infinite."""
        ratios = risks.totals / (self.sets.kept * self.sets.tied_weight)
        return np.log(np.where(ratios > 1e-280, ratios, math.inf))

    def _change(self, risks: Risks, scores: Floats, moves: Floats) -> Floats:
        own = moves[self.sets.rows]
        growth = risks.means(np.expm1(own))
        if (np.abs(growth) < 0.5).all():  # a difference of two losses would be mostly rounding
            return self._by_event(np.log1p(growth), own)
        moved = Risks(self.sets, scores + moves)
        return self._by_event(self._logs(moved) - self._logs(risks), moved.scores - risks.scores)

    def _deepest_fall(self, risks: Risks, moves: Floats, means: Floats) -> float:
        """At least the most by which a row's move is under the mean of a risk set that it is in."""
        lowest = self.sets.over_blocks(np.minimum, np.where(risks.risks > 0, moves, math.inf))
        return float((means - np.broadcast_to(lowest, moves.shape)[self.sets.events]).max(initial=0.0))

    def _by_event(self, by_term: Floats, scores: Floats) -> Floats:
        """For each event, the mean over the terms of its time, less its score. Other rows get 0."""
        sets, values = self.sets, np.zeros(self.length)
        means = sets.over_ties(by_term * sets.term_weights) / sets.tied_weight
        values[sets.rows[sets.events]] = means - scores[sets.events]
        return values

    def _by_row(self, at_risk: Floats) -> Floats:
        values = np.zeros(self.length)
        values[self.sets.rows] = at_risk
        return values
