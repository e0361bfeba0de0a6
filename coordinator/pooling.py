"""One model from the sites' summaries, by incremental Newton steps: a visit replaces one term of a sum of
quadratics, and the model is the sum's minimum.

A site's term is its expansion, or else its moments. An expansion holds only near the model that it was made
at, so it is set aside when other sites have come or gone and moved the moments' own model far.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from coordinator.quadratics import Pool, weighted_median
from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.model.families import make_family
from daeron_node.model.families.logistic import Logistic
from daeron_node.model.families.quantile import Kinked
from daeron_node.problem.coordinates import pinned_coordinates, translate, with_references
from daeron_node.problem.factors import shifted
from daeron_node.problem.penalty import Penalty
from daeron_node.protocol.schema import Schema, merge, positions
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.state import Incumbent
from daeron_node.protocol.summaries import Expansion, Quadratic, Summary
from daeron_node.sums.sites import label_codes

_FAR = 0.05  # of the loss
_DRIFT_DOUBT, _FLAT_DOUBT = 4.0, 0.05
_WIDEST, _NARROWEST = 0.3, 0.003  # the smoothing, as a share of the median residual
_MEDIAN_RESIDUAL = 0.67  # over their root mean square, where they are normal


class Estimate(NamedTuple):
    incumbent: Incumbent
    width: float  # for the next expansions
    least_width: float
    outdated: frozenset[str]  # the sites whose next expansion would tell something new
    is_guess_good: bool  # it is as near the optimum as the summaries can tell


def _excess(quadratic: Quadratic, move: Floats) -> float:
    """What the curvature adds to the loss over a move."""
    scores = quadratic.factor @ shifted(move, quadratic.centre)
    return float(scores @ scores) / 2


class Pooling:
    """For one set of sites and their moments. Raises InputError if their columns don't fit each other."""

    def __init__(self, settings: Settings, summaries: dict[str, Summary]) -> None:
        self.settings, self.loss, self.penalty = settings, make_family(settings), Penalty(settings)
        self.schema = schema = reduce(merge, (summary.schema for summary in summaries.values()))
        self.pinned = pinned_coordinates(settings, schema)
        total = sum(summary.weight for summary in summaries.values())
        self.shares = {name: summary.weight / total for name, summary in summaries.items()}
        self.index = {
            name: np.append(0, positions(each.schema, schema) + 1) for name, each in summaries.items()
        }
        self.is_exact = self.loss.is_quadratic  # the moments are the loss itself
        moments = {name: self._with_our_labels(summary) for name, summary in summaries.items()}
        self.basis, self.rough, self.scale = self.penalty.snap(np.zeros(dimension(schema))), moments, 1.0
        if self.loss.kink:
            self._scale_moments(moments)
        else:
            self.basis = self._minimum(moments, self._minimum(moments, self.basis))
        self.rough_loss = max(self._pool(self.rough).at(self.basis)[0], 0.0)

    def _has_our_labels(self, summary: Summary) -> bool:
        return np.array_equal(summary.signs, label_codes(summary.schema, self.schema))

    def _with_our_labels(self, summary: Summary) -> Quadratic:
        """The first sites may have had one class, and taken it for the other."""
        moments = summary.moments
        return (
            moments
            if self._has_our_labels(summary)
            else moments._replace(point=-moments.point, gradient=-moments.gradient)
        )

    def _scale_moments(self, moments: dict[str, Quadratic]) -> None:
        """Bounds a kink by a parabola, as IRLS does, at the size of the least-squares residuals."""
        spread = sum(2 * self.shares[name] * each.loss for name, each in moments.items()) ** 0.5 or 1.0
        parabolas = {name: self._parabola(each, spread, 0.0) for name, each in moments.items()}
        self.basis = self._minimum(parabolas, self._minimum(parabolas, self.basis))
        self.scale = max(max(2 * self._pool(moments).at(self.basis)[0], 0.0) ** 0.5, 1e-7 * spread)
        loss = self.loss
        tilt = float(loss.tilt(NO_VECTOR)) if isinstance(loss, Kinked) and not loss.classifies else 0.0
        self.rough = {name: self._parabola(each, self.scale, tilt) for name, each in moments.items()}

    def _parabola(self, squared: Quadratic, scale: float, tilt: float) -> Quadratic:
        kink, scale = self.loss.kink, max(scale, self.loss.least_width)
        bend, floor = kink / scale, kink * (scale - self.loss.least_width) / 2
        return squared._replace(
            loss=bend * squared.loss + floor + tilt * float(squared.gradient[0]),
            gradient=bend * squared.gradient + tilt * squared.factor[:, 0] @ squared.factor,
            factor=bend**0.5 * squared.factor,
        )

    def _pool(self, terms: dict[str, Quadratic]) -> Pool:
        size, models = dimension(self.schema), []
        for name, (point, loss, gradient, centre, factor) in terms.items():
            wide = np.zeros((3 + len(factor), size))
            wide[:, self.index[name]] = np.vstack(
                (point, gradient, np.append(0.0, centre) if len(centre) else 0 * point, factor)
            )
            models.append((self.shares[name], Quadratic(wide[0], loss, wide[1], wide[2, 1:], wide[3:])))
        return Pool(models)

    def _minimum(self, terms: dict[str, Quadratic], start: Floats) -> Floats:
        """From a start that is far off, the first answer may lack some digits."""
        direction = self._pool(terms).newton_step(start, self.penalty, self.pinned)
        return direction.geometry.after(start, direction.move)

    def placed(self, model: Floats, schema: Schema) -> Floats:
        """A model of other columns, in ours."""
        return self.penalty.snap(
            with_references(translate(model, schema, self.schema), self.settings, self.schema)
        )

    def _drift(self, name: str, near: Expansion) -> float:
        """How far other rows have moved the moments' model since the expansion was made, as a loss."""
        return _excess(self.rough[name], self.basis[self.index[name]] - near.basis)

    def _holding(self, summaries: dict[str, Summary]) -> dict[str, Expansion]:
        found = {name: each.expansion for name, each in summaries.items() if self._has_our_labels(each)}
        far = _FAR * self.rough_loss
        # The moments bound the logistic loss from above, so a model at which one site has more is astray.
        most = self.rough_loss + self.penalty(self.basis) if isinstance(self.loss, Logistic) else math.inf
        return {
            name: near
            for name, near in found.items()
            if near and self._drift(name, near) <= far and self.shares[name] * near.quadratic.loss <= most
        }

    def estimate(self, summaries: dict[str, Summary], guess: Floats | None = None) -> Estimate:
        """`guess` is a model to keep, if the summaries can't tell it from their own minimum."""
        near = self._holding(summaries)
        pool = self._pool(self.rough | {name: each.quadratic for name, each in near.items()})
        point = self.basis if guess is None else guess
        direction = pool.newton_step(point, self.penalty, self.pinned)
        bias = sum(self.shares[name] * each.bias for name, each in near.items())
        drifts = {name: self._drift(name, each) for name, each in near.items()}
        noise = 1e-9 * direction.loss
        stays = guess is not None and direction.decrement <= bias + noise and sum(drifts.values()) <= noise
        if not stays:
            point = direction.geometry.after(point, direction.move)
        loss = max(pool.at(point)[0], 0.0) + self.penalty(point)
        moves = {name: point[self.index[name]] - each.quadratic.point for name, each in near.items()}
        # All that a term's curvature adds is taken as in doubt. Near a kink it is stiff, and holds the model
        # back from an optimum that other rows have moved, so there the drift counts too.
        # Rows that a smooth term had fitted well add no curvature, but a long move can still spoil them.
        spans = {name: _excess(self.rough[name], move) for name, move in moves.items()}
        doubts = {
            name: _excess(near[name].quadratic, move)
            + (_DRIFT_DOUBT * drifts[name] if self.loss.kink else _FLAT_DOUBT * spans[name])
            for name, move in moves.items()
        }
        doubt = 2 * bias + sum(self.shares[name] * each for name, each in doubts.items())
        gap = min(doubt / max(loss - doubt, loss / 2, 1e-300), 1e100)
        lags = {name: spans[name] + drifts[name] for name in moves}
        width, least = self._widths(near, lags)
        current = {name for name, each in near.items() if doubts[name] <= noise and each.width <= 1.5 * width}
        outdated = frozenset(() if self.is_exact else summaries.keys() - current)
        known = self.is_exact or len(near) == len(summaries)
        return Estimate(Incumbent(point, loss, gap if known else None), width, least, outdated, stays)

    def _widths(self, near: dict[str, Expansion], lags: dict[str, float]) -> tuple[float, float]:
        """An expansion holds for moves of about its width, and the model will move about as it just has."""
        if not self.loss.kink:
            return 0.0, 0.0
        residual = weighted_median([(each.residual, self.shares[name]) for name, each in near.items()])
        residual = max(residual, 1e-3 * self.scale) if near else _MEDIAN_RESIDUAL * self.scale
        bend = self.loss.kink / max(self.scale, self.loss.least_width)
        squares = widths = 0.0
        for name, share in self.shares.items():
            squares += share * (2 * lags[name] / bend if name in near else self.scale**2)
            widths += share * (near[name].width if name in near else _WIDEST * residual)
        least = max(_NARROWEST * residual, self.loss.least_width)
        return max(min(max(squares**0.5, widths / 2), _WIDEST * residual), least), least
