"""A histogram of the residuals' sizes on a log scale, in place of their quantiles."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Vector
from daeron_node.model.objective import Objective
from daeron_node.questions.base import expect, linear

_BINS, _BINS_PER_OCTAVE, _BINS_UNDER_SCALE = 512, 8, 384


class ResidualSizes(NamedTuple):
    shares: Vector  # of the weight, in each bin
    exact_rows: float  # that the model goes through


class Residuals(NamedTuple):
    point: Vector
    weight: float  # of all sites
    scale: float  # a power of 2, so that the bins are the same however the rows are split
    zero: float  # a residual up to this size counts as none

    def blank(self) -> ResidualSizes:
        return ResidualSizes(np.zeros(_BINS), 0.0)

    def check(self, size: int, classes: int) -> None:
        expect(len(self.point) == size and classes == 1, "a point doesn't fit the model")
        expect(min(self.weight, self.scale) > 0, "a histogram has no scale")

    def answer(self, objective: Objective) -> ResidualSizes:
        site = linear(objective)
        sizes = np.abs(site.scores(site.all, self.point) - site.all.target)
        octaves = np.log2(np.maximum(sizes / self.scale, 1e-300))
        bins = np.clip(np.ceil(octaves * _BINS_PER_OCTAVE) + _BINS_UNDER_SCALE, 0, _BINS - 1)
        shares = np.bincount(bins.astype(np.int64), site.all.shares, _BINS) * (site.weight / self.weight)
        return ResidualSizes(shares.astype(float), float(np.count_nonzero(sizes <= self.zero)))

    def upper_edges(self) -> Floats:
        return np.asarray(self.scale * 2 ** ((np.arange(_BINS) - _BINS_UNDER_SCALE) / _BINS_PER_OCTAVE))
