"""A question within a message. `sums/wire.py` packs and checks it, so the protocol need not know them all."""

from typing import NamedTuple


class Asked(NamedTuple):
    kind: int
    body: bytes
    site: str = ""  # the only one that is to answer, if any
