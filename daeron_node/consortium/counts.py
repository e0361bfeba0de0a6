"""The first sum of a fit, which holds only counts of rows, and the rule min-count on its total."""

from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Mask
from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.analysis import has_small_cell
from daeron_node.consortium.features import PART_COUNTS, Features
from daeron_node.errors import InputError
from daeron_node.model.design import as_design
from daeron_node.protocol.coordinates import pinned_coordinates
from daeron_node.protocol.interactions import title_of, width_of
from daeron_node.protocol.merging import keeping, positions
from daeron_node.protocol.names import match_levels, quoted
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.protocol.shapes import dimension
from daeron_node.shards.shard import Shard

_BLOCK_CELLS = 2**17


class Counts(NamedTuple):
    """A weight never counts as rows here, since it is the analyst who names its column."""

    rows: Floats  # fitted, and held out
    sites: Floats  # for each feature, those that have its levels
    features: Floats  # for each: the fitted rows in which it is not 0, and not 1; all in which it is not 0
    labels: Floats  # for each: the fitted rows, and those held out
    terms: Floats  # for the target, the weights and the offset: the rows in which it is not 0, and not 1
    parts: Floats  # the like, for each part of a formula
    groups: Floats  # the clusters, and the rows that are in a stratum of at least min-count
    dropped: Floats  # for each site, if the rules let results tell them apart

    @classmethod
    def blank(cls, features: Features, named_sites: int) -> "Counts":
        width = feature_count(features.widest)
        return cls(
            rows=np.zeros(2),
            sites=np.zeros(width),
            features=np.zeros((width, 3)),
            labels=np.zeros((len(features.widest.labels), 2)),
            terms=np.zeros((3, 2)),
            parts=np.zeros((len(features.parts), PART_COUNTS)),
            groups=np.zeros(2),
            dropped=np.zeros(named_sites),
        )

    def flat(self) -> Floats:
        return np.concatenate(self, axis=None)

    def filled(self, vector: Floats | Mask) -> "Counts":
        parts = np.split(vector.astype(float), np.cumsum([field.size for field in self])[:-1])
        return Counts(*(part.reshape(np.shape(field)) for part, field in zip(parts, self, strict=True)))


def count_rows(
    counts: Counts, shard: Shard, is_fitted: Mask, is_held: Mask, schema: Schema, least: int
) -> None:
    """Fills blank counts, for the widest schema."""
    design, places = as_design(shard.features), positions(shard.schema, schema)
    fitted_rows = np.count_nonzero(is_fitted)
    counts.rows[:] = fitted_rows, np.count_nonzero(is_held)
    counts.sites[places] = 1.0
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
    clusters = 0 if shard.cluster is None else len(np.unique(shard.cluster[is_fitted]))
    counts.groups[:] = clusters, fitted_rows
    if shard.strata is not None:
        _, sizes = np.unique(shard.strata[is_fitted], return_counts=True)
        counts.groups[1] = sizes[sizes >= least].sum()


def _per_column(marks: Mask) -> Floats:
    if not marks.any():
        return np.zeros(marks.shape[1])
    return np.full(marks.shape[1], float(len(marks))) if marks.all() else marks.sum(axis=0, dtype=float)


def schema_in_use(counts: Counts, schema: Schema) -> Schema:
    """Without the levels and labels that no site has."""
    labels = tuple(label for label, rows in zip(schema.labels, counts.labels, strict=True) if rows.any())
    return keeping(schema, counts.sites > 0, labels)


def column_of_each_feature(schema: Schema) -> list[str]:
    names = [name for name, levels in schema.columns for _ in levels or [name]]
    return names + [title_of(it) for it in schema.interactions for _ in range(width_of(it))]


def check_cells(counts: Counts, features: Features, least: int) -> None:
    """A count of 0 is no cell: a level that no site has is simply left out of the model."""
    schema, terms = features.widest, features.terms
    with_levels = {name for name, levels in schema.columns if levels}
    with_levels |= {title_of(it) for it in schema.interactions if all(column.levels for column in it)}
    offset = terms.get("exposure") or terms.get("offset") or terms.get("shift", "")
    names = [*column_of_each_feature(schema), schema.target, terms.get("weights", ""), offset]
    for name, cells in zip(names, [*counts.features, *counts.terms], strict=True):
        if has_small_cell(cells, least):
            what = "has a level with" if name in with_levels else "is the same in all but"
            raise Refusal(f"min-count: the column {quoted(name)} {what} fewer than {least} rows")
    if has_small_cell(counts.labels, least):
        raise Refusal(
            f"min-count: the column {quoted(schema.target)} has a class with fewer than {least} rows"
        )
    for part, cells in zip(features.parts, counts.parts, strict=True):
        if has_small_cell(cells, least):
            raise Refusal(
                f"min-count: {quoted(part)} in the formula is the same in all but fewer than {least} rows"
            )


def check_size(counts: Counts, features: Features, schema: Schema, sites: int, least: int) -> None:
    settings = features.settings
    fitted_rows, held_rows = counts.rows
    clusters, rows_in_strata = counts.groups
    coefficients = dimension(schema) - len(pinned_coordinates(settings, schema))
    if rows_in_strata < least * coefficients:
        strata = features.terms.get("strata")
        counted = f", in those strata of {quoted(strata)} that have as many" if strata else ""
        raise Refusal(f"min-count: there are fewer than {least} rows for each coefficient{counted}")
    if settings.cluster and clusters <= max(coefficients, sites, least - 1):
        raise Refusal(
            f"min-count: the errors would give the clusters of {quoted(settings.cluster)} away; "
            f"there must be at least {least}, and more than there are coefficients or sites"
        )
    rows_beyond = fitted_rows * min(settings.quantile, 1 - settings.quantile)
    if settings.loss == "quantile" and rows_beyond < least:
        raise Refusal(
            f"min-count: fewer than {least} rows lie beyond this quantile of {quoted(schema.target)}"
        )
    if settings.holdout and held_rows < least:
        raise Refusal(f"min-count: --holdout keeps fewer than {least} rows aside")
