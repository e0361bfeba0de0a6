"""How the model does on the rows that --holdout kept aside."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask, Matrix, Vector
from daeron_node.model.families.base import Family
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import LARGEST_LOSS, Objective
from daeron_node.questions.base import expect, linear
from daeron_node.questions.typical import winsorised

FEWEST_ROWS = 10  # that anything is said about by site, or by tenth of the scores
_SCORE_BINS = 4096


class ScoreMoments(NamedTuple):
    weight: float
    scores: float  # weighted, and winsorised
    squares: float


class LocateScores(NamedTuple):
    """Where the held-out scores lie, so that the bins of their histogram can be put there."""

    point: Vector

    def blank(self) -> ScoreMoments:
        return ScoreMoments(0.0, 0.0, 0.0)

    def check(self, size: int, classes: int) -> None:
        expect(len(self.point) == size and classes == 1, "a point doesn't fit the model")

    def answer(self, objective: Objective) -> ScoreMoments:
        held = linear(objective).held
        if held is None:
            return self.blank()
        scores = winsorised(held.scores(held.all, self.point)[:, None])[0]
        return ScoreMoments(held.weight, held.weight * scores.mean(), held.weight * np.square(scores).mean())


class Tally(NamedTuple):
    """Weighted sums over held-out rows."""

    rows: float  # a row with a frequency counts as that many
    weight: float
    loss: float
    observed: float = 0.0
    predicted: float = 0.0
    variation: float = 0.0  # the squares of the target about the question's `middle`
    squared_error: float = 0.0
    correct: float = 0.0
    pairs: float = 0.0  # of a positive and a negative row at one site
    ordered_pairs: float = 0.0  # those in which the positive row has the higher score


class Validation(NamedTuple):
    tally: Vector
    by_site: Matrix  # a tally for each of the question's sites, or zeros for one with too few rows
    histogram: Matrix  # of the scores of the negative rows, and of the positive ones


def ordered_pairs(histogram: Floats) -> tuple[float, float]:
    """All pairs of a positive and a negative row, and those in order. One within a bin counts half."""
    negatives, positives = histogram
    in_order = positives @ (np.cumsum(negatives) - negatives / 2)
    return float(negatives.sum() * positives.sum()), float(in_order)


class Validate(NamedTuple):
    point: Vector
    sites: tuple[str, ...]
    middle: float  # of the target, or for two classes of the scores
    spread: float = 0.0  # of the scores, for two classes

    def blank(self) -> Validation:
        width = len(Tally._fields)
        histogram = np.zeros((2, _SCORE_BINS if self.spread else 0))
        return Validation(np.zeros(width), np.zeros((len(self.sites), width)), histogram)

    def check(self, size: int, classes: int) -> None:
        expect(len(self.point) == size, "a point doesn't fit the model")
        expect(self.spread >= 0 and (classes == 1 or not self.spread), "a bad spread")

    def answer(self, objective: Objective) -> Validation:
        site = linear(objective)
        answer, held = self.blank(), site.held
        if held is None:
            return answer
        scores = held.scores(held.all, self.point)
        tally = self._tally(held, site.fitted_family(held.all), scores)
        if self.spread:
            places = np.nan_to_num(np.arctan((scores - self.middle) / self.spread)) / np.pi + 0.5
            bins = np.minimum((places * _SCORE_BINS).astype(np.int64), _SCORE_BINS - 1)
            bins += _SCORE_BINS * (held.all.target > 0)
            weights = np.bincount(bins, held.all.shares * held.weight, 2 * _SCORE_BINS)
            answer.histogram[:] = weights.reshape(2, -1)
            pairs, in_order = ordered_pairs(answer.histogram)
            tally = tally._replace(pairs=pairs, ordered_pairs=in_order)
        answer.tally[:] = tally
        if objective.site in self.sites and tally.rows >= FEWEST_ROWS:
            answer.by_site[self.sites.index(objective.site)] = tally
        return answer

    def bin_scores(self) -> Floats:
        """The middle of each. The bins are as many as are of use near `middle`, and cover every score."""
        angles = np.pi * ((np.arange(_SCORE_BINS) + 0.5) / _SCORE_BINS - 0.5)
        return np.asarray(self.middle + self.spread * np.tan(angles))

    def _tally(self, held: LinearObjective, family: Family, scores: Floats) -> Tally:
        target, weights = held.all.target, held.all.shares * held.weight

        def total(values: Floats | Mask) -> float:
            return float(
                np.clip(np.nan_to_num(weights @ values, nan=LARGEST_LOSS), -LARGEST_LOSS, LARGEST_LOSS)
            )

        rows = held.rows if held.frequencies is None else held.weight
        tally = Tally(rows, held.weight, total(family.at(scores, target)[0]))
        if family.needs_time:
            return tally
        if scores.ndim == 2:
            return tally._replace(correct=total(scores.argmax(axis=1) == target))
        means = family.mean(scores)
        if family.classifies:
            is_right = (scores > 0) == (target > 0)
            return tally._replace(observed=total(target > 0), predicted=total(means), correct=total(is_right))
        return tally._replace(
            observed=total(target),
            predicted=total(means),
            variation=total((target - self.middle) ** 2),
            squared_error=total((means - target) ** 2),
        )
