"""Makes a node's objective from its rows. A user's code is named only on that node's own command line."""

from collections.abc import Callable, Sequence

import numpy as np

from daeron_node.arrays import NO_VECTOR
from daeron_node.data.budget import check_cells
from daeron_node.data.options import ReadOptions
from daeron_node.errors import InputError
from daeron_node.limits import check_column_count, check_feature_count
from daeron_node.model.design import as_design
from daeron_node.model.families import FAMILIES, traits_of
from daeron_node.model.objective import Objective
from daeron_node.profiling.profile import profile_of
from daeron_node.protocol.checks import NO_ROW_TERMS
from daeron_node.protocol.coordinates import check_references
from daeron_node.protocol.schema import Column, Schema, compact, feature_count, feature_names
from daeron_node.protocol.settings import Settings
from daeron_node.shards.shard import Shard
from daeron_node.sums.sites import linear_objective


def read_options(settings: Settings, site: ReadOptions) -> ReadOptions:
    """A site's options, with the job's choice of columns."""
    kind = traits_of(settings.loss).target_kind
    if settings.loss == "custom" and not (settings.target or settings.formula.partition("~")[0].strip()):
        kind = "none"
    return site._replace(
        target=settings.target,
        target_kind=kind,
        columns=settings.columns,
        drop=settings.drop,
        text=settings.text,
        numbers=settings.numbers,
        event=settings.event,
        weights=settings.weights,
        offset=settings.offset,
        exposure=settings.exposure,
        time=settings.time,
        entry=settings.entry,
        strata=settings.strata,
        cluster=settings.cluster,
        formula=settings.formula,
        where=settings.where,
        # To these, the coefficient of an empty column is not simply 0.
        every_column=settings.loss == "custom" or bool(settings.constraint),
    )


def make_objective(
    shard: Shard, settings: Settings, reference: str = "", file: str = ""
) -> tuple[Objective, Schema]:
    """`file` is the name that the coordinator is to show."""
    objective, schema = _objective(shard, settings, reference)
    objective.profile = profile_of(shard)._replace(file=file)
    if schema.inputs:  # the job's columns are then the objective's unknowns, and not those of the rows
        objective.profile = objective.profile._replace(moments=None, label_rows=NO_VECTOR)
    return objective, schema


def _objective(shard: Shard, settings: Settings, reference: str) -> tuple[Objective, Schema]:
    if (settings.loss == "custom") != bool(reference):
        raise InputError(
            f"the job's loss is {settings.loss}, and --objective needs a coordinator with --loss custom"
            if reference
            else "the job has a custom objective: name it on this node with --objective module:name"
        )
    if not reference:
        check_references(settings, shard.schema, levels=False)
        return linear_objective(shard, settings), shard.schema
    design = as_design(shard.features)
    if shard.weights is not None or shard.offset is not None:
        raise InputError(NO_ROW_TERMS)
    if design is shard.features:
        check_cells(*design.shape, ", held dense,")
    from daeron_node.model.custom import CustomObjective
    from daeron_node.runtime.user_code import load_factory

    target = shard.target if shard.schema.target else None
    objective = CustomObjective(load_factory(reference), design.dense(), target)
    if objective.fits_columns:
        return objective, shard.schema
    check_feature_count(objective.dimension)
    check_column_count(feature_count(shard.schema))
    unknowns = tuple(Column(f"x{at}") for at in range(objective.dimension))
    return objective, compact(
        Schema(shard.schema.target, unknowns, inputs=tuple(feature_names(shard.schema)))
    )


def hint_at_labels(shards: Sequence[Shard], settings: Settings, say: Callable[[str], None]) -> None:
    """About the labels of the target, and those of the clusters."""
    clusters = [np.unique(shard.cluster) for shard in shards if shard.cluster is not None]
    if clusters and (shared := (np.unique(np.concatenate(clusters), return_counts=True)[1] > 1).sum()):
        say(
            f"warning: {shared:,} values of {settings.cluster!r} are at several sites, and count as another "
            "cluster at each; the errors hold only if those are unrelated rows"
        )
    if settings.loss in FAMILIES and FAMILIES[settings.loss].target_kind == "number":
        targets = [shard.target for shard in shards]
        binary = all(((target == 0) | (target == 1)).all() for target in targets)
        if binary and any(target.any() for target in targets) and not all(target.all() for target in targets):
            say(f"hint: the target is only 0 or 1; to classify, use --loss logistic, not {settings.loss}")
