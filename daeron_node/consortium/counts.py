"""The first sum of a fit, which holds only counts of rows, and the rule min-count on its total."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Refusal
from daeron_node.data.shard import Shard
from daeron_node.errors import InputError
from daeron_node.problem.design import as_design
from daeron_node.protocol.names import match_levels
from daeron_node.protocol.schema import Schema, feature_count, keeping, positions, quoted

_BLOCK_CELLS = 2**17
_TERMS = 3  # the target, the weights and the offset


class Counts(NamedTuple):
    """A weight never counts as rows here, since it is the analyst who names its column."""

    rows: Floats  # fitted, and held out
    features: (
        Floats  # for each: the fitted rows in which it is not 0, those in which it is not 1, and all not 0
    )
    labels: Floats  # for each: the fitted rows, and those held out
    terms: Floats  # for each: the rows in which it is not 0, and those in which it is not 1
    groups: Floats  # the clusters, and the rows that are in a stratum of at least min-count
    dropped: Floats  # for each site, if the rules let results tell them apart

    @classmethod
    def blank(cls, schema: Schema, sites: int) -> "Counts":
        shapes = (2, (feature_count(schema), 3), (len(schema.labels), 2), (_TERMS, 2), 2, sites)
        return cls._make(map(np.zeros, shapes))

    def flat(self) -> Floats:
        return np.concatenate(self, axis=None)

    def filled(self, vector: Floats | Mask) -> "Counts":
        parts = np.split(vector.astype(float), np.cumsum([field.size for field in self])[:-1])
        return Counts(*(part.reshape(np.shape(field)) for part, field in zip(parts, self, strict=True)))


def count_rows(shard: Shard, is_fitted: Mask, is_held: Mask, schema: Schema, sites: int) -> Counts:
    counts, design = Counts.blank(schema, sites), as_design(shard.features)
    places, fitted_rows = positions(shard.schema, schema), np.count_nonzero(is_fitted)
    counts.rows[:] = fitted_rows, np.count_nonzero(is_held)
    stride = max(_BLOCK_CELLS // (len(places) or 1), 1)
    for start in range(0, len(design), stride):
        part = slice(start, start + stride)
        block = design.take(part).dense()
        fitted = block if is_fitted[part].all() else block[is_fitted[part]]
        not_zero = _per_column(fitted != 0)
        counts.features[places, 0] += not_zero
        counts.features[places, 1] -= _per_column(fitted == 1)
        counts.features[places, 2] += not_zero if fitted is block else _per_column(block != 0)
    counts.features[:, 1] += fitted_rows
    for own, label in enumerate(match_levels(shard.schema.labels, schema.labels)):
        if label is None:
            raise InputError(f"column {quoted(schema.target)} has a label that is not declared as a level")
        has_label = shard.target == own
        counts.labels[label] = np.count_nonzero(has_label & is_fitted), np.count_nonzero(has_label & is_held)
    for at, values in enumerate((None if schema.labels else shard.target, shard.weights, shard.offset)):
        if values is not None:
            counts.terms[at] = [np.count_nonzero(values[is_fitted] != usual) for usual in (0, 1)]
    return counts


def count_groups(shard: Shard, is_fitted: Mask, least: int) -> tuple[int, int]:
    clusters = 0 if shard.cluster is None else len(np.unique(shard.cluster[is_fitted]))
    if shard.strata is None:
        return clusters, int(np.count_nonzero(is_fitted))
    _, sizes = np.unique(shard.strata[is_fitted], return_counts=True)
    return clusters, int(sizes[sizes >= least].sum())


def has_small_cell(cells: Floats, least: int) -> bool:
    return bool(((cells > 0) & (cells < least)).any())


def _per_column(marks: Mask) -> Floats:
    if not marks.any():
        return np.zeros(marks.shape[1])
    return np.full(marks.shape[1], float(len(marks))) if marks.all() else marks.sum(axis=0, dtype=float)


def column_of_each_feature(schema: Schema) -> list[str]:
    return [name for name, levels in schema.columns for _ in levels or [name]]


def check_counts(counts: Counts, schema: Schema, weights: str, least: int) -> None:
    """A count of 0 is no cell: a level that no site has is simply left out of the model."""
    with_levels = {name for name, levels in schema.columns if levels}
    names = [*column_of_each_feature(schema), schema.target, weights, schema.exposure or schema.offset]
    for name, cells in zip(names, [*counts.features, *counts.terms], strict=True):
        if has_small_cell(cells, least):
            what = "has a level with" if name in with_levels else "is the same in all but"
            raise Refusal(f"min-count: the column {quoted(name)} {what} fewer than {least} rows")
    if has_small_cell(counts.labels, least):
        raise Refusal(
            f"min-count: the column {quoted(schema.target)} has a class with fewer than {least} rows"
        )


def schema_in_use(counts: Counts, schema: Schema) -> Schema:
    """Without the levels and labels that no site has."""
    is_numeric = np.array(
        [not levels for name, levels in schema.columns for _ in levels or [name]], dtype=bool
    )
    labels = tuple(label for label, rows in zip(schema.labels, counts.labels, strict=True) if rows.any())
    return keeping(schema, is_numeric | (counts.features[:, 2] > 0), labels)
