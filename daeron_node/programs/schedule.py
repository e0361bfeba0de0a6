"""From rough to exact: how far a kink is smoothed, how safe the curvature is, and how many rows are used."""

import math

from daeron_node.model.families.base import Smoothing
from daeron_node.programs.ending import Ending
from daeron_node.programs.fit import Direction, Position
from daeron_node.programs.problem import Problem
from daeron_node.questions.expand import Expand
from daeron_node.questions.walk import ALL_ROWS, SAMPLED, SAMPLED_CURVATURE

SAFE_DAMPING = 0.25
_COARSE_WIDTH = 0.1  # of a typical residual
_MOST_COARSE_STEPS = 12
_MOST_SAMPLED_STEPS = 8
_FIRST_SHRINK, _CAUTIOUS_SHRINK, _BOLDEST_SHRINK = 0.3, 0.4, 0.05


class Schedule:
    """While the steps are long, the width follows their size. Then it shrinks to nothing."""

    def __init__(self, problem: Problem, is_cold: bool, width: float = 0.0) -> None:
        """`width` is where an earlier fit of nearly the same problem ended."""
        family = self.family = problem.family
        self.is_coarse = True
        self.has_retreated = False
        self.steps = 0
        self.decrement = math.inf  # of the last step
        self.shrink = _FIRST_SHRINK
        self.residual = max(problem.spread, problem.target_deviation) or abs(problem.mean_target) or 1.0
        self.width = max(width or _COARSE_WIDTH * self.residual, family.least_width) if family.kink else 0.0
        self.damping = SAFE_DAMPING
        self.sampling = ALL_ROWS
        if problem.census.large_sites:
            self.sampling = SAMPLED if is_cold else SAMPLED_CURVATURE

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.width, self.damping)

    def has_left_sample(self, last: Expand) -> bool:
        return last.sampling == SAMPLED and self.sampling != SAMPLED

    def advance(self, here: Position, direction: Direction, ending: Ending) -> None:
        """Before a step from `here`."""
        decrement, bias = direction.decrement, here.totals.bias
        is_slow = decrement > 0.1 * self.decrement
        self.steps += 1
        self.decrement = decrement
        if self.sampling == SAMPLED:
            if decrement < 1e-3 * ending.size or self.steps >= _MOST_SAMPLED_STEPS:
                self.sampling = SAMPLED_CURVATURE
                self.decrement = math.inf
        elif self.is_coarse:
            is_near = self.steps > 1 and decrement < max(0.3 * bias, 1e-3 * ending.size)
            self.is_coarse = bool(self.family.kink) and not is_near and self.steps <= _MOST_COARSE_STEPS
        if not self.is_coarse and (self.family.kink or is_slow):
            self.sampling = ALL_ROWS
        if not self.family.kink:
            self.damping = 2 * SAFE_DAMPING if self.is_coarse else 0.0
        elif self.is_coarse:
            self._follow(here, direction, ending.noise)
        else:
            self._narrow(may_shrink=decrement < bias and bias > 0.3 * ending.aim, noise=ending.noise)

    def retreat(self, width: float, useful: float) -> None:
        """After a step that was made for `width`, and of which only the share `useful` was of use."""
        self.has_retreated = True
        if self.sampling == SAMPLED_CURVATURE:
            self.sampling = ALL_ROWS  # the sample may have missed steep rows
        if not self.is_coarse:
            self.width = width
            self.shrink = _CAUTIOUS_SHRINK
            self.damping = min(self.damping * 4 / useful, SAFE_DAMPING)

    def _follow(self, here: Position, direction: Direction, noise: float) -> None:
        self.residual = math.exp(here.totals.log_residual)
        typical_move = direction.geometry.length(direction.move) / (here.totals.mass**0.5 or 1.0)
        wanted = max(3 * typical_move, self.width / 2, 0.01 * self.residual)
        self.width = max(min(wanted, _COARSE_WIDTH * self.residual), self.family.least_width, noise)

    def _narrow(self, may_shrink: bool, noise: float) -> None:
        least = self.family.least_width
        if may_shrink:
            self.width = max(self.width * self.shrink, least, noise)
            self.shrink = max(self.shrink * 0.7, _BOLDEST_SHRINK)
        floor = 0.0 if self.width <= least else 1e-3 * self.width / max(self.residual, self.width)
        self.damping = max(self.damping / 8, floor, 1e-14)
