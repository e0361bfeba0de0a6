"""What a model lacks, in words: required nodes, refused ones, or rows that an earlier model had."""

from typing import Any

from daeron_node.protocol.messages import Overview
from daeron_node.protocol.names import listed
from daeron_node.protocol.settings import missing_from
from daeron_node.records.remarks import remark_lines, remarks_json


def missing_nodes(overview: Overview) -> list[str]:
    """The required nodes that the present model is not of, or that have gone since it was made."""
    counted = {view.identity.name for view in overview.nodes if view.in_model}
    replicas = {name for name, holder in overview.remarks.replicas if holder in counted}
    return missing_from(counted | replicas, overview.settings)


def remarks_of(overview: Overview) -> dict[str, Any]:
    """As model.json has them, for the model's nodes and for those that are still on their way into it."""
    replicas = dict(overview.remarks.replicas)
    live = (view.identity.name for view in overview.nodes if view.state in ("live", "isolated"))
    members = overview.snapshot.members if overview.snapshot else ()
    return remarks_json(overview.remarks, sorted({*members, *live}.difference(replicas)))


def coverage_notes(overview: Overview) -> list[str]:
    notes, snapshot, fullest = [], overview.snapshot, overview.fullest
    if missing := missing_nodes(overview):
        notes.append(f"missing: {listed(missing, 12)}, so model.json is left as it is (--require)")
    if snapshot is not None and fullest is not None and snapshot.rows < fullest.rows:
        gone = [name for name in fullest.members if name not in snapshot.members]
        notes.append(
            f"this model covers less than an earlier one: {fullest.file}, of {fullest.time}, has "
            f"{fullest.rows:,} rows" + f", with those of {listed(gone, 12)}" * bool(gone)
        )
    live = sum(view.state == "live" for view in overview.nodes)
    is_gathering = not any(view.in_model for view in overview.nodes) and live < overview.settings.min_nodes
    if snapshot is not None and live and is_gathering:
        notes.append(f"waiting for nodes: {live} of {overview.settings.min_nodes} are back (--min-nodes)")
    return notes + remark_lines(remarks_of(overview))
