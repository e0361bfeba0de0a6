"""The moves that the cuts so far still allow to gain a given amount, and the nearest of them.

A subgradient g at y gives the cut g.(x - y) <= -aim. If no allowed x meets all the cuts, then a mean of the
points y is within `aim` of the optimum (Nemirovski, Onn and Rothblum, 2010). No value enters into that.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.programs.custom.metrics import DenseMetric, LimitedMetric
from daeron_node.programs.custom.oracle import Oracle, Sample, Scales, room_for

_TILT = 1e-14
_PARALLEL = 1e-14


class Halfspace(NamedTuple):
    """normal.move <= offset"""

    normal: Floats
    offset: float


class Projection:
    """Of the origin onto halfspaces that come one by one: the dual method of Goldfarb and Idnani.

    Lengths are in the metric, and so those of `whitened`.
    """

    def __init__(self, metric: DenseMetric | LimitedMetric, widths: Floats) -> None:
        size = len(widths)
        self.metric = metric
        self.widths = widths
        self.whitened = np.zeros(size)
        self.is_stuck = False  # the last halfspace contradicts the others, as far as rounding can tell
        # Of the halfspaces that bind, each scaled to a whitened normal of length 1:
        self.normals = np.zeros((0, size))
        self.offsets = np.zeros(0)
        self.multipliers = np.zeros(0)
        self.basis = np.zeros((0, size))  # orthonormal rows that span the whitened normals
        self.to_normals = np.zeros((0, 0))  # from coordinates in the basis to multiples of the normals

    def add(self, halfspace: Halfspace) -> Halfspace:
        """Returns a mean of the halfspaces, so one that holds all their common points."""
        unit = self.metric.whitened(halfspace.normal)
        length = float(np.linalg.norm(unit))
        if not 0 < length < math.inf:
            self.is_stuck = True
            return halfspace
        unit = unit / length
        normal = halfspace.normal / length
        offset = halfspace.offset / length
        multiplier = 0.0
        while True:
            coordinates = self.basis @ unit
            across = unit - coordinates @ self.basis
            correction = self.basis @ across
            across -= correction @ self.basis
            multiples = self.to_normals @ (coordinates + correction)
            distance = float(np.linalg.norm(across))
            is_parallel = distance < _PARALLEL
            full = math.inf if is_parallel else max(float(unit @ self.whitened) - offset, 0.0) / distance**2
            room = np.full(len(multiples), np.inf)
            np.divide(self.multipliers, multiples, out=room, where=multiples > 0)
            step = min(full, float(room.min(initial=np.inf)))
            if not step < math.inf:
                self.is_stuck = True
                return self._cancelled(Halfspace(normal, offset), -multiples)
            self.whitened = self.whitened - step * across
            self.multipliers = np.maximum(self.multipliers - step * multiples, 0.0)
            multiplier += step
            if step == full:
                break
            self._drop(int(room.argmin()))
        self.normals = np.vstack((self.normals, normal))
        self.offsets = np.append(self.offsets, offset)
        self.multipliers = np.append(self.multipliers, multiplier)
        self.basis = np.vstack((self.basis, across / distance))
        grown = np.zeros((len(self.offsets), len(self.offsets)))
        grown[:-1, :-1] = self.to_normals
        grown[:, -1] = np.append(-multiples, 1.0) / distance
        self.to_normals = grown
        return Halfspace(self.multipliers @ self.normals, float(self.multipliers @ self.offsets))

    def _cancelled(self, halfspace: Halfspace, weights: Floats) -> Halfspace:
        """The mean of halfspaces whose normals cancel. The weights are refined outside the metric,
        which kinks make too ill-conditioned for the last digits."""
        scaled = (self.normals * self.widths).T * weights
        remainder = (halfspace.normal + weights @ self.normals) * self.widths
        lengths = np.linalg.norm(scaled, axis=0) + 1e-300
        weights = weights * np.maximum(
            1 - np.linalg.lstsq(scaled / lengths, remainder, rcond=None)[0] / lengths, 0
        )
        return Halfspace(
            halfspace.normal + weights @ self.normals, halfspace.offset + float(weights @ self.offsets)
        )

    def _drop(self, at: int) -> None:
        """A reflection makes the direction that only this normal spans the basis's last."""
        mirror = self.to_normals[at] / np.linalg.norm(self.to_normals[at])
        mirror[-1] += math.copysign(1.0, mirror[-1])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)
        self.basis = (self.basis - np.outer(mirror, mirror @ self.basis))[:-1]
        reflected = self.to_normals - np.outer(self.to_normals @ mirror, mirror)
        self.to_normals = np.delete(reflected[:, :-1], at, axis=0)
        self.normals = np.delete(self.normals, at, axis=0)
        self.offsets = np.delete(self.offsets, at)
        self.multipliers = np.delete(self.multipliers, at)


class LevelSet:
    def __init__(
        self, oracle: Oracle, centre: Floats, aim: float, metric: DenseMetric | LimitedMetric, scales: Scales
    ) -> None:
        self.oracle = oracle
        self.centre = centre
        self.aim = aim
        self.scales = scales
        self.projection = Projection(metric, scales.widths)
        self.subgradients = np.zeros((0, len(centre)))
        self.offsets = np.zeros(0)
        self.is_empty = False
        # A set that starts this many widths away counts as empty, since rounding can tilt a cut that much.
        self.far = max(aim / (_TILT * scales.rise * math.sqrt(len(centre))), 1e3)
        # Every cut so far rises along any allowed move of these unknowns, so they can be left out.
        self.is_held = np.ones(len(centre), dtype=np.bool_)
        self.total = oracle.penalty.constraint.total
        self.l1 = oracle.penalty.l1 if self.total is None else 0.0  # on a simplex that penalty is constant

    def rise_to(self, sample: Sample) -> float:
        """The most that the value rises from the centre."""
        if not math.isfinite(sample.value):
            return math.inf
        doubt = float(self.scales.noise @ np.abs(sample.point - self.centre))
        return self.oracle.linear_change(sample.subgradient, self.centre, sample.point) + doubt

    def cut(self, samples: list[Sample]) -> None:
        finite = [sample for sample in samples if math.isfinite(sample.value)]
        rises = [self.rise_to(sample) for sample in finite]
        subgradients = [sample.subgradient for sample in finite]
        if self.total is not None:  # the cuts then hold for any multiple of a point, so the sum is no limit
            subgradients = [each - float(each @ self.centre) / self.total for each in subgradients]
        for subgradient in subgradients:
            self.is_held &= self._holds(subgradient)
        kept = slice(-min(6 * len(self.centre) + 50, room_for(len(self.centre))), None)
        self.subgradients = np.vstack((self.subgradients, *subgradients))[kept]
        self.offsets = np.append(self.offsets, np.subtract(rises, self.aim))[kept]

    def _holds(self, subgradient: Floats) -> Mask:
        l1, constraint, centre = self.l1, self.oracle.penalty.constraint, self.centre
        cannot_rise = (centre >= constraint.upper) | (subgradient + np.where(centre >= 0, l1, -l1) > 0)
        cannot_fall = (centre <= constraint.lower) | (subgradient + np.where(centre > 0, l1, -l1) < 0)
        return np.asarray(cannot_rise & cannot_fall)

    def nearest(self, reach: float) -> Floats | None:
        """None if the set is empty, or if rounding hides its nearest point.

        The move is to be sampled only up to the length `reach`, so bounds and zeros past that are ignored.
        """
        for _ in range(30 * len(self.centre) + 100):
            move = self.projection.metric.unwhitened(self.projection.whitened) * ~self.is_held
            part = reach / max(float(np.linalg.norm(self.projection.whitened)), reach)
            excess, halfspace = self._worst_cut(move, np.sign(self.centre + part * move))
            cost, side = self._worst_limit(part * move)
            if cost / part > excess:
                excess, halfspace = cost / part, side
            if excess <= self.aim / 10:
                return move
            mean = self.projection.add(halfspace)
            self.is_empty = -mean.offset > self.far * float(np.linalg.norm(mean.normal * self.scales.widths))
            if self.is_empty or self.projection.is_stuck:
                return None
            if len(self.projection.offsets) > room_for(len(move)):  # their mean has the same nearest point
                self.projection = Projection(self.projection.metric, self.scales.widths)
                self.projection.add(mean)
        return move

    def _worst_cut(self, move: Floats, signs: Floats) -> tuple[float, Halfspace]:
        """With the plane under the L1 penalty that touches it where the unknowns have these signs."""
        at = int((self.subgradients @ move - self.offsets).argmax())
        l1 = self.l1
        normal = (self.subgradients[at] + l1 * signs) * ~self.is_held
        offset = float(self.offsets[at]) + l1 * float((np.abs(self.centre) - signs * self.centre).sum())
        return float(normal @ move) - offset, Halfspace(normal, offset)

    def _worst_limit(self, move: Floats) -> tuple[float, Halfspace]:
        """The side of the constraint that the move breaks most, and about what mending that costs."""
        lower, upper, total, radius = self.oracle.penalty.constraint
        centre, derivatives = self.centre, self.scales.derivatives
        if radius is not None:
            outwards = (centre + move) / (float(np.linalg.norm(centre + move)) or 1.0)
            room = radius - float(outwards @ centre)
            cost = float(np.abs(outwards) @ derivatives)
            return (float(outwards @ move) - room) * cost, Halfspace(outwards, room)
        if total is not None:  # to mend one coordinate moves all the others
            derivatives = np.full(len(move), derivatives.max())
        costs = np.maximum(move - (upper - centre), (lower - centre) - move).clip(min=0) * derivatives
        at = int(costs.argmax())
        normal = np.zeros(len(move))
        normal[at] = 1.0 if move[at] > upper - centre[at] else -1.0
        room = upper - centre[at] if normal[at] > 0 else centre[at] - lower
        return 10 * float(costs.sum()), Halfspace(normal, float(room))
