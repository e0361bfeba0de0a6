"""The features' variances, which set the scale of a penalty."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Vector
from daeron_node.model.objective import Objective
from daeron_node.questions.base import expect, linear


class Moments(NamedTuple):
    means: Vector  # of the features less the centre
    squares: Vector


class FeatureMoments(NamedTuple):
    weight: float  # of all sites
    centre: Vector  # with a number for each feature

    def blank(self) -> Moments:
        return Moments(np.zeros(len(self.centre)), np.zeros(len(self.centre)))

    def check(self, size: int, classes: int) -> None:
        expect(self.weight > 0 and len(self.centre) == size // classes - 1, "a centre doesn't fit the model")

    def answer(self, objective: Objective) -> Moments:
        site = linear(objective)
        means, squares = self.blank()
        means[site.positions] = site.all.design.transposed_times(site.all.shares)
        squares[site.positions] = site.all.design.square_sums(site.all.shares)
        offset, share = site.offset_from(self.centre), site.weight / self.weight
        return Moments(share * (means + offset), share * (squares + offset * (2 * means + offset)))
