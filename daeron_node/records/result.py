"""From a snapshot of the job to the model file."""

from pathlib import Path
from typing import Any

from daeron_node.errors import InputError
from daeron_node.model.families import FAMILIES, make_family, traits_of
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.coordinates import check_references, coordinate_names, covered_cells
from daeron_node.protocol.names import listed
from daeron_node.protocol.schema import feature_names
from daeron_node.protocol.settings import Settings, has_references
from daeron_node.protocol.shapes import class_count
from daeron_node.protocol.state import Snapshot
from daeron_node.records.files import write_atomically
from daeron_node.records.model import Model, model_pieces
from daeron_node.records.remarks import remarks_json
from daeron_node.records.statistics import statistics_json

SUCCESSES = ("converged", "separable")
PROVISIONAL = "provisional"  # the verdict of a model that needs more visits of sites that have gone
PARTIAL = "partial"  # in place of a success, for a model that lacks a node that --require names
_MOST_PRECISIONS = 1_000
_CAUTIONS = {
    "redundant": "redundant columns: {}. Some combination of them is the same in every row, so other "
    "coefficients give the same predictions; leave one out, or add an L2 penalty",
    "separating": "no finite coefficient for {}: the target is predicted perfectly on some rows, so the fit "
    "only improves as it grows. The other coefficients hold; add an L2 penalty for a definite model",
}


def to_model(settings: Settings, snapshot: Snapshot) -> Model:
    incumbent, schema = snapshot.incumbent, snapshot.schema
    penalty = Penalty(settings, class_count(schema), incumbent.tuned)
    problem = {
        **(make_family(settings).parameters() if settings.loss in FAMILIES else {}),
        "l1": penalty.l1,
        "l2": penalty.l2,
        "constraint": settings.constraint,
        "weights": settings.weights,
        "where": settings.where,
        "time": settings.time,
        "entry": settings.entry,
        "strata": settings.strata,
        "cluster": settings.cluster,
    }
    details: dict[str, Any] = {key: value for key, value in problem.items() if value}
    details |= {
        "objective": incumbent.loss,
        "estimated_gap": incumbent.gap,
        "gap_proven": incumbent.proven,
        "converged": incumbent.verdict in SUCCESSES,
        "verdict": incumbent.verdict,
    }
    details |= {"nodes": snapshot.process_count, "rows": snapshot.rows, "round": snapshot.round}
    details |= {"members": list(snapshot.members), **named_columns(snapshot)}
    if covered := covered_cells(settings, schema):
        names = feature_names(schema)
        details["reference_cells"] = [names[row - 1] for row in covered]
    details |= remarks_json(snapshot.remarks, snapshot.members)
    if 0 < len(incumbent.precision) <= _MOST_PRECISIONS:
        rounded = [float(f"{distance:.1e}") for distance in incumbent.precision.tolist()]
        details["precision"] = dict(zip(coordinate_names(schema), rounded, strict=True))
    if schema.multiclass:
        table = incumbent.best.reshape(-1, class_count(schema))
        # With no reference class, the intercepts add up to 0, as scikit-learn's do.
        intercepts = table[0] - (0.0 if has_references(settings) else table[0].mean())
        model = Model(settings.loss, schema, intercepts, table[1:].T.copy(), details)
    else:
        model = Model(settings.loss, schema, float(incumbent.best[0]), incumbent.best[1:].copy(), details)
    details |= statistics_json(settings, snapshot, model)
    return model


def named_columns(snapshot: Snapshot) -> dict[str, list[str]]:
    """The features that are "redundant" or "separating", where there are any."""
    found = {"redundant": snapshot.incumbent.redundant, "separating": snapshot.incumbent.separating}
    names = coordinate_names(snapshot.schema) if any(found.values()) else []
    return {key: [names[at] for at in places] for key, places in found.items() if places}


def cautions(settings: Settings, snapshot: Snapshot) -> list[str]:
    """What to know before reading the coefficients."""
    found = [_CAUTIONS[key].format(listed(names, 12)) for key, names in named_columns(snapshot).items()]
    if 0 in snapshot.incumbent.separating:
        cause = traits_of(settings.loss).no_finite_intercept
        found[-1] = f"{cause}, so the intercept has no finite value and the rest mean nothing"
    try:
        check_references(settings, snapshot.schema)
    except InputError as error:
        found.append(f"{error}. Until a site has it, the first is the reference")
    return found


def write_model(path: Path, settings: Settings, snapshot: Snapshot) -> None:
    write_atomically(path, b"".join(model_pieces(to_model(settings, snapshot))))
