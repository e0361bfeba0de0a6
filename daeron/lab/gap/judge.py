"""The objective of any set of nodes, and its exact optimum. Every tool of the lab measures with this."""

import importlib.util
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from daeron.lab.gap import barrier
from daeron.lab.gap.exact import least_absolute
from daeron.lab.gap.objective import LOSSES, Rows, fitted_intercept, objective, pool
from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError
from daeron_node.model.splits import held_out_weights
from daeron_node.profiling.fingerprint import fingerprint
from daeron_node.protocol.merging import merge, positions
from daeron_node.protocol.names import level_key
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.shards.shard import Shard

MAX_FEATURES = 127  # the logs hold no longer models
MAX_CELLS = 100_000_000
QUICK_CELLS = 2_000_000  # for the live page and the end of a run, which must not keep the user waiting

Cohort = frozenset[str]  # the names of a set of nodes


class NoTrueGap(DaeronError):
    """Why the true gap can't be measured. It never fails a run or a report."""


class TooLarge(NoTrueGap):
    pass


class Optimum(NamedTuple):
    loss: float
    model: Floats  # the intercepts, and then the coefficients


def check_measurable(settings: Settings) -> None:
    """Whether a job's model can be held against the optimum of its live nodes."""
    if settings.keep_departed:
        raise NoTrueGap("under --keep-departed the model is not of the live nodes")
    _check_loss(settings)


def _check_loss(settings: Settings) -> None:
    if settings.loss not in LOSSES:
        raise NoTrueGap(f"there is no exact solver for --loss {settings.loss}")


class Judge:
    """Holds every node's fitted rows in the job's coordinates, and remembers optima."""

    def __init__(
        self,
        shards: Mapping[str, Shard],
        settings: Settings,
        schema: Schema | None = None,
        most_cells: int = MAX_CELLS,
    ) -> None:
        """`schema` gives the order of the columns, if that is not the first shard's."""
        _check_loss(settings)
        for shard in shards.values():
            schema = merge(schema or shard.schema, shard.schema)
        if schema is None:
            raise NoTrueGap("no node's rows are known")
        self.settings = settings
        self.schema = schema
        self.size = dimension(schema)
        if self.size > 1 + MAX_FEATURES:
            raise NoTrueGap(f"it has a limit of {MAX_FEATURES} coefficients")
        if self.size * sum(len(shard.target) for shard in shards.values()) > most_cells:
            raise TooLarge(f"rows times features are past the limit of {most_cells:,}")
        self.places = {name: positions(shard.schema, schema) for name, shard in shards.items()}
        self.rows = {name: self._fitted_rows(shard, self.places[name]) for name, shard in shards.items()}
        self.fingerprints = {name: fingerprint(shard) for name, shard in shards.items()}
        # The penalty that is "auto", as it was chosen for each cohort. The latest serves any other cohort.
        self.chosen: dict[Cohort, float] = {}
        self.optima: dict[tuple[Cohort, Settings], Optimum] = {}

    def _fitted_rows(self, shard: Shard, places: Integers) -> Rows:
        count, features = len(shard.target), shard.features
        design = np.zeros((count, 1 + feature_count(self.schema)))
        design[:, 0] = 1.0
        design[:, 1 + places] = features if isinstance(features, np.ndarray) else features.dense()
        weights = fitted_weights(shard, self.settings)
        offset = np.zeros(count) if shard.offset is None else shard.offset
        rows = Rows(design, self._target(shard), weights, offset)
        return rows if weights.all() else Rows(*(values[weights > 0] for values in rows))

    def _target(self, shard: Shard) -> Floats:
        if not self.schema.labels:
            return shard.target[:, None]
        keys = [level_key(label) for label in self.schema.labels]
        numbers = np.array([keys.index(level_key(label)) for label in shard.schema.labels])
        indicators: Floats = np.eye(len(keys))[numbers[shard.target.astype(int)]]
        return indicators if self.schema.multiclass else 2 * indicators[:, -1:] - 1

    def placed(self, model: Floats, schema: Schema) -> Floats:
        """A model of some nodes' columns, as one of all. NaN if it lacks a class."""
        if schema == self.schema:
            return model
        classes = class_count(self.schema)
        if class_count(schema) != classes:
            return np.full(self.size, np.nan)
        table = np.zeros((self.size // classes, classes))
        table[np.append(0, 1 + positions(schema, self.schema))] = model.reshape(-1, classes)
        return table.ravel()

    def coordinates(self, members: Collection[str]) -> Integers:
        """Where the intercept and the features that these nodes have stand in a model of all."""
        known = (1 + self.places[name] for name in members if name in self.places)
        return np.unique(np.concatenate([np.zeros(1, np.int64), *known]))

    def _counted(self, members: Iterable[str]) -> list[str]:
        """Replicas hold the same rows, which count once. Rows that are too few have the fingerprint 0."""
        return list({self.fingerprints[name] or name: name for name in sorted(members)}.values())

    def row_count(self, members: Collection[str]) -> int:
        return sum(len(self.rows[name].target) for name in self._counted(members))

    def pooled(self, members: Iterable[str]) -> Rows:
        return pool(self.rows[name] for name in self._counted(members))

    def choose(self, members: Collection[str], strength: float) -> None:
        """Notes what cross-validation has chosen for the penalty that is "auto"."""
        self.chosen.pop(frozenset(members), None)
        self.chosen[frozenset(members)] = strength

    def _problem(self, shares: Mapping[Cohort, float]) -> Settings:
        """The settings, with a number for any penalty that is "auto"."""
        settings = self.settings
        if not settings.tune:
            return settings
        if not self.chosen:
            raise NoTrueGap(f"--{settings.tune} auto has chosen no penalty")
        latest = next(reversed(self.chosen.values()))
        total = sum(share * self.chosen.get(members, latest) for members, share in shares.items())
        strength = total / sum(shares.values())
        return settings._replace(l1=strength) if settings.tune == "l1" else settings._replace(l2=strength)

    def losses(self, members: Collection[str], models: Floats) -> Floats:
        """The objective on these nodes' rows, for each row of `models`."""
        return objective(self._problem({frozenset(members): 1.0}), self.pooled(members), models)

    def gaps(self, members: Collection[str], losses: Floats) -> Floats:
        """Losses over the least possible, minus 1. NaN where the least is 0, of which there is no share."""
        least, rows = self.optimum(members).loss, self.pooled(members)
        flat = fitted_intercept(self.settings, rows, np.zeros(self.size))
        if least <= 1e-9 * objective(self.settings, rows, flat[None])[0] or not least:
            return np.full(losses.shape, np.nan)
        return np.maximum(losses / least - 1, 0)

    def optimum(self, members: Collection[str]) -> Optimum:
        cohort = frozenset(members)
        problem = self._problem({cohort: 1.0})
        if (cohort, problem) not in self.optima:
            self.optima[cohort, problem] = _solve(problem, self.pooled(cohort))
        return self.optima[cohort, problem]

    def best_in_hindsight(self, shares: Mapping[Cohort, float]) -> Optimum:
        """The optimum of a weighted mean of several cohorts' objectives."""
        if len(shares) == 1:
            return self.optimum(*shares)
        factors: dict[str, float] = defaultdict(float)
        for members, share in shares.items():
            counted = self._counted(members)
            weight = sum(self.rows[name].weights.sum() for name in counted)
            for name in counted:
                factors[name] += share / weight
        parts = (
            self.rows[name]._replace(weights=factors[name] * self.rows[name].weights)
            for name in sorted(factors)
        )
        return _solve(self._problem(shares), pool(parts))


def fitted_weights(shard: Shard, settings: Settings) -> Floats:
    """Each row's weight, less what is held out."""
    rows = len(shard.target)
    weights = np.ones(rows) if shard.weights is None else shard.weights
    if not settings.holdout:
        return weights
    return weights - held_out_weights(
        rows, settings.holdout, shard.weights, settings.weight_type, shard.cluster
    )


def _solve(settings: Settings, rows: Rows) -> Optimum:
    is_plain_lad = settings.loss == "lad" and not (settings.l1 or settings.l2 or settings.constraint)
    try:
        if is_plain_lad and importlib.util.find_spec("scipy"):
            model = least_absolute(rows, settings.intercept)
        else:
            model = barrier.solve(settings, rows)
    except (DaeronError, np.linalg.LinAlgError):
        raise NoTrueGap("the exact solver found no optimum") from None
    return Optimum(float(objective(settings, rows, model[None])[0]), model)
