"""A node's own function: the mean loss over its rows, with the L2 penalty."""

from abc import ABC, abstractmethod

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.problem.losses import Loss
from daeron_node.problem.moments import measure
from daeron_node.problem.own_fit import fit_scores
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import DENSE_LIMIT
from daeron_node.protocol.state import Moments

_CACHED_CELLS = 2**16  # a chunk this large is still in cache when its second product is taken
LARGE_CELLS = 2**19
_SAMPLE_ROWS = 4096


class Objective(ABC):
    """Models and subgradients are in the job's coordinates, of which this node may use only some."""

    rows: int
    cells: int

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.index: Integers | None = None
        self.size = 0
        self.passes = 0.0

    def place(self, positions: Integers, size: int, label_signs: Floats) -> None:
        """Says where this node's features stand in a model of length `size`, and what its labels mean."""
        self.size = size
        self.index = None if np.array_equal(positions, np.arange(size - 1)) else np.append(0, positions + 1)

    def narrow(self, model: Floats) -> Floats:
        return model if self.index is None else model[self.index]

    def _finish(self, model: Floats, value: float, slope: Floats) -> tuple[float, Floats]:
        if self.index is not None:
            slope, own = np.zeros(self.size), slope
            slope[self.index] = own
        if l2 := self.settings.l2:
            value += 0.5 * l2 * float(model[1:] @ model[1:])
            slope[1:] += l2 * model[1:]
        return value, slope

    def is_batched(self, batch: int) -> bool:
        return False

    @abstractmethod
    def evaluate(self, model: Floats, batch: int = 0) -> tuple[float, Floats]:
        """The value and a subgradient, estimated from about `batch` rows if `is_batched(batch)`."""

    def probe(self, models: Floats, sampled: bool) -> list[tuple[float, Floats]]:
        return [self.evaluate(model) for model in models]

    @abstractmethod
    def moments(self, model: Floats, softness: float, sampled: bool) -> Moments:
        """Curvature at `model`, or plain moments if `softness` is 0."""

    @abstractmethod
    def own_fit(self, model: Floats) -> tuple[Moments, float, float]:
        """Plain moments with this node's fitted values, its best constant, and the fit's loss."""


class LinearObjective(Objective):
    def __init__(self, features: Floats, target: Floats, loss: Loss, settings: Settings) -> None:
        super().__init__(settings)
        self.features, self.given_target, self.target, self.loss = features, target, target, loss
        self.rows, self.cells = len(features), features.size
        self.large = self.cells > LARGE_CELLS
        # With a column of ones in place, a step on a small shard makes half as many calls.
        self.design = None if self.large else np.column_stack((np.ones(self.rows), features))
        self.mean_of = np.full(0 if self.large else self.rows, 1 / self.rows)
        self.reference: tuple[float, Floats, Floats, Floats] | None = None
        self.turn = 0

    def place(self, positions: Integers, size: int, label_signs: Floats) -> None:
        super().place(positions, size, label_signs)
        self.reference = None
        if self.loss.classifies:
            self.target = label_signs[self.given_target.astype(np.int64)]

    def is_batched(self, batch: int) -> bool:
        return self.large and 0 < 2 * batch <= self.rows

    def evaluate(self, model: Floats, batch: int = 0) -> tuple[float, Floats]:
        own = self.narrow(model)
        if self.design is not None:
            self.passes += 1
            losses, slopes = self.loss(self.design.dot(own), self.target)
            slopes *= self.mean_of
            return self._finish(model, float(losses.dot(self.mean_of)), slopes.dot(self.design))
        if self.is_batched(batch):
            return self._finish(model, *self._estimate(own, self.rows // batch))
        values, sums, _, _ = self._sweep(own[None], slice(None))
        return self._finish(model, float(values[0]), sums[0])

    def _estimate(self, own: Floats, parts: int) -> tuple[float, Floats]:
        """From every parts-th row, which is fair to sorted data too, as a change from the last full probe."""
        self.turn += 1
        part = slice(int(self.turn * 0.6180339887 % 1 * parts), None, parts)
        features = self.features[part]
        self.passes += 1 / parts
        losses, slopes = self.loss(features @ own[1:] + own[0], self.target[part])
        value, slope = 0.0, np.zeros(len(own))
        if self.reference is not None:
            value, slope, known_losses, known_slopes = self.reference
            losses, slopes = losses - known_losses[part], slopes - known_slopes[part]
        change = np.append(slopes.sum(), slopes @ features) / len(features)
        return value + float(losses.sum()) / len(features), slope + change

    def _sweep(self, models: Floats, part: slice) -> tuple[Floats, Floats, Floats, Floats]:
        """Mean losses and subgradients at several models in one pass, and each row's at the first."""
        features, target = self.features[part], self.target[part]
        self.passes += len(target) / self.rows
        values, sums = np.zeros(len(models)), np.zeros_like(models)
        first_losses, first_slopes = np.empty(len(target)), np.empty(len(target))
        stride = max(_CACHED_CELLS // max(features.shape[1], 1), 16)
        for start in range(0, len(target), stride):
            rows = slice(start, start + stride)
            chunk = features[rows]
            for number, model in reversed(list(enumerate(models))):
                losses, slopes = self.loss(chunk @ model[1:] + model[0], target[rows])
                values[number] += losses.sum()
                sums[number, 0] += slopes.sum()
                sums[number, 1:] += slopes @ chunk
            first_losses[rows], first_slopes[rows] = losses, slopes
        return values / len(target), sums / len(target), first_losses, first_slopes

    def _sample(self, sampled: bool) -> slice:
        wanted = max(_SAMPLE_ROWS, 32 * self.features.shape[1])
        # An odd stride, so that rows that alternate between two kinds give both.
        return slice(None, None, (self.rows // wanted) | 1 if sampled and self.large else 1)

    def probe(self, models: Floats, sampled: bool) -> list[tuple[float, Floats]]:
        if not self.large:
            return super().probe(models, sampled)
        part = self._sample(sampled)
        own = models if self.index is None else models[:, self.index]
        values, sums, losses, slopes = self._sweep(own, part)
        if part.step == 1:
            self.reference = float(values[0]), sums[0].copy(), losses, slopes
        return [self._finish(*found) for found in zip(models, values.tolist(), sums, strict=True)]

    def moments(self, model: Floats, softness: float, sampled: bool) -> Moments:
        part, own = self._sample(sampled), self.narrow(model)
        scores = self.features[part] @ own[1:] + own[0]
        self.passes += 3 * len(scores) / self.rows
        weights = self.loss.curvature(scores, self.target[part], softness) if softness else None
        return self._widen(measure(self.features[part], scores, weights, self.size <= DENSE_LIMIT))

    def own_fit(self, model: Floats) -> tuple[Moments, float, float]:
        part, dense = self._sample(True), self.size <= DENSE_LIMIT
        features, target = np.ascontiguousarray(self.features[part]), self.target[part]
        self.passes += len(target) / self.rows  # the copy; a sample then stays in cache
        constant = self.loss.constant(target)
        scores = np.full(len(target), constant)
        if dense:
            scores = fit_scores(features, target, self.loss, scores)
        loss = float(self.loss(scores, target)[0].mean())
        return self._widen(measure(features, scores, None, dense)), constant, loss

    def _widen(self, own: Moments) -> Moments:
        if self.index is None:
            return own
        dense = self.size <= DENSE_LIMIT
        mean, covariance = np.zeros(self.size), np.zeros((self.size if dense else 1, self.size))
        mean[self.index] = own.mean
        covariance[np.ix_(self.index if dense else np.zeros(1, np.int64), self.index)] = own.covariance
        return Moments(own.weight, mean, covariance)
