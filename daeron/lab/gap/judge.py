"""The objective of any set of nodes, and its exact optimum."""

import importlib.util
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from daeron.lab.gap import barrier
from daeron.lab.gap.exact import least_absolute
from daeron_node.arrays import Floats, Integers
from daeron_node.data.shard import Shard
from daeron_node.errors import DaeronError
from daeron_node.problem.design import as_design
from daeron_node.protocol.schema import Schema, feature_count, level_key, merge, positions
from daeron_node.protocol.settings import Settings

MAX_FEATURES = 127  # the logs hold no longer models
MAX_CELLS = 100_000_000
QUICK_CELLS = 2_000_000  # for the live page and the end of a run, which must not keep the user waiting
_SCORES_AT_ONCE = 2**18
_ROW_TERMS = "the exact solver takes no weights, offset or exposure"


class NoTrueGap(DaeronError):
    """Why the true gap can't be measured. It never fails a run or a report."""


class TooLarge(NoTrueGap):
    pass


class Optimum(NamedTuple):
    loss: float
    model: Floats  # the intercept, and then the coefficients


class Judge:
    """Holds every node's rows in the job's coordinates, and remembers optima."""

    def __init__(
        self,
        shards: Mapping[str, Shard],
        settings: Settings,
        schema: Schema | None = None,
        most_cells: int = MAX_CELLS,
    ) -> None:
        """`schema` gives the order of the columns, if that is not the first shard's."""
        check_loss(settings)
        for shard in shards.values():
            if shard.weights is not None or shard.offset is not None:
                raise NoTrueGap(_ROW_TERMS)
            schema = merge(schema or shard.schema, shard.schema)
        if schema is None:
            raise NoTrueGap("no node's rows are known")
        self.settings, self.schema, self.size = settings, schema, 1 + feature_count(schema)
        if self.size > 1 + MAX_FEATURES:
            raise NoTrueGap(f"it has a limit of {MAX_FEATURES} features")
        if self.size * sum(len(shard.target) for shard in shards.values()) > most_cells:
            raise TooLarge(f"rows times features are past the limit of {most_cells:,}")
        self.places = {name: positions(shard.schema, schema) for name, shard in shards.items()}
        self.rows = {name: self._placed(shard, self.places[name]) for name, shard in shards.items()}
        self.optima: dict[frozenset[str], Optimum] = {}

    def _placed(self, shard: Shard, places: Integers) -> tuple[Floats, Floats]:
        features, target = as_design(shard.features).dense(), shard.target
        if shard.schema.columns != self.schema.columns:
            features, own = np.zeros((len(target), self.size - 1)), features
            features[:, places] = own
        if self.schema.labels:
            positive = [
                level_key(label) == level_key(self.schema.labels[-1]) for label in shard.schema.labels
            ]
            target = np.where(positive, 1.0, -1.0)[target.astype(int)]
        return features, target

    def placed(self, model: Floats, schema: Schema) -> Floats:
        """A model of some nodes' columns, as one of all."""
        if schema == self.schema:
            return model
        wide = np.zeros(self.size)
        wide[np.append(0, 1 + positions(schema, self.schema))] = model
        return wide

    def coordinates(self, members: Collection[str]) -> Integers:
        """Where the intercept and the features that these nodes have stand in a model of all."""
        known = (1 + self.places[name] for name in members if name in self.places)
        return np.unique(np.concatenate([np.zeros(1, np.int64), *known]))

    def row_count(self, members: Collection[str]) -> int:
        return sum(len(self.rows[name][1]) for name in members)

    def _pooled(self, members: Collection[str]) -> tuple[Floats, Floats]:
        features, targets = zip(*(self.rows[name] for name in sorted(members)), strict=True)
        return np.vstack(features), np.concatenate(targets)

    def losses(self, members: Collection[str], models: Floats) -> Floats:
        """The objective on these nodes' rows, for each row of `models`."""
        features, target = self._pooled(members)
        means, stride = np.empty(len(models)), max(_SCORES_AT_ONCE // len(target), 1)
        with np.errstate(all="ignore"):  # a method may have diverged
            for start in range(0, len(models), stride):
                some = models[start : start + stride]
                scores = some[:, 1:] @ features.T + some[:, :1]
                means[start : start + stride] = barrier.row_losses(self.settings, scores, target).mean(axis=1)
            return means + barrier.penalty(self.settings, models)

    def gaps(self, members: Collection[str], losses: Floats) -> Floats:
        """Losses over the least possible, minus 1. NaN where the least is 0, of which there is no share."""
        least = self.optimum(members).loss
        target = np.concatenate([self.rows[name][1] for name in members])
        flat = np.full(len(target), 0.0 if self.schema.labels else np.median(target))
        if least <= 1e-9 * barrier.row_losses(self.settings, flat, target).mean() or not least:
            return np.full(losses.shape, np.nan)
        return np.maximum(losses / least - 1, 0)

    def optimum(self, members: Collection[str]) -> Optimum:
        if (key := frozenset(members)) not in self.optima:
            self.optima[key] = self.weighted_optimum(dict.fromkeys(key, 1.0))
        return self.optima[key]

    def weighted_optimum(self, row_weights: Mapping[str, float]) -> Optimum:
        """With a weight for each row of each node."""
        settings, names = self.settings, sorted(row_weights)
        features, target = self._pooled(names)
        weights = np.repeat([row_weights[name] for name in names], [self.row_count([name]) for name in names])
        weights = weights / weights.sum()
        plain = settings.loss == "lad" and not (settings.l1 or settings.l2 or settings.constraint)
        try:
            if plain and importlib.util.find_spec("scipy"):
                model = _by_highs(features, target, weights, settings.intercept)
            else:
                model = barrier.solve(features, target, weights, settings)
        except (DaeronError, np.linalg.LinAlgError):
            raise NoTrueGap("the exact solver found no optimum") from None
        losses = barrier.row_losses(settings, features @ model[1:] + model[0], target)
        return Optimum(float(weights @ losses + barrier.penalty(settings, model)), model)


def check_loss(settings: Settings) -> None:
    if settings.keep_departed:
        raise NoTrueGap("under --keep-departed the model is not of the live nodes")
    if settings.has_row_terms:
        raise NoTrueGap(_ROW_TERMS)
    if settings.holdout or settings.tune:
        raise NoTrueGap("the exact solver takes no held-out rows and no penalty that is auto")
    if settings.loss not in barrier.LOSSES:
        raise NoTrueGap(f"there is no exact solver for --loss {settings.loss}")


def _by_highs(features: Floats, target: Floats, weights: Floats, intercept: bool) -> Floats:
    """In standard units, since HiGHS's tolerances are absolute."""
    centre, shift = features.mean(axis=0) * intercept, float(np.median(target)) * intercept
    spread, unit = np.abs(features - centre).max(axis=0), float(np.abs(target - shift).mean()) or 1.0
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    design = np.column_stack((np.full(len(target), float(intercept)), (features - centre) / spread))
    found = unit * least_absolute(design, (target - shift) / unit, weights)[1]
    coefficients = found[1:] / spread
    return np.append((found[0] + shift - centre @ coefficients) * intercept, coefficients)
