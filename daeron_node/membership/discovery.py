"""How a node outside a group gets in, and how two groups become one.

A node probes an address, or gossips to a node that no longer counts it. The answer is an Invite, and
whichever side has the lesser group applies to the other. Since only a node that receives an Invite
applies, one that can't be reached never disturbs a group.
"""

import math

from daeron_node.membership.timing import PROBE_PAUSE
from daeron_node.protocol.messages import Invite

_MOST_CONTACTS = 32


def outranks(theirs: Invite, ours: Invite, from_member: bool) -> bool:
    """The larger group wins. A member that has moved on shows that our own count is out of date."""
    moved_on = from_member and theirs[1:3] > ours[1:3] and 2 * theirs.size >= ours.size
    return moved_on or theirs[:3] > ours[:3]


class Discovery:
    def __init__(self) -> None:
        self.contacts: dict[str, None] = {}  # addresses outside the group, the next to try last
        self.written: dict[tuple[str, str], float] = {}
        self.due = -math.inf
        self.pause = PROBE_PAUSE
        self.unanswered_since: float | None = None
        self.tried: list[str] = []

    def learn(self, addresses: list[str], now: float) -> None:
        for address in reversed(addresses):
            if address not in self.contacts:
                self.due, self.pause = now, PROBE_PAUSE
            self.contacts.pop(address, None)
            self.contacts[address] = None
        while len(self.contacts) > _MOST_CONTACTS:
            del self.contacts[next(iter(self.contacts))]

    def forget(self, addresses: set[str]) -> None:
        for address in addresses.intersection(self.contacts):
            del self.contacts[address]

    def answered(self) -> None:
        self.unanswered_since, self.tried = None, []

    def may_write(self, kind: str, address: str, now: float) -> bool:
        if now < self.written.get((kind, address), -math.inf) + PROBE_PAUSE:
            return False
        if len(self.written) > 256:
            self.written.clear()
        self.written[kind, address] = now
        return True

    def to_probe(self, now: float, slowest: float) -> list[str]:
        """The next contacts, if it is time."""
        if now < self.due:
            return []
        chosen = list(self.contacts)[-2:]
        self.contacts = dict.fromkeys(chosen) | self.contacts
        self.tried = list(dict.fromkeys(chosen[::-1] + self.tried))[:3]
        if self.unanswered_since is None and chosen:
            self.unanswered_since = now
        self.due = now + self.pause if chosen else math.inf
        self.pause = min(1.5 * self.pause, slowest)
        return chosen[::-1]
