"""When a fit has done enough, when float64 allows no more, and what its verdict is."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.fit import Direction, Position
from daeron_node.programs.problem import Problem
from daeron_node.protocol.state import Incumbent

_EPSILON = 2.0**-52
_EXACT = 1e-10


class Ending:
    """`measure` brings the scales up to date at each position. The other methods speak of the latest."""

    most_idle_steps = 250

    def __init__(self, problem: Problem, is_rough: bool) -> None:
        """A rough fit is only near enough to compare penalties by, and has no proof."""
        self.problem = problem
        self.is_rough = is_rough
        self.loss = math.inf  # with the penalty
        self.size = 0.0  # the loss, without what outliers add to it
        self.aim = 0.0
        self.noise = 0.0  # the rounding of a score
        self.floor = 0.0  # the loss that this rounding alone would give
        self.noise_in_loss = 0.0
        self.intercept_runs_away = False
        self.least_gap = math.inf
        self.idle_steps = 0  # since the gap last fell
        self.steps = 0

    def measure(self, here: Position, direction: Direction) -> None:
        problem, totals = self.problem, here.totals
        family, rows = problem.family, max(problem.census.rows, problem.observations)
        self.steps += 1
        self.loss = loss = max(totals.loss, 0.0) + problem.penalty(here.point)
        self.size = min(loss, 10 * family.kink * problem.spread or loss)
        typical_term = float(direction.geometry.norms @ np.abs(here.point)) / (totals.mass**0.5 or 1.0)
        self.noise = _EPSILON * (typical_term or problem.spread) + 1e-150
        # Near a kink the loss grows as the error does, and elsewhere as its square.
        curvature = family.kink / max(family.least_width, 10 * self.noise) if family.kink else totals.mass
        self.floor = curvature * (10 * self.noise) ** 2
        # With one class, or no count above 0, the loss is as large as its derivatives, and falls for ever.
        derivative = float(np.abs(totals.gradient[: problem.classes]).max())
        falls = derivative > 0.999 * loss and max(loss, totals.mass) * rows < 1e-13
        self.intercept_runs_away = bool(family.no_finite_intercept and falls)
        if self.intercept_runs_away:
            self.floor = loss
        self.noise_in_loss = 1e-14 * self.size + self.floor * min(1.0, problem.size / rows)
        self.aim = max(self.wanted_gap(rows), self.noise_in_loss)

    def wanted_gap(self, rows: float) -> float:
        family, tol = self.problem.family, self.problem.settings.tol
        if self.is_rough:
            return (1e-3 if family.kink else 1e-4) * self.size
        if tol:
            return tol * self.loss / (1 + tol)
        if family.kink and not family.least_width:
            return _EXACT * self.size
        # A gap of 1e-8 / rows leaves each coefficient within 0.0002 standard errors.
        return min(_EXACT, 1e-8 / rows) * self.size

    def relative(self, gap: float) -> float:
        """As a share of the least loss."""
        return 0.0 if self.loss <= self.floor else max(gap / max(self.loss - gap, self.loss / 2), _EPSILON)

    def estimated_gap(self, here: Position, direction: Direction) -> float:
        return min(direction.decrement + here.totals.bias, self.loss)

    def is_worth_certifying(self, here: Position, direction: Direction, is_sampled: bool) -> bool:
        """Whether the next point may be good enough. `is_sampled` is about the curvature there."""
        if self.is_rough or (is_sampled and direction.decrement >= self.aim):
            return False  # with sampled curvature, the sample alone must make up the dual point
        if self.problem.family.kink:
            return here.totals.bias < 10 * self.aim
        return direction.decrement < max(100 * math.sqrt(self.aim * self.size), 10 * self.aim)

    def verdict(self, here: Position, direction: Direction, bound: float) -> str:
        """Empty while the fit should go on. `bound` is the proven gap, or infinite."""
        gap = bound if bound < self.loss else self.estimated_gap(here, direction)
        self.idle_steps = 0 if gap < 0.9 * self.least_gap else self.idle_steps + 1
        self.least_gap = self.least_gap if self.idle_steps else gap
        if self._separates(here):
            return "separable"
        if self._is_reached(gap if self.is_rough else min(bound, self.loss), here.totals.runaways > 0):
            return "converged"
        is_overdue = 0 < self.problem.settings.max_rounds < self.steps
        return "gave up" if is_overdue or self.idle_steps > self.most_idle_steps else ""

    def _separates(self, here: Position) -> bool:
        """With no row on the wrong side and no penalty, there is no single optimum."""
        family, penalty = self.problem.family, self.problem.penalty
        if not family.may_separate or penalty.l1 or penalty.l2 or here.totals.misfits:
            return False
        if not (family.has_intercept or here.point.any()):
            return False  # no event has a rival
        # Under a constraint there is one, but it may lie where the loss is too small to tell.
        is_small = self.loss * self.problem.census.rows < (0.3 if penalty.absent else 1e-13)
        return is_small and (not family.kink or self.loss <= self.floor)

    def _is_reached(self, gap: float, has_runaways: bool) -> bool:
        # Coefficients on their way to infinity are told from slow ones only when the rest have stopped.
        aim = max(min(self.aim, 1e-9 * self.size), self.noise_in_loss) if has_runaways else self.aim
        is_rounding = self.idle_steps >= 8 and gap <= 100 * max(self.floor, self.noise_in_loss)
        return self.loss <= self.floor or gap <= aim or is_rounding

    def conclude(self, verdict: str, here: Position, direction: Direction, bound: float) -> Incumbent:
        is_proven = bound < self.loss or self.loss <= self.floor
        gap = min(bound, self.loss) if is_proven else self.estimated_gap(here, direction)
        return Incumbent(
            best=self.problem.penalty.snap(here.point),
            loss=self.loss,
            gap=self.relative(gap),
            verdict=verdict,
            proven=is_proven and not self.is_rough,
            precision=self._precision(direction, gap),
            separating=self._separating(here) if verdict == "converged" or self.intercept_runs_away else (),
            tuned=self.problem.penalty.tuned,
        )

    def _separating(self, here: Position) -> tuple[int, ...]:
        """The coordinates that have no finite optimum."""
        problem, step = self.problem, here.asked.step
        if self.intercept_runs_away:
            return () if 0 in problem.pinned else (0,)
        if step is None or not here.totals.runaways:
            return ()
        still_moves = np.abs(step.move * problem.typical_sizes()) > 0.05
        return tuple(at for at in still_moves.nonzero()[0].tolist() if at >= problem.classes)

    def _precision(self, direction: Direction, gap: float) -> Floats:
        """How far each number of the model may be from the optimum's, by the gap and the curvature there."""
        geometry = direction.geometry
        if geometry.dense and not self.problem.family.kink:
            gap = min(gap, 100 * direction.decrement)  # the bound is a step behind, and Newton's own is sharp
        reach = math.sqrt(2 * max(gap, direction.decrement, 1e-30 * self.size))
        return np.asarray(np.fmin(geometry.spreads() * reach, 1e200))
