"""The moves that the cuts so far still allow to gain a given amount, and the nearest of them.

A subgradient g at y gives the cut g.(x - y) <= -aim. If no allowed x meets all the cuts, then a mean of the
points y is within `aim` of the optimum (Nemirovski, Onn and Rothblum, 2010). No value enters into that.
"""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.custom.oracle import Oracle, Sample, Scales

# A set that starts this many widths away counts as empty, since rounding alone can tilt a cut that much.
_FAR = 1e3
_PARALLEL = 1e-14


class Halfspace(NamedTuple):
    """normal.move <= offset"""

    normal: Floats
    offset: float


class Projection:
    """Of the origin onto halfspaces that come one by one: the dual method of Goldfarb and Idnani.

    Lengths are those of `whitened`, and the move is root @ whitened.
    """

    def __init__(self, root: Floats) -> None:
        self.root = root
        self.whitened = np.zeros(len(root))
        self.is_stuck = False  # the last halfspace contradicts the others, as far as rounding can tell
        # Of the halfspaces that bind, each scaled to a whitened normal of length 1:
        self.normals = np.zeros((0, len(root)))
        self.offsets = np.zeros(0)
        self.multipliers = np.zeros(0)
        self.basis = np.zeros((0, len(root)))  # orthonormal rows that span the whitened normals
        self.to_normals = np.zeros((0, 0))  # from coordinates in the basis to multiples of the normals

    def add(self, halfspace: Halfspace) -> Halfspace:
        """Returns a mean of the halfspaces, so one that holds all their common points."""
        unit = halfspace.normal @ self.root
        length = float(np.linalg.norm(unit))
        if not 0 < length < math.inf:
            self.is_stuck = True
            return halfspace
        unit, normal, offset = unit / length, halfspace.normal / length, halfspace.offset / length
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
                return Halfspace(normal - multiples @ self.normals, offset - float(multiples @ self.offsets))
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
    def __init__(self, oracle: Oracle, centre: Floats, aim: float, root: Floats, scales: Scales) -> None:
        self.oracle, self.centre, self.aim, self.scales = oracle, centre, aim, scales
        self.projection = Projection(root)
        self.subgradients = np.zeros((0, len(centre)))
        self.offsets = np.zeros(0)
        self.is_empty = False

    def rise_to(self, sample: Sample) -> float:
        """The most that the value rises from the centre."""
        if not math.isfinite(sample.value):
            return math.inf
        doubt = float(self.scales.noise @ np.abs(sample.point - self.centre))
        return self.oracle.linear_change(sample.subgradient, self.centre, sample.point) + doubt

    def cut(self, samples: list[Sample]) -> None:
        finite = [sample for sample in samples if math.isfinite(sample.value)]
        rises = [self.rise_to(sample) for sample in finite]
        kept = slice(-6 * len(self.centre) - 50, None)
        self.subgradients = np.vstack((self.subgradients, *(each.subgradient for each in finite)))[kept]
        self.offsets = np.append(self.offsets, np.subtract(rises, self.aim))[kept]

    def nearest(self) -> Floats | None:
        """None if the set is empty, or if rounding hides its nearest point."""
        for _ in range(30 * len(self.centre) + 100):
            move = self.projection.root @ self.projection.whitened
            excess, halfspace = max(self._worst_cut(move), self._worst_limit(move), key=lambda pair: pair[0])
            if excess <= self.aim / 10:
                return move
            mean = self.projection.add(halfspace)
            self.is_empty = -mean.offset > _FAR * float(np.linalg.norm(mean.normal * self.scales.widths))
            if self.is_empty or self.projection.is_stuck:
                return None
        return move

    def _worst_cut(self, move: Floats) -> tuple[float, Halfspace]:
        """With the plane under the L1 penalty that touches it at the move's end."""
        at = int((self.subgradients @ move - self.offsets).argmax())
        l1, signs = self.oracle.penalty.l1, np.sign(self.centre + move)
        normal = self.subgradients[at] + l1 * signs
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
        if total is not None and (cost := abs(float(move.sum())) * derivatives[0]) > costs.max():
            return 10 * cost, Halfspace(np.full(len(move), np.sign(move.sum())), 0.0)
        at = int(costs.argmax())
        normal = np.zeros(len(move))
        normal[at] = 1.0 if move[at] > upper - centre[at] else -1.0
        room = upper - centre[at] if normal[at] > 0 else centre[at] - lower
        return 10 * float(costs.sum()), Halfspace(normal, float(room))
