"""One call from data to a model."""

import os
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from daeron.api.churning import ChurningJob, plan_of
from daeron.api.finishing import FitWithoutNodes, needs_nodes
from daeron.api.in_process import InProcessFit
from daeron.api.inputs import Site, list_sites, read_shards
from daeron.api.job import Job, patience
from daeron.api.messages import flags_explained, notify, warn_caller
from daeron.api.model import Model
from daeron.api.on_dask.collections import client_for
from daeron.api.options import Conditions, OwnCode, like, read_conditions, read_keywords
from daeron.api.starting import first_point, first_snapshot, hand_to_nodes
from daeron.api.watching import Watcher
from daeron.local.sites import check_sites, deal_out, default_node_count, node_names
from daeron.results.sources import Source
from daeron.text.graphs import split_warning
from daeron_node.data.options import GROUP_TERMS, ROW_TERMS, Notify
from daeron_node.errors import InputError
from daeron_node.protocol.merging import merge
from daeron_node.protocol.settings import Settings, missing_from
from daeron_node.protocol.shapes import check_capacity
from daeron_node.protocol.state import Snapshot
from daeron_node.runtime.objectives import hint_at_labels
from daeron_node.shards.shard import Shard


def fit(
    data: Any,
    y: Any = None,
    *,
    nodes: int | None = None,
    split: str = "shuffle",
    seed: int = 0,
    seconds: float | None = None,
    out: str | os.PathLike[str] | None = None,
    start: Any = None,
    callback: Callable[[Model], object] | None = None,
    **options: Any,
) -> Model:
    """Fits a model in this process, or on node processes if `nodes`, `out` or another keyword needs them.

    A Dask frame or array is fitted on the workers of the running `distributed` client. Otherwise
    `data` is an array, a sparse matrix, a frame, a dictionary of columns, a path or a `File`. Its rows are
    dealt to `nodes` nodes (8, or one for each row if there are fewer) as `split` and `seed` say. A list of
    tables is one node each. The target is `y`, or else the column that `target` names, or else the last.

    The other keywords are the job's settings, which are the flags of `daeron run` with underscores, and
    objective, churn, delay_ms and lose. For a table in memory, `weights`, `offset` and `exposure` may be
    values, as `y` is, in place of a column's name.

    `start` is a first point: a `Model`, a dictionary of coefficients by name, or an array in their order.
    `callback` is called with each new `Model` on the way. If it raises, the fit ends with that error.

    The fit ends when it has converged, or with a `ConvergenceWarning` at `seconds`, `max_rounds` or Ctrl-C.
    The logs are kept only if `out` names a folder for them.
    """
    with flags_explained():
        terms = {key: it for key, it in options.items() if key in ROW_TERMS and not isinstance(it, str)}
        # The program goes by the settings for these, so values must leave a name there too.
        named = {key: key for key in ("time", "entry", *GROUP_TERMS) if terms.get(key) is not None}
        settings, code = read_keywords({**options, **dict.fromkeys(terms), **named})
        conditions = read_conditions(options, seed)
        patience(seconds)
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function of a model, not {callback!r}")
        watcher = Watcher(settings, callback)
        has_faults = conditions.churn is not None or bool(options.get("delay_ms") or options.get("lose"))
        wants_nodes = nodes is not None or out is not None or has_faults or needs_nodes(settings)
        if (client := client_for(data)) is not None:
            on_dask = fit_on_dask(client, data, {"y": y} | terms, settings, wants_nodes)
            model, doubts = _without_nodes(on_dask, start, seconds, watcher)
        else:
            shards, sites = _shards(list_sites(data, y, **terms), settings, nodes, split, seed)
            if wants_nodes:
                sources = _sources(sites, len(shards), split, seed)
                schemas = (shard.schema for shard in shards)
                first = None if start is None else first_snapshot(start, settings, reduce(merge, schemas))
                model, doubts = _on_nodes(
                    settings, code, conditions, shards, sources, seconds, out, first, watcher
                )
            else:
                here = InProcessFit(settings, shards, are_parts=not sites[0].title)
                shards.clear()  # a table that had to be centred is not held twice
                model, doubts = _without_nodes(here, start, seconds, watcher)
    for doubt in doubts:
        warn_caller(doubt)
    return model


def _shards(
    sites: list[Site], settings: Settings, nodes: int | None, split: str, seed: int
) -> tuple[list[Shard], list[Site]]:
    """One for each node, and the tables that they are of."""
    shards, sites = read_shards(sites, settings)
    titles = [site.title for site in sites if site.title]
    shards = check_sites(shards, titles, settings)
    hint_at_labels(shards, settings, notify)
    if not titles:
        return deal(shards[0], settings, nodes, split, seed), sites
    if nodes not in (None, len(shards)):
        raise InputError(f"the {len(shards)} tables of a list are one node each, so nodes can't be {nodes}")
    return shards, sites


def fit_on_dask(
    client: Any, data: Any, apart: dict[str, Any], settings: Settings, wants_nodes: bool
) -> FitWithoutNodes:
    if wants_nodes:
        raise InputError(
            "a fit on Dask takes a built-in loss and the default method, and no setting of nodes: "
            "leave out nodes, out and faults, or compute the table first"
        )
    from daeron.api.on_dask.fitting import DaskFit

    return DaskFit(client, data, apart, settings)


def _without_nodes(
    job: FitWithoutNodes, start: Any, seconds: float | None, watcher: Watcher
) -> tuple[Model, list[str]]:
    point = None if start is None else first_point(start, job.settings, job.schema)
    record, doubts = job.run(point, seconds, watcher)
    return Model(record, job.history), doubts


def _on_nodes(
    settings: Settings,
    code: OwnCode,
    conditions: Conditions,
    shards: list[Shard],
    sources: list[Source | None],
    seconds: float | None,
    out: str | os.PathLike[str] | None,
    first: Snapshot | None,
    watcher: Watcher,
) -> tuple[Model, list[str]]:
    """It empties `shards`."""
    names = node_names(len(shards))
    plan = plan_of(
        () if conditions.churn is None else conditions.churn, names, seconds, conditions.faults.seed
    )
    if warning := split_warning(settings.links, names):
        notify(warning)
    job = ChurningJob(settings._replace(min_nodes=len(plan.present)), out, code, conditions)
    job.watcher = watcher
    try:
        if first is not None:
            hand_to_nodes(first, job.settings, job.out, plan.present)
        for name, source in zip(names, sources, strict=True):
            job.add(name, shards.pop(0), source, name in plan.present)  # the nodes get their own copies
        job.churn.play(plan.changes)
        record, doubts = job.wait(seconds)
    except KeyboardInterrupt:
        if (best := job.after_interrupt()) is None:
            raise
        record, doubts = best
    finally:
        job.close(keep_history=True)
    model = Model(record, job.history())
    covered = [*record.details["members"], *record.details["replicas"]]
    if out is not None and not missing_from(covered, settings):
        _save(model, job.out)
    return model, doubts


def _save(model: Model, out: Path) -> None:
    try:
        model.save(out)
    except InputError as error:
        error.model = model  # type: ignore[attr-defined]
        error.add_note("The model is this error's attribute `model`.")
        raise


def _sources(sites: list[Site], count: int, split: str, seed: int) -> list[Source | None]:
    if sites[0].title:
        return [site.source for site in sites]
    whole = sites[0].source
    return [
        whole and whole._replace(part=part, parts=count, split=split, seed=int(seed)) for part in range(count)
    ]


def deal(whole: Shard, settings: Settings, nodes: int | None, split: str, seed: int) -> list[Shard]:
    count = default_node_count(whole) if nodes is None else like(0, "nodes", nodes)
    say: Notify = (lambda message: None) if nodes is None else notify  # nobody asked for the default
    check_capacity(count, whole.schema, settings)
    return deal_out(whole, settings, count, split, like(0, "seed", seed), say)


def start_nodes(job: Job, shards: Sequence[Shard]) -> None:
    for name, shard in zip(node_names(len(shards)), shards, strict=True):
        job.cluster.start_node(name, shard)
