"""The coordinator's remarks as model.json holds them, and in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.profiles import Disagreement, Remarks

_MOST_NAMED = 12


def remarks_json(remarks: Remarks, members: Sequence[str]) -> dict[str, Any]:
    """For a model of these members."""
    dropped, counted = dict(remarks.dropped_rows), set(members)
    return {
        "dropped_rows": {name: dropped.get(name, 0) for name in members},
        "refused": dict(remarks.refused),
        "replicas": {name: holder for name, holder in remarks.replicas if holder in counted},
        "disagreements": [each._asdict() for each in remarks.disagreements if each.site in counted],
    }


def disagreement_text(site: str, column: str, detail: str) -> str:
    return f"site {quoted(site)} may code the column {quoted(column)} differently: {detail}"


def replica_text(name: str, holder: str) -> str:
    return f"{quoted(name)} is a replica of {quoted(holder)}: it has the same rows, which count once"


def warnings_in(details: Mapping[str, Any]) -> list[str]:
    """Why the model may not be the one that its reader means. `details` may be of any model.json."""
    found = []
    listed_disagreements = details.get("disagreements")
    for each in listed_disagreements if isinstance(listed_disagreements, list) else ():
        if isinstance(each, dict):
            found.append(disagreement_text(*(str(each.get(key)) for key in Disagreement._fields)))
    by_reason: dict[str, list[str]] = {}
    for name, reason in _by_name(details, "refused", str).items():
        by_reason.setdefault(reason, []).append(name)
    for reason, names in by_reason.items():
        verb = "was" if len(names) == 1 else "were"
        found.append(f"{listed(names, _MOST_NAMED)} {verb} refused, so the model lacks those rows: {reason}")
    return found


def notes_in(details: Mapping[str, Any]) -> list[str]:
    """Which rows the model leaves out on purpose."""
    found = [replica_text(name, holder) for name, holder in _by_name(details, "replicas", str).items()]
    dropped = {name: rows for name, rows in _by_name(details, "dropped_rows", int).items() if rows}
    if dropped:
        most = sorted(dropped, key=lambda name: -dropped[name])[:_MOST_NAMED]
        parts = [f"{dropped[name]:,} at {quoted(name)}" for name in most]
        parts += ["and more"] * (len(dropped) > len(most))
        found.append(f"incomplete rows left out: {', '.join(parts)}")
    return found


def remark_lines(details: Mapping[str, Any]) -> list[str]:
    return [f"warning: {warning}" for warning in warnings_in(details)] + notes_in(details)


def _by_name(details: Mapping[str, Any], key: str, kind: type) -> dict[str, Any]:
    found = details.get(key)
    pairs = found.items() if isinstance(found, dict) else ()
    return {name: value for name, value in pairs if isinstance(value, kind)}
