"""A job's state and its result, in words."""

from daeron.results.model_text import describe
from daeron.text.table import counted
from daeron_node.protocol.messages import Overview
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.records.result import to_model

_MOST_COEFFICIENTS = 40
SEPARABLE = (
    "the classes are separable, so the data doesn't settle the coefficients. "
    "This model is finite and puts every row on its right side; "
    "add --l2, such as --l2 0.001, for a definite one"
)


def gap_text(snapshot: Snapshot) -> str:
    gap, kind = snapshot.incumbent.gap, "proven" if snapshot.incumbent.proven else "estimated"
    return "no estimate of the gap yet" if gap is None else f"{kind} gap {gap:.1e}"


def progress_line(overview: Overview) -> str:
    snapshot = overview.snapshot
    if snapshot is None or snapshot.incumbent.loss is None:
        live = sum(view.state == "live" for view in overview.nodes)
        if live >= overview.settings.min_nodes:
            return f"starting on {counted(live, 'node')}"
        return f"waiting for nodes: {live} of {overview.settings.min_nodes} have joined"
    state = snapshot.incumbent.verdict if overview.settled else "fitting"
    if not any(view.in_model for view in overview.nodes):
        state = "last known"
    if overview.settings.loss == "external":
        state = "tracking" if state == "fitting" else state
        return f"{state}: loss {snapshot.incumbent.loss:.8g}, {counted(snapshot.process_count, 'agent')}"
    return (
        f"{state}: loss {snapshot.incumbent.loss:.8g}, {gap_text(snapshot)}, "
        f"{counted(snapshot.process_count, 'node')}, {counted(snapshot.rows, 'row')}, "
        f"round {snapshot.round:,}"
    )


def describe_model(settings: Settings, snapshot: Snapshot) -> str:
    return describe(to_model(settings, snapshot), _MOST_COEFFICIENTS)
