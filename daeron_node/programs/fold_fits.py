"""The folds' fits at one strength of a penalty after another. Each resumes the one before."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.factors import shifted
from daeron_node.model.splits import FOLDS
from daeron_node.programs.base import Program, ask
from daeron_node.programs.curvature import Frame, factorise
from daeron_node.programs.fit import Fit
from daeron_node.programs.fitting import minimise
from daeron_node.programs.problem import Problem
from daeron_node.questions.base import from_triangle
from daeron_node.questions.folds import ExpandFolds, FoldParts

_MOST_SOLVED_LOCALLY = 1000  # coefficients; five Gram matrices of this width fit one message
_TO_MEAN = FOLDS / (FOLDS - 1)  # from the part of a mean that the other folds have


class Trial(NamedTuple):
    held_loss: float  # over all folds
    model: Floats  # this and the rest are of the last fold's fit
    loss: float
    mass: float


class FoldFits:
    """A site gives a fold's rows the weight 0, and their loss beside each expansion."""

    fineness = 1  # strengths that are worth trying in each stride of the path

    def __init__(self, problem: Problem, whole: Fit) -> None:
        """`whole` is a fit of all rows."""
        self.problem = problem
        self.fits: dict[int, Fit] = {}

    def at(self, strength: float) -> Program[Trial]:
        for fold in range(1, FOLDS + 1):
            without = self.problem.with_strength(strength)._replace(fold=fold)
            self.fits[fold] = yield from minimise(without, None, is_rough=True, earlier=self.fits.get(fold))
        last = self.fits[FOLDS].position
        held_loss = sum(fit.position.totals.held_loss for fit in self.fits.values())
        return Trial(held_loss, last.point, last.totals.loss, last.totals.mass)


class QuadraticFoldFits(FoldFits):
    """One expansion of each fold is its loss everywhere, so the whole path takes a single exchange."""

    fineness = 2

    def __init__(self, problem: Problem, whole: Fit) -> None:
        super().__init__(problem, whole)
        self.frame: Frame = whole.frame
        self.origin = whole.position.point  # near enough to every fit that no digits cancel
        self.parts: FoldParts | None = None
        self.models = [problem.penalty.snap(problem.constant_model())] * FOLDS

    def at(self, strength: float) -> Program[Trial]:
        frame, problem = self.frame, self.problem.with_strength(strength)
        if self.parts is None:
            self.parts = yield from ask(
                ExpandFolds(self.origin, problem.census.weight, frame.centre, frame.axes)
            )
        rest = FoldParts._make((whole.sum(axis=0) - whole) * _TO_MEAN for whole in self.parts)
        held_loss = 0.0
        for fold, model in enumerate(self.models):
            geometry = factorise(problem, frame, rest.grams[fold]).geometry
            gradient = problem.penalty.with_ridge(self._expanded(rest, fold, model)[1], model)
            self.models[fold] = geometry.after(model, geometry.move(model, gradient, 1.0))
            held_loss += self._expanded(self.parts, fold, self.models[fold])[0]
        loss = self._expanded(rest, FOLDS - 1, self.models[-1])[0]
        return Trial(held_loss, self.models[-1], loss, 1.0)

    def _expanded(self, parts: FoldParts, fold: int, model: Floats) -> tuple[float, Floats]:
        """The loss and its gradient at a model."""
        factor, free = self.frame.factor, self.problem.free
        move = shifted(model - self.origin, self.frame.centre)
        gram = from_triangle(parts.grams[fold])
        if factor is None:
            change = gram @ move
        else:
            change = np.zeros(len(move))
            change[free] = (gram @ (factor @ move[free])) @ factor
        loss = parts.losses[fold] + move @ (parts.gradients[fold] + change / 2)
        return max(float(loss), 0.0), parts.gradients[fold] + change


def fold_fits(problem: Problem, whole: Fit) -> FoldFits:
    is_dense = whole.curvature is not None and whole.frame.levels is None
    is_quadratic = problem.family.is_quadratic and is_dense and problem.size <= _MOST_SOLVED_LOCALLY
    return (QuadraticFoldFits if is_quadratic else FoldFits)(problem, whole)
