"""A weak Wolfe search, with which BFGS also converges at kinks (Lewis and Overton, 2013)."""

import math
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program
from daeron_node.programs.custom.oracle import Oracle, Sample

_FIRST_LENGTHS = (0.3, 1.0, 2.5)
_FACTORS = (4.0, 30.0, 1000.0)
_CURVATURE_CONDITION = 0.5
_SHORTENINGS = 4  # exchanges, after which the start counts as on a kink
_MOST_EXCHANGES = 12
_STEEP = 1e3  # times the gain; a sample that rises more is too far up a wall to learn from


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
        if has_stopped or exchange >= _MOST_EXCHANGES:
            break
        if is_falling:
            lengths = tuple(max(tried) * factor for factor in _FACTORS)
        elif not lowest:
            if flattened and exchange >= _SHORTENINGS:
                break
            lengths = tuple(sorted(tried)[1] / factor for factor in _FACTORS)
        elif changes[lowest + 1] > -_STEEP * changes[lowest]:
            short, long = sorted(tried)[lowest : lowest + 2]
            lengths = tuple(short * (long / short) ** share for share in (0.25, 0.5, 0.75))
        else:
            break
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
