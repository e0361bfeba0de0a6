"""One look at a job, as the JSON that the page draws."""

import math
from collections.abc import Mapping
from typing import Any

from daeron.dashboard import drawing
from daeron.remote.cohort import coverage_notes
from daeron.results.summary import progress_line
from daeron_node.protocol.coordinates import coordinate_names
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.protocol.shapes import class_count, has_model
from daeron_node.records.result import cautions

_MOST_COEFFICIENTS = 40


def finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None


def picture(overview: Overview, views: list[NodeView], files: Mapping[str, str]) -> dict[str, Any]:
    """`views` has also the nodes that the coordinator no longer knows."""
    settings = overview.settings
    places = drawing.places(settings.topology, [view.identity.name for view in views])
    members = tuple(view.identity.name for view in views if view.state == "live" and view.role != "edge")
    no_rows = {"rows": None} if settings.loss == "external" else {}
    return {
        "progress": progress_line(overview),
        "problem": _problem(overview),
        "cautions": _cautions(overview),
        "topology": settings.topology,
        "nodes": [_node(view, place, files) | no_rows for view, place in zip(views, places, strict=True)],
        "links": drawing.links(settings, members),
        "model": _model(overview),
    }


def _problem(overview: Overview) -> str:
    snapshot = overview.snapshot
    target = snapshot.schema.target if snapshot else overview.settings.target
    words = [f"target {target}"] if target else []
    if snapshot and snapshot.schema.labels and not snapshot.schema.multiclass:
        words.append(f"a positive score means {snapshot.schema.labels[-1]}")
    return ", ".join([f"{overview.settings.loss} loss", *words])


def _cautions(overview: Overview) -> list[str]:
    """What `status` says under its table, and what to know before reading the coefficients."""
    of_model = cautions(overview.settings, overview.snapshot) if overview.snapshot else []
    unstored = [f"not stored yet: {overview.unstored}"] if overview.unstored else []
    return unstored + coverage_notes(overview) + of_model


def _node(view: NodeView, place: tuple[float, float], files: Mapping[str, str]) -> dict[str, Any]:
    return {
        "name": view.identity.name,
        "state": view.state,
        "busy": view.busy,
        "role": view.role,
        "file": files.get(view.identity.name) or view.file,
        "dropped_rows": view.dropped_rows,
        "replica_of": view.replica_of,
        "rows": view.rows,
        "round": view.round,
        "loss": finite(view.local_loss),
        "place": place,
    }


def _model(overview: Overview) -> dict[str, Any]:
    if (snapshot := overview.snapshot) is None or not has_model(overview.settings, snapshot.schema):
        return {"intercepts": [], "coefficients": [], "more": 0}
    values, names = snapshot.incumbent.best, coordinate_names(snapshot.schema)
    first = class_count(snapshot.schema)
    largest = first + (-abs(values[first:])).argsort()[:_MOST_COEFFICIENTS]
    intercepts = range(first) if overview.settings.intercept else ()
    return {
        "intercepts": [(names[at], finite(float(values[at]))) for at in intercepts],
        "coefficients": [(names[at], finite(float(values[at]))) for at in sorted(largest.tolist())],
        "more": len(values) - first - len(largest),
    }
