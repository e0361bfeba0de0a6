"""The curvature that BFGS learns from the moves so far: all of it, or for many unknowns the latest part."""

import math
from collections import deque

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.model.factors import qr_factor
from daeron_node.model.geometry import Geometry
from daeron_node.model.lbfgs import Pair, correction, inverse_times
from daeron_node.model.metric import Metric
from daeron_node.model.penalty import Penalty
from daeron_node.programs.custom.oracle import Sample, Scales, room_for

_MOST_DENSE = 1024
_MOST_PAIRS = 50
_SOFTEST = 1e-8  # of the factor, as a share of the first


def new_metric(scales: Scales) -> "DenseMetric | LimitedMetric":
    return DenseMetric(scales) if len(scales.widths) <= _MOST_DENSE else LimitedMetric(scales)


def _is_allowed(penalty: Penalty, point: Floats) -> bool:
    return np.array_equal(penalty.snap(point), point)


class DenseMetric:
    """The curvature is factor'factor, and its inverse root root'. Square roots keep twice the digits."""

    def __init__(self, scales: Scales) -> None:
        self.units = np.sqrt(scales.derivatives) / np.sqrt(scales.widths)
        self.factor = np.diag(self.units)
        self.root = np.diag(1 / self.units)
        self.ball_multiplier = 0.0

    def whitened(self, gradient: Floats) -> Floats:
        return gradient @ self.root

    def unwhitened(self, move: Floats) -> Floats:
        return self.root @ move

    def move(self, at: Sample, penalty: Penalty) -> Floats:
        """To the least of the quadratic model and the L1 penalty, within the constraint."""
        free = -self.root @ (at.subgradient @ self.root)
        if not penalty.l1 and _is_allowed(penalty, at.point + free):
            return free
        geometry = Geometry(Metric(NO_VECTOR, self.factor, np.zeros(len(free))), penalty)
        geometry.multiplier = self.ball_multiplier
        move = geometry.move(at.point, at.subgradient, 1.0)
        self.ball_multiplier = geometry.multiplier
        return move

    def soften(self, length: float) -> None:
        """After a move that had to be lengthened. Kinks stiffen the metric faster than BFGS alone undoes."""
        growth = math.sqrt(min(length, 100.0))
        self.factor /= growth
        self.root *= growth
        # Along redundant columns nothing stiffens it, and the moves would grow until they lose all digits.
        if np.abs(self.root * self.units[:, None]).max() > 10 / _SOFTEST:
            scaled = qr_factor(np.vstack((self.factor / self.units, _SOFTEST * np.eye(len(self.units)))))
            self.factor = scaled * self.units
            self.root = np.linalg.inv(scaled) / self.units[:, None]

    def update(self, before: Sample, after: Sample) -> None:
        move, change = after.point - before.point, after.subgradient - before.subgradient
        whitened = self.factor @ move
        expected = float(whitened @ whitened)
        if not 1e-290 < expected < 1e290:
            return
        if not move @ change > 1e-8 * expected:
            change = 0.01 * whitened @ self.factor  # it is straight here, so the next move may be longer
        curvature = float(move @ change)
        if (
            not 0 < curvature < 1e16 * expected
        ):  # as up an exponential, which would cost the factor its digits
            return
        unit = whitened / math.sqrt(expected)
        scaled_move, scaled_change = move / math.sqrt(curvature), change / math.sqrt(curvature)
        self.factor += np.outer(unit, scaled_change - unit @ self.factor)
        self.root += np.outer(scaled_move, unit - scaled_change @ self.root)


class LimitedMetric:
    """L-BFGS. Lengths are measured by its diagonal alone."""

    def __init__(self, scales: Scales) -> None:
        self.diagonal = scales.derivatives / scales.widths
        self.pairs = deque[Pair](maxlen=min(room_for(len(self.diagonal)), _MOST_PAIRS))

    def whitened(self, gradient: Floats) -> Floats:
        return gradient / np.sqrt(self.diagonal)

    unwhitened = whitened

    def move(self, at: Sample, penalty: Penalty) -> Floats:
        """A proximal gradient step says which unknowns rest on a bound or at 0. L-BFGS moves the others."""
        point, gradient = at.point, at.subgradient
        free_move = -inverse_times(gradient, self.pairs, self._solve)
        if not penalty.l1 and _is_allowed(penalty, point + free_move):
            return free_move
        length = correction(self.pairs, self._solve)
        geometry = Geometry(Metric(NO_VECTOR, np.zeros((0, len(point))), self.diagonal), penalty)
        plain = geometry.move(point, length * gradient, length)
        lower, upper, total, radius = penalty.constraint
        if total is not None or radius is not None:
            return plain
        goal = point + plain
        signs = np.sign(goal) if penalty.l1 else np.ones(len(goal))
        is_free = (signs != 0) & (goal > lower) & (goal < upper)
        pairs = [Pair.of(pair.move * is_free, pair.change * is_free) for pair in self.pairs]
        useful = [pair for pair in pairs if pair.curvature > 0]
        better = point - inverse_times((gradient + penalty.l1 * signs) * is_free, useful, self._solve)
        if penalty.l1:
            better[better * signs < 0] = 0.0
        move = np.where(is_free, better.clip(lower, upper), goal) - point
        l1_change = penalty.l1 * float((np.abs(point + move) - np.abs(point)).sum())
        return move if gradient @ move + l1_change < 0 else plain

    def soften(self, length: float) -> None:
        """L-BFGS rescales itself at each step."""

    def update(self, before: Sample, after: Sample) -> None:
        pair = Pair.of(after.point - before.point, after.subgradient - before.subgradient)
        if pair.curvature > 0:
            self.pairs.append(pair)

    def _solve(self, gradient: Floats) -> Floats:
        return gradient / self.diagonal
