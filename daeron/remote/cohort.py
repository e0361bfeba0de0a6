"""What a model lacks, in words: required nodes, or rows that an earlier model had."""

from daeron_node.protocol.messages import Overview
from daeron_node.protocol.schema import listed
from daeron_node.protocol.settings import missing_from


def missing_nodes(overview: Overview) -> list[str]:
    """The required nodes that the present model is not of, or that have gone since it was made."""
    return missing_from((view.identity.name for view in overview.nodes if view.in_model), overview.settings)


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
    return notes
