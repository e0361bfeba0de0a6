"""What a program knows of the job before it fits: its settings, and what a survey of the rows tells."""

import math
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats, Integers
from daeron_node.model.families import make_family
from daeron_node.model.families.base import Family
from daeron_node.model.penalty import Penalty
from daeron_node.programs.base import Program, ask
from daeron_node.protocol.coordinates import pinned_coordinates, referenced_columns
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, dimension
from daeron_node.questions.survey import Census, Survey


class Problem(NamedTuple):
    settings: Settings
    schema: Schema
    family: Family
    penalty: Penalty
    pinned: tuple[int, ...]  # coordinates that never move: reference levels, or a missing intercept
    census: Census
    stand_ins: tuple[int, ...] = ()  # levels that are the reference in place of one with no rows
    fold: int = 0  # whose rows are left out

    @property
    def size(self) -> int:
        return (1 + len(self.census.log_sizes)) * self.classes

    @property
    def classes(self) -> int:
        return self.penalty.intercepts

    @property
    def free(self) -> Integers:
        every = np.arange(self.size)
        return np.delete(every, self.pinned) if self.pinned else every

    @property
    def has_sampling_weights(self) -> bool:
        chosen = self.settings.weight_type
        return chosen == "sampling" or (not chosen and self.census.fractional_sites > 0)

    @property
    def weight_type(self) -> str:
        if self.has_sampling_weights:
            return "sampling"
        return "frequency" if self.settings.weights else ""

    @property
    def observations(self) -> float:
        """Frequencies count rows. The scale of sampling weights means nothing."""
        return self.census.rows if self.has_sampling_weights else self.census.weight

    @property
    def mean_target(self) -> float:
        return self.census.target / self.census.weight

    @property
    def target_deviation(self) -> float:
        """The standard deviation of the winsorised target."""
        mean = self.census.tamed_target / self.census.weight
        return math.sqrt(max(self.census.tamed_squares / self.census.weight - mean**2, 0.0))

    @property
    def spread(self) -> float:
        """The target's typical deviation, which outliers hardly move. 0 if it is constant."""
        if self.family.classifies:
            return 1.0
        if not self.census.spread_weight:
            return self.target_deviation
        return math.exp(self.census.log_spread / self.census.spread_weight)

    def with_strength(self, strength: float) -> "Problem":
        """Of the penalty that is "auto"."""
        return self._replace(penalty=Penalty(self.settings, self.classes, strength))

    def without_samples(self) -> "Problem":
        """So that every step uses all rows of the large sites too."""
        return self._replace(census=self.census._replace(large_sites=0.0))

    def first_centre(self) -> Floats:
        """Without an intercept to absorb it, no centre can be taken off."""
        has_intercept = self.settings.intercept and self.family.has_intercept
        return self.census.tamed_features / self.census.rows if has_intercept else NO_VECTOR

    def typical_sizes(self) -> Floats:
        """For each coordinate, an ordinary deviation of its column. A column may vary only between sites."""
        census = self.census
        means = census.tamed_features / census.rows
        between = np.sqrt(np.maximum(census.tamed_feature_squares / census.rows - means**2, 0.0))
        within = np.exp(census.log_sizes / np.maximum(census.size_rows, 1.0))
        return np.append(1.0, np.where(census.size_rows > 0, within, between)).repeat(self.classes)

    def constant_model(self) -> Floats:
        census, model = self.census, np.zeros(self.size)
        if 0 not in self.pinned:
            mean = census.tamed_target / census.weight if self.family.kink else self.mean_target
            model[0] = self.family.start(mean, self.observations) - census.offset / census.weight
        return model


def survey(settings: Settings, schema: Schema) -> Program[Problem]:
    """The first step of every program about a built-in loss."""
    classes = class_count(schema)
    census = yield from ask(Survey(dimension(schema) // classes - 1))
    stand_ins = _stand_ins(settings, schema, census)
    pinned = {*pinned_coordinates(settings, schema)}
    pinned |= {row * classes + at for row in stand_ins for at in range(classes)}
    penalty = Penalty(settings, classes)
    return Problem(settings, schema, make_family(settings), penalty, tuple(sorted(pinned)), census, stand_ins)


def _stand_ins(settings: Settings, schema: Schema, census: Census) -> tuple[int, ...]:
    """A reference level that no fitted row has, as when all its rows are held out, can't be compared with."""
    has_rows = np.append(True, (census.tamed_feature_squares > 0) | (census.size_rows > 0))
    return tuple(
        column.levels.start + int(has_rows[column.levels].argmax())
        for column in referenced_columns(settings, schema)
        if not has_rows[column.reference]
    )
