"""What the registry asks its driver to do."""

from typing import Any, NamedTuple

from daeron_node.protocol import messages as m
from daeron_node.protocol.state import Snapshot
from daeron_node.records.summaries import Kept


class Reply(NamedTuple):
    route: bytes
    body: m.Body


class Event(NamedTuple):
    event: str
    fields: dict[str, Any]
    message: str = ""
    age: float = 0.0


class Publish(NamedTuple):
    """The job has a newer model."""

    snapshot: Snapshot


class Withdraw(NamedTuple):
    """The job has no model any more, since the last site was forgotten."""


class Store(NamedTuple):
    """A site's summary is to be stored, or deleted if there is none."""

    name: str
    kept: Kept | None


class Finish(NamedTuple):
    """The job has been stopped."""


Action = Reply | Event | Publish | Withdraw | Store | Finish
