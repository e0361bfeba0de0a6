"""How the likelihood changes with a family's nuisance parameter, such as the negative binomial's theta."""

from typing import NamedTuple

from daeron_node.arrays import Vector
from daeron_node.model.linear import NUISANCE
from daeron_node.model.objective import Objective
from daeron_node.questions.base import expect, linear
from daeron_node.questions.walk import Walk


class NuisanceDerivatives(NamedTuple):
    """Of the mean negative log-likelihood, in the parameter's log."""

    first: float
    second: float


class TryNuisance(NamedTuple):
    """The value holds for the program's later questions too."""

    point: Vector
    weight: float  # of all sites
    value: float

    def blank(self) -> NuisanceDerivatives:
        return NuisanceDerivatives(0.0, 0.0)

    def check(self, size: int, classes: int) -> None:
        expect(len(self.point) == size and self.weight > 0, "a point doesn't fit the model")
        expect(1e-100 < self.value < 1e100, "a bad nuisance parameter")

    def answer(self, objective: Objective) -> NuisanceDerivatives:
        site = linear(objective)
        site.memory[NUISANCE] = self.value
        scores, share = Walk.of(site).scores_at(self.point), site.weight / self.weight
        first, second = site.fitted_family(site.all).nuisance_derivatives(scores, site.all.target)
        shares = share * site.all.shares
        return NuisanceDerivatives(float(first @ shares), float(second @ shares))
