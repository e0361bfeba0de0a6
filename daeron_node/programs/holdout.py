"""Scores on the held-out rows, for all sites and by site, from totals and histograms."""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program, ask
from daeron_node.programs.problem import Problem
from daeron_node.protocol.state import name_order
from daeron_node.protocol.statistics import Score, Statistics
from daeron_node.questions.held_out import FEWEST_ROWS, LocateScores, Tally, Validate, ordered_pairs

_GROUPS = 10


def held_out_scores(
    problem: Problem, model: Floats, sites: tuple[str, ...], statistics: Statistics
) -> Program[Statistics]:
    """`statistics` with the scores and the calibration."""
    family = problem.family
    question = Validate(model, tuple(sorted(sites, key=name_order)), problem.mean_target)
    has_two_classes = family.classifies and not problem.schema.multiclass
    if has_two_classes:
        moments = yield from ask(LocateScores(model))
        middle = moments.scores / (moments.weight or 1.0)
        deviation = math.sqrt(max(moments.squares / (moments.weight or 1.0) - middle**2, 0.0))
        question = question._replace(middle=middle, spread=max(deviation, 1e-8 * abs(middle), 1e-100))
    totals = yield from ask(question)
    overall = Tally(*totals.tally.tolist())
    if not overall.rows:
        return statistics
    if has_two_classes:
        pairs, in_order = ordered_pairs(totals.histogram)
        overall = overall._replace(pairs=pairs, ordered_pairs=in_order)
    by_site = dict(zip(question.sites, map(Tally._make, totals.by_site.tolist()), strict=True))
    tallies = {"": overall} | _shown(by_site, overall)
    scores = tuple(_score(problem, name, tally, question.middle) for name, tally in tallies.items())
    if not has_two_classes or family.kink:
        return statistics._replace(scores=scores)
    groups = min(max(round(overall.rows) // FEWEST_ROWS, 1), _GROUPS)
    chances = family.mean(question.bin_scores())
    return statistics._replace(scores=scores, calibration=_calibration(totals.histogram, chances, groups))


def _shown(by_site: dict[str, Tally], overall: Tally) -> dict[str, Tally]:
    """Subtraction would give the sites with too few rows back, unless those left out have enough in all."""
    shown = {name: tally for name, tally in by_site.items() if tally.rows}
    hidden_rows = round(overall.rows - sum(tally.rows for tally in shown.values()))
    if shown and 0 < hidden_rows < FEWEST_ROWS:
        del shown[min(shown, key=lambda name: shown[name].rows)]
    return shown


def _score(problem: Problem, site: str, tally: Tally, middle: float) -> Score:
    family, weight = problem.family, tally.weight
    score = Score(site, round(tally.rows), tally.loss / weight)
    if family.needs_time:
        return score
    if problem.schema.multiclass:
        return score._replace(accuracy=tally.correct / weight)
    score = score._replace(observed=tally.observed / weight, predicted=tally.predicted / weight)
    if family.classifies:
        return score._replace(
            predicted=None if family.kink else score.predicted,
            auc=tally.ordered_pairs / tally.pairs if tally.pairs else None,
            accuracy=tally.correct / weight,
        )
    variation = tally.variation - weight * (tally.observed / weight - middle) ** 2
    varies = variation > 1e-12 * tally.variation
    return score._replace(r_squared=max(1 - tally.squared_error / variation, -1e200) if varies else None)


def _calibration(histogram: Floats, chances: Floats, count: int) -> Floats:
    """For each group of the scores: its weight, its mean prediction, and its share of positive rows."""
    weights = histogram.sum(axis=0)
    groups = ((np.cumsum(weights) - weights / 2) / weights.sum() * count).astype(np.int64)
    sums = np.column_stack([np.bincount(groups, it) for it in (weights, weights * chances, histogram[1])])
    sums = sums[sums[:, 0] > 0]
    return np.column_stack((sums[:, 0], sums[:, 1:] / sums[:, :1]))
