"""BFGS with a weak Wolfe search, which also converges at kinks (Lewis and Overton, 2013)."""

import math
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.problem.factors import qr_factor
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.penalty import Penalty
from daeron_node.programs.base import Program
from daeron_node.programs.custom.oracle import Oracle, Sample, Scales
from daeron_node.protocol.state import Metric

_FIRST_LENGTHS = (0.3, 1.0, 2.5)
_FACTORS = (4.0, 30.0, 1000.0)
_CURVATURE_CONDITION = 0.5
_SHORTENINGS = 4  # exchanges, after which the start counts as on a kink
_MOST_EXCHANGES = 12
_SOFTEST = 1e-8  # of the factor, as a share of the first


class SecantMetric:
    """The curvature is factor'factor, and its inverse root root'. Square roots keep twice the digits."""

    def __init__(self, scales: Scales) -> None:
        self.units = np.sqrt(scales.derivatives) / np.sqrt(scales.widths)
        self.factor = np.diag(self.units)
        self.root = np.diag(1 / self.units)
        self.ball_multiplier = 0.0

    def move(self, at: Sample, penalty: Penalty) -> Floats:
        """To the least of the quadratic model and the L1 penalty, within the constraint."""
        free = -self.root @ (at.subgradient @ self.root)
        if not penalty.l1 and np.array_equal(penalty.snap(at.point + free), at.point + free):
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
        unit = whitened / math.sqrt(expected)
        scaled_move, scaled_change = move / math.sqrt(curvature), change / math.sqrt(curvature)
        self.factor += np.outer(unit, scaled_change - unit @ self.factor)
        self.root += np.outer(scaled_move, unit - scaled_change @ self.root)


class Step(NamedTuple):
    end: Sample  # the start itself, where a kink bars the way
    gain: float
    length: float  # as a multiple of the move
    across: Sample  # past which the descent has flattened; it is what the metric learns from


def line_search(oracle: Oracle, start: Sample, move: Floats, noise: Floats) -> Program[Step]:
    stays_zero = (start.point + move == 0) & (oracle.penalty.l1 > 0)
    tried = {0.0: start}
    lengths: tuple[float, ...] = _FIRST_LENGTHS
    for exchange in count(1):
        points = [np.where(stays_zero & (length > 1), 0.0, start.point + length * move) for length in lengths]
        tried.update(zip(lengths, (yield from oracle.sample(points)), strict=True))
        path = [tried[length] for length in sorted(tried)]
        doubts = [float(noise @ np.abs(sample.point - start.point)) for sample in path]
        changes = [change + doubt for change, doubt in zip(_changes(oracle, path), doubts, strict=True)]
        flattened = [at for at in range(1, len(path)) if _has_flattened(oracle, start, path[at])]
        if lower := [at for at in flattened if changes[at] < 0]:
            at = min(lower, key=changes.__getitem__)
            return Step(path[at], -changes[at], sorted(tried)[at], path[at])
        lowest = int(np.argmin(changes))
        is_falling = lowest == len(path) - 1
        has_stopped = is_falling and np.array_equal(path[-1].point, path[-2].point) and lowest > 0
        is_bracketed = bool(flattened) and (lowest > 0 or exchange >= _SHORTENINGS)
        if is_bracketed or has_stopped or exchange >= _MOST_EXCHANGES or (lowest and not is_falling):
            break
        if is_falling:
            lengths = tuple(max(tried) * factor for factor in _FACTORS)
        else:
            lengths = tuple(sorted(tried)[1] / factor for factor in _FACTORS)
    across = path[flattened[0] if flattened else lowest]
    return Step(path[lowest], -changes[lowest], sorted(tried)[lowest], across)


def _changes(oracle: Oracle, path: list[Sample]) -> list[float]:
    """The change of the value at each sample. Where rounding swamps it, the subgradients bound it."""
    changes = [0.0]
    for before, after in pairwise(path):
        if not math.isfinite(before.value + after.value):
            changes.append(math.inf)
            continue
        least = oracle.linear_change(before.subgradient, before.point, after.point)
        most = oracle.linear_change(after.subgradient, before.point, after.point)
        measured, rounding = after.value - before.value, 1e-15 * abs(before.value)
        is_trusted = least - rounding <= measured <= most + rounding
        changes.append(changes[-1] + (min(measured + rounding, most) if is_trusted else most))
    return changes


def _has_flattened(oracle: Oracle, start: Sample, end: Sample) -> bool:
    """Wolfe's weak condition on the curvature."""
    promised = oracle.linear_change(start.subgradient, start.point, end.point)
    remaining = oracle.linear_change(end.subgradient, start.point, end.point)
    return math.isfinite(end.value) and promised < 0 and remaining >= _CURVATURE_CONDITION * promised
