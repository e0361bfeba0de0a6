"""Multinomial logistic regression. A model is a matrix with one column for each class, stored row by row.

Scores, derivatives and moves have one column for each class too. A row's target is the number of its class.
A row's curvature is diag(p) - p p' for its chances p, and is given as p.
"""

import math

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.model.families.base import Derivatives, Family, Smoothing
from daeron_node.model.rows import Rows, gram_of

_BLOCK_CELLS = 2**18


def _indicators(target: Floats, classes: int) -> Mask:
    return np.equal(target[:, None], np.arange(classes))


def _log_chances(scores: Floats) -> Floats:
    """The likeliest class stays out of the sum, so that a chance near 1 keeps its distance from 1."""
    lowered = scores - scores.max(axis=-1, keepdims=True)
    odds = np.exp(lowered)
    np.put_along_axis(odds, lowered.argmax(axis=-1, keepdims=True), 0.0, axis=-1)
    return np.asarray(lowered - np.log1p(odds.sum(axis=-1, keepdims=True)))


def class_variances(chances: Floats) -> Floats:
    """p (1 - p), with all its digits where p is near 1."""
    likely = chances > 0.5
    rest = np.where(likely, 0.0, chances).sum(axis=1, keepdims=True)
    return np.asarray(chances * np.where(likely, rest, 1 - chances))


def _less_their_mean(moves: Floats, chances: Floats) -> Floats:
    """Along the classes' axis. The likeliest class is taken off first, or the rest would round away."""
    moves = moves - np.take_along_axis(moves, chances.argmax(axis=1, keepdims=True), axis=1)
    return np.asarray(moves - (chances * moves).sum(axis=1, keepdims=True))


def _by_class(block: Floats, values: Floats) -> Floats:
    return np.asarray(block[:, :, None] * values[:, None, :]).reshape(len(block), -1)


class ClassRows(Rows):
    def times(self, move: Floats) -> Floats:
        return super().times(move.reshape(self.size, -1))

    def gradient(self, derivatives: Floats) -> Floats:
        weighted = derivatives * self.shares[:, None]
        return np.vstack((weighted.sum(axis=0), self.design.transposed_times(weighted))).ravel()

    def magnitude(self, derivatives: Floats) -> Floats:
        return np.column_stack([Rows.magnitude(self, column) for column in derivatives.T]).ravel()

    def mass(self, curvature: Floats) -> float:
        return float(self.shares @ class_variances(curvature).mean(axis=1))

    def weights_between(self, curvature: Floats, first: int, second: int) -> Floats:
        return np.asarray(self.shares * curvature[:, first] * ((first == second) - curvature[:, second]))

    def gram(self, curvature: Floats, offset: Floats, axes: Floats | None) -> Floats:
        classes = curvature.shape[1]
        blocks = self.blocks(np.sqrt(self.shares), offset, self._stride(classes ** (1 + (axes is not None))))
        if axes is not None:
            along = axes.T.reshape(self.size, -1)
            roots = (self._roots(block @ along, curvature[part]) for part, block in blocks)
            return gram_of(roots, len(axes))
        variances = class_variances(curvature)
        gram = np.zeros((self.size * classes,) * 2)
        within = np.zeros((self.size, self.size * classes))
        for part, block in blocks:
            spread = _by_class(block, curvature[part])
            gram -= spread.T @ spread
            within += block.T @ _by_class(block, variances[part])
        for at in range(classes):
            gram[at::classes, at::classes] = within[:, at::classes]
        return gram

    def scatter(self, derivatives: Floats, offset: Floats, axes: Floats | None) -> Floats:
        classes = derivatives.shape[1]
        blocks = self.blocks(np.sqrt(self.shares), offset, self._stride(classes))
        gradients = (_by_class(block, derivatives[part]) for part, block in blocks)
        return gram_of(gradients, self.size * classes, axes)

    def _stride(self, copies: int) -> int:
        return max(_BLOCK_CELLS // (self.size * copies), 64)

    @staticmethod
    def _roots(moves: Floats, chances: Floats) -> Floats:
        """diag(p) - p p' is the sum over the classes k of p_k (e_k - p)(e_k - p)'."""
        shaped = moves.reshape(*chances.shape, -1)
        roots = np.sqrt(chances[:, :, None]) * _less_their_mean(shaped, chances[:, :, None])
        return np.asarray(roots).reshape(chances.size, -1)


class Multinomial(Family):
    name = "multinomial"
    meaning = "mean cross-entropy"
    target_kind = "classes"
    rows = ClassRows
    classifies = True
    gives_probabilities = True
    may_separate = True
    needs_finish = True
    is_sampled = False
    no_finite_intercept = "every row has the same label"
    ratio = "odds ratio"

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        logs = _log_chances(scores)
        own = _indicators(target, scores.shape[1])
        chances = np.exp(logs)
        first = np.where(own, np.expm1(logs), chances)
        losses = -logs[own]
        if smoothing.damping:  # as for two classes, a row far on the wrong side must temper the step
            tempering = 0.1 * smoothing.damping * losses * (losses > 2) / (1 + losses**2)
            chances = chances + own * tempering[:, None]
            chances /= chances.sum(axis=1, keepdims=True)
        return Derivatives(losses, first, chances)

    def forecast(self, second: Floats, moves: Floats) -> Floats:
        return second * _less_their_mean(moves, second)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        own = _indicators(target, scores.shape[1])
        return np.asarray(_log_chances(scores)[own] - _log_chances(scores + moves)[:, own])

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        own = _indicators(target, scores.shape[1])
        others = np.where(own, 0.0, np.maximum(dual, 0))
        others /= np.maximum(others.sum(axis=1, keepdims=True), 1)
        wrong = np.minimum(others.sum(axis=1), 1 - 1e-16)
        logs = _log_chances(scores)
        gaps = (others * (np.log(np.maximum(others, 1e-300)) - logs)).sum(axis=1)
        return others - own * wrong[:, None], gaps + (1 - wrong) * (np.log1p(-wrong) - logs[own])

    def start(self, mean_target: float, rows: float) -> float:
        return 0.0

    def ordinary_loss(self, mean_target: float, classes: int) -> float:
        return 5 * math.log(max(classes, 2))

    def runaways(self, found: Derivatives, moves: Floats, target: Floats) -> int:
        falls = moves[_indicators(target, moves.shape[1])][:, None] - moves
        return int(np.count_nonzero((falls > 0.3) & (found.first > 0) & (found.first < 0.01)))

    def mean(self, scores: Floats) -> Floats:
        return np.exp(_log_chances(scores))
