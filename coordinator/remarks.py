"""What the coordinator says and logs about the rows behind the model."""

from collections.abc import Iterable

from coordinator.actions import Event
from daeron_node.protocol.names import quoted
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.schema import Schema, coded_columns
from daeron_node.records.remarks import disagreement_text, replica_text


def without_values(reason: str, schemas: Iterable[Schema]) -> str:
    """A refusal with the levels and labels of these schemas blanked, for anyone but the refused node."""
    for schema in schemas:
        for values in (schema.labels, *(column.levels for column in coded_columns(schema))):
            for value in values:
                reason = reason.replace(quoted(value), "...")
    return reason


def news_between(old: Remarks, new: Remarks) -> list[Event]:
    events = []
    known = {(each.site, each.column) for each in old.disagreements}
    for each in new.disagreements:
        if (each.site, each.column) not in known:
            fields = {"node": each.site, "column": each.column, "detail": each.detail}
            events.append(Event("disagreement", fields, disagreement_text(*each)))
    for name, holder in sorted(set(new.replicas).difference(old.replicas)):
        events.append(Event("replica", {"node": name, "of": holder}, replica_text(name, holder)))
    return events
