"""Messages by which a finished fit reaches the coordinator's folder, even if it ended in its absence."""

from collections.abc import Iterable
from hashlib import blake2b
from typing import NamedTuple

from daeron_node.protocol.state import Snapshot


class FitOffer(NamedTuple):
    """From a node that has seen a fit end."""

    key: int
    nodes: int
    age: float  # in seconds
    snapshot: Snapshot | None = None  # once it is wanted


class FitReceipt(NamedTuple):
    key: int
    stored: bool = False
    wanted: bool = False


class Unstored(NamedTuple):
    """To a visitor, in place of `Pooled`: it must stay until the coordinator can write."""

    reason: str


def fit_key(members: Iterable[str], rows: int, loss: object) -> int:
    """The same on every node that saw the fit, and in its file."""
    return int.from_bytes(blake2b(f"{'/'.join(members)} {rows} {loss}".encode(), digest_size=7).digest())


def key_of(snapshot: Snapshot) -> int:
    return fit_key(snapshot.members, snapshot.rows, snapshot.incumbent.loss)
