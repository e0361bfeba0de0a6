"""A custom objective as the leader sees it: a value and a subgradient at any point, and nothing else.

Points are the unknowns alone, without the model's intercept.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.penalty import Penalty
from daeron_node.programs.base import Program, ask
from daeron_node.questions.probe import Probe

_STORE_CELLS = 2**22
_SCALING_PASSES = 24
_LARGEST_RESCALING = 1e6


def room_for(unknowns: int) -> int:
    """How many vectors of this length a store may hold."""
    return max(_STORE_CELLS // unknowns, 8)


class Sample(NamedTuple):
    point: Floats
    value: float  # with the penalties; infinite where the objective overflows
    subgradient: Floats  # of the loss and the L2 penalty


class Scales(NamedTuple):
    """For each unknown, a move that changes the value by about `rise`."""

    rise: float
    widths: Floats
    derivatives: Floats  # their sizes at the ends of such moves

    @property
    def noise(self) -> Floats:
        """The rounding of a subgradient. It must not pass for a descent along redundant columns."""
        return 1e-15 * self.derivatives


class Oracle:
    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty
        self.exchanges = 0
        self.least = math.inf  # of the values so far

    def sample(self, points: Sequence[Floats], is_start: bool = False) -> Program[list[Sample]]:
        """At the allowed points that are nearest to these."""
        allowed = [self.penalty.snap(np.nan_to_num(point).clip(-1e140, 1e140)) for point in points]
        total = yield from ask(Probe(np.insert(allowed, 0, 0.0, axis=1), is_start))
        self.exchanges += 1
        samples = [
            Sample(point, float(value) + self.penalty(point), self.penalty.with_ridge(subgradient[1:], point))
            for point, value, subgradient in zip(allowed, *total.means(), strict=True)
        ]
        self.least = min(self.least, *(sample.value for sample in samples))
        return samples

    def linear_change(self, subgradient: Floats, start: Floats, end: Floats) -> float:
        """From `start` to `end`. By convexity the true change is at least this with the subgradient at
        `start`, and at most this with the one at `end`. A constant in the value costs it no digits."""
        l1_change = self.penalty.l1 * float((np.abs(end) - np.abs(start)).sum())
        return float(subgradient @ (end - start)) + l1_change

    def scales(self, centre: Sample, rise: float, guess: Floats) -> Program[Scales]:
        """Moves all unknowns at once, and rescales each until its width times its derivative is `rise`."""
        lower, upper, total, radius = self.penalty.constraint
        widest = min(upper - lower, total or radius or math.inf, 1e100)
        widths = np.minimum(guess, widest)
        found = Scales(rise, widths, rise / widths)
        signs = np.random.default_rng(0).choice((-1.0, 1.0), size=(2, len(widths)))
        signs = np.vstack((signs, -signs)) * np.linspace(0.5, 1.0, len(widths))
        for attempt in range(_SCALING_PASSES):
            samples = yield from self.sample(list(centre.point + signs * widths))
            finite = [sample.subgradient for sample in samples if math.isfinite(sample.value)]
            if len(finite) < 2:
                widths = widths / 100
                continue
            derivatives = np.abs([*finite, centre.subgradient]).max(axis=0) + self.penalty.l1
            is_flat = derivatives == 0
            found = Scales(rise, widths, np.where(is_flat, rise / widths, derivatives))
            # Between the powers that suit a kink and a parabola.
            factors = (rise / (widths * found.derivatives)) ** (2 / 3)
            limit = _LARGEST_RESCALING ** (1 - attempt / _SCALING_PASSES)  # or an exponential would swing
            rescaled = np.clip(widths * np.clip(factors, 1 / limit, limit), 1e-140, widest)
            if np.abs(np.log(rescaled / widths)).max() < 1:
                break
            widths = rescaled
        return found
