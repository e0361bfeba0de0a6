"""The loss, its gradient and its curvature at a point, with a test and a proof of the step that led there.

Each site gives its mean times its share of the weight, so the totals are means over all rows. They are
without the penalty, and for features less the question's centre.
"""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Matrix, Vector
from daeron_node.model.factors import recentred
from daeron_node.model.families.base import Family, Smoothing
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import LARGEST_LOSS, Objective
from daeron_node.model.rows import Rows
from daeron_node.model.splits import FOLDS
from daeron_node.questions.base import expect, linear, to_triangle, triangle_length
from daeron_node.questions.levels import ByLevel
from daeron_node.questions.walk import ALL_ROWS, SAMPLED, Linearisation, Walk

_MOST_LENGTHS = 8
_BLOCK = 2**13


class Step(NamedTuple):
    """The line on which the point lies. It starts at the last point that the program accepted."""

    is_retry: bool  # the point of the last question was not accepted
    centre: Vector
    move: Vector  # for features less `centre`
    lengths: tuple[float, ...]  # to give the change of the loss at; the first reaches the point
    width: float  # the smoothing that the step was made for
    certify: bool = False


class Expansion(NamedTuple):
    overflows: float  # the sites at which the loss is not finite. They give only `changes` and `held_loss`.
    changes: Vector  # of the smoothed loss, at each length of the step
    held_loss: float  # the part of the mean loss that the rows of the fold have
    loss: float
    gradient: Vector
    gram: Vector  # a triangle of the curvature
    mass: float  # the curvature along an intercept
    bias: float  # the part of the gap that smoothing causes
    log_residual: float  # its mean, for a loss with a kink
    misfits: float  # the rows that a classifier doesn't get right
    # For a certificate, of the dual point v that the step forecasts. It has one number for each row.
    certified: float  # the sites that gave one
    dual_gap: float  # the mean of the rows' Fenchel-Young gaps
    dual_gradient: Vector  # the mean of v times the row
    dual_magnitude: Vector  # the size of those terms, which bounds their rounding
    runaways: float  # rows whose loss is on its way to 0 at an infinite score


class Expand(NamedTuple):
    point: Vector
    weight: float  # of all sites
    centre: Vector  # empty for zeros
    smoothing: Smoothing
    curvature: bool = True
    axes: Matrix | None = None  # moves to give the curvature along, in place of the coordinates
    sampling: int = ALL_ROWS
    step: Step | None = None
    fold: int = 0  # from 1: the fold whose rows are left out
    levels: ByLevel | None = None  # to give the curvature by, in place of a triangle

    def blank(self) -> Expansion:
        size, step = len(self.point), self.step
        side = size if self.axes is None else len(self.axes)
        length = triangle_length(side) if self.levels is None else self.levels.length()
        dual = np.zeros(size if step and step.certify else 0)
        return Expansion(
            overflows=0.0,
            changes=np.zeros(len(step.lengths) if step else 0),
            held_loss=0.0,
            loss=0.0,
            gradient=np.zeros(size),
            gram=np.zeros(length if self.curvature else 0),
            mass=0.0,
            bias=0.0,
            log_residual=0.0,
            misfits=0.0,
            certified=0.0,
            dual_gap=0.0,
            dual_gradient=dual,
            dual_magnitude=dual,
            runaways=0.0,
        )

    def check(self, size: int, classes: int) -> None:
        centres = (0, size // classes - 1)
        expect(len(self.point) == size and len(self.centre) in centres, "a point doesn't fit the model")
        expect(self.axes is None or 0 < len(self.axes) <= self.axes.shape[1] == size, "the axes don't fit")
        expect(self.weight > 0 and self.fold <= FOLDS and self.sampling <= SAMPLED, "no such rows")
        expect(self.smoothing.width >= 0 and 0 <= self.smoothing.damping <= 1, "a bad smoothing")
        if self.levels is not None:
            self.levels.check(size, classes)
            expect(self.sampling == ALL_ROWS, "a sample would miss levels")
        if (step := self.step) is not None:
            expect(len(step.move) == size and len(step.centre) in centres, "a step doesn't fit the model")
            expect(0 < len(step.lengths) <= _MOST_LENGTHS and min(step.lengths) > 0, "a step's lengths")

    def answer(self, objective: Objective) -> Expansion:
        site = linear(objective)
        walk = Walk.of(site, self.fold)
        rows, scores = walk.rows_at(self.point, self.sampling, self.smoothing)
        family, share = site.fitted_family(rows), site.weight / self.weight
        base = walk.advance(rows, stays=bool(self.step and self.step.is_retry))
        answer, dual = self.blank(), None
        is_difference = base is not None and self._is_plain_step(site)
        if self.step is not None and not is_difference:
            answer, dual = self._with_step(answer, self.step, site, rows, scores, base)
        found = family.derivatives(scores, rows.target, self.smoothing, dual)
        if base is not None and is_difference:
            change = np.fmin((found.losses - base.derivatives.losses) @ rows.shares, LARGEST_LOSS)
            answer = answer._replace(changes=np.array([share * change]))
        answer = answer._replace(held_loss=share * walk.held_loss(rows, scores, found.losses))
        loss = float(found.losses @ rows.shares)
        gradient = site.to_centre(rows.gradient(found.first), self.centre)
        if not (loss < LARGEST_LOSS and np.abs(gradient).max() < LARGEST_LOSS):
            return self.blank()._replace(overflows=1.0, changes=answer.changes, held_loss=answer.held_loss)
        here = Linearisation(rows, scores, found)
        answer = answer._replace(
            loss=share * loss, gradient=share * gradient, mass=share * rows.mass(found.second)
        )
        if self.curvature and self.levels is not None:
            weights = share * found.second * rows.shares
            answer = answer._replace(gram=self.levels.add_up(site, weights, self.centre))
        elif self.curvature:
            gram, here = walk.curvature(here, self.sampling, self.smoothing, self.centre, self.axes)
            answer = answer._replace(gram=share * to_triangle(gram))
        walk.last = here
        if family.may_separate:
            answer = answer._replace(misfits=float(family.misfits(found.losses, rows.shares)))
        if family.kink:
            bias = float(family.duality(scores, rows.target, found.first)[1] @ rows.shares)
            answer = answer._replace(bias=share * bias, log_residual=share * walk.log_residual)
        return answer

    def _is_rough(self, site: LinearObjective) -> bool:
        """Whether differences may stand for the step. They have fewer digits than products, at no pass."""
        return not site.family.kink and bool(self.fold or (site.is_large() and self.sampling != ALL_ROWS))

    def _is_plain_step(self, site: LinearObjective) -> bool:
        """Whether the losses at its two ends tell all that is asked about it."""
        step = self.step
        return step is not None and len(step.lengths) == 1 and not step.certify and self._is_rough(site)

    def _with_step(
        self,
        answer: Expansion,
        step: Step,
        site: LinearObjective,
        rows: Rows,
        scores: Floats,
        base: Linearisation | None,
    ) -> tuple[Expansion, Floats | None]:
        """With the test of the step and its certificate, and the dual point where there is use for one."""
        family, share = site.fitted_family(rows), site.weight / self.weight
        if base is not None and self._is_rough(site):
            moves = (scores - base.scores) / step.lengths[0]
        else:
            moves = rows.times(site.from_centre(step.move, step.centre))
        origin = scores - step.lengths[0] * moves if base is None else base.scores
        answer = answer._replace(changes=share * _changes(family, rows, origin, moves, step))
        if base is None or not (family.kink or step.certify):
            return answer, None
        # The step's own equations make the derivatives that it forecasts meet the dual's constraint.
        dual, gaps = family.dual_point(base.scores, base.derivatives, moves, scores, rows.target)
        gap = float(gaps @ rows.shares)
        if step.certify and abs(gap) < LARGEST_LOSS:
            offset = site.offset_from(step.centre)
            answer = answer._replace(
                certified=1.0,
                dual_gap=share * max(gap, 0.0),
                dual_gradient=share * site.to_centre(rows.gradient(dual), step.centre),
                dual_magnitude=share * recentred(site.widen(rows.magnitude(dual)), np.abs(offset)),
                runaways=float(family.runaways(base.derivatives, moves, rows.target)),
            )
        return answer, dual


def _changes(family: Family, rows: Rows, origin: Floats, moves: Floats, step: Step) -> Floats:
    """In blocks, since fresh memory for every length of every row would cost more than the sums."""
    total = np.zeros(len(step.lengths))
    stride = _BLOCK // len(total) if family.is_sampled else len(rows)
    for first in range(0, len(rows), stride):
        part = slice(first, first + stride)
        lines = np.multiply.outer(step.lengths, moves[part])
        total += family.changes(origin[part], lines, rows.target[part], step.width) @ rows.shares[part]
    return np.asarray(np.fmin(total, LARGEST_LOSS).clip(-LARGEST_LOSS))
