"""The first question of a program: how many rows there are, and the rough sizes of their columns."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Vector
from daeron_node.model.coded_design import CodedDesign
from daeron_node.model.design import DenseDesign
from daeron_node.model.linear import LinearObjective
from daeron_node.model.objective import Objective
from daeron_node.model.rows import Rows
from daeron_node.model.splits import FOLDS, are_frequencies
from daeron_node.questions.base import expect
from daeron_node.questions.typical import typical_sizes, winsorised

_GLANCE_ROWS = 128
_BLOCK_CELLS = 2**20


class Census(NamedTuple):
    """Sums over the rows. Those that are rough come from a glance at some, and are scaled up to all."""

    sites: float
    large_sites: float
    fractional_sites: float  # whose weights are not all whole numbers
    clusters: float  # up to the number of folds at each site
    rows: float
    cells: float
    weight: float
    target: float  # this and the next four are weighted
    offset: float
    tamed_target: float  # rough, and winsorised
    tamed_squares: float
    log_spread: float  # rough: the log of the target's typical deviation within a site
    spread_weight: float  # of the sites at which the target varies
    tamed_features: Vector  # these four are not weighted. Rough, and winsorised.
    tamed_feature_squares: Vector
    log_sizes: Vector  # the log of each feature's typical deviation within a site
    size_rows: Vector  # of the sites at which it varies


class Survey(NamedTuple):
    """It clears what the sites remember of an earlier program."""

    features: int  # 0 leaves out all that is about the features

    def blank(self) -> Census:
        return Census._make([0.0] * 13 + [np.zeros(self.features)] * 4)

    def check(self, size: int, classes: int) -> None:
        expect(self.features in (0, size // classes - 1), "a survey doesn't fit the model")

    def answer(self, objective: Objective) -> Census:
        objective.memory = {}
        census = self.blank()._replace(
            sites=1.0,
            large_sites=float(objective.is_large()),
            rows=float(objective.rows),
            cells=float(objective.cells),
            weight=objective.weight,
        )
        if not isinstance(objective, LinearObjective):
            return census
        if objective.clusters is not None:
            census = census._replace(clusters=float(min(len(np.unique(objective.clusters)), FOLDS)))
        is_fractional = objective.weights is not None and not are_frequencies(objective.weights)
        census = _with_target(census._replace(fractional_sites=float(is_fractional)), objective.all)
        return _with_features(census, objective) if self.features else census


def _with_target(census: Census, rows: Rows) -> Census:
    tamed, (spread,) = winsorised(rows.target[:: len(rows) // _GLANCE_ROWS + 1, None])
    weight = census.weight
    return census._replace(
        target=weight * float(rows.target @ rows.shares),
        offset=0.0 if rows.offset is None else weight * float(rows.offset @ rows.shares),
        tamed_target=weight * float(tamed.mean()),
        tamed_squares=weight * float(np.square(tamed).mean()),
        log_spread=weight * float(np.log(spread or 1.0)),
        spread_weight=weight * bool(spread),
    )


def _glance(values: Floats, centre: Floats) -> Floats:
    """A line each for the rough means, mean squares and typical deviations of columns less `centre`."""
    tamed, sizes = winsorised(values[:: len(values) // _GLANCE_ROWS + 1])
    tamed = tamed + centre
    unseen = np.flatnonzero(sizes == 0)  # a rare level may be in none of those rows
    for columns in np.array_split(unseen, len(unseen) * len(values) // _BLOCK_CELLS + 1):
        sizes[columns] = typical_sizes(values[:, columns] - values[0, columns])
    return np.array([tamed.mean(axis=0), np.square(tamed).mean(axis=0), sizes])


def _with_features(census: Census, site: LinearObjective) -> Census:
    design = site.all.design
    centre = site.centre if len(site.centre) else np.zeros(design.shape[1])
    if isinstance(design, DenseDesign):
        means, squares, sizes = _glance(design.values, centre)
    else:
        means = design.transposed_times(site.all.shares)
        squares = design.square_sums(site.all.shares)
        sizes = np.divide(squares, np.abs(means), out=np.sqrt(squares), where=means**2 > 1e-12 * squares)
    if isinstance(design, CodedDesign):
        places = design.places
        means[places], squares[places], sizes[places] = _glance(design.numbers, centre[places])
    parts = np.zeros((4, len(census.log_sizes)))
    parts[:, site.positions] = means, squares, np.log(np.where(sizes > 0, sizes, 1.0)), sizes > 0
    parts *= site.rows
    return census._replace(
        tamed_features=parts[0], tamed_feature_squares=parts[1], log_sizes=parts[2], size_rows=parts[3]
    )
