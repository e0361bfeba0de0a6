"""How each peer's clock stands to ours, so that an entry's age is known however long it has been under way.

A message's arrival by our clock, less its departure by the sender's, is the link's delay plus the clocks'
difference. Both ends keep the least of these and tell each other, as in NTP, which separates the two.
"""

import math
from collections.abc import Container

_WINDOW = 2.0  # seconds for which a least value counts, since clocks drift and links change


class _Link:
    def __init__(self) -> None:
        self.least = self.earlier_least = math.inf  # in this window, and in the one before
        self.window_end = -math.inf
        self.delay: float | None = None

    @property
    def skew(self) -> float:
        return min(self.least, self.earlier_least)


class Clocks:
    def __init__(self) -> None:
        self.links: dict[int, _Link] = {}  # by process id

    @property
    def usual_delay(self) -> float:
        """One way: the median over the links."""
        delays = sorted(link.delay for link in self.links.values() if link.delay is not None)
        return delays[(len(delays) - 1) // 2] if delays else 0.0

    def hear(self, peer: int, sent_at: float, their_skew: float | None, now: float) -> float:
        """Returns what turns a time on the peer's clock into ours."""
        link = self.links.get(peer) or self.links.setdefault(peer, _Link())
        if now >= link.window_end:
            link.earlier_least = link.least  # however old, since all that waited out a pause is late
            link.least = math.inf
            link.window_end = now + _WINDOW
        link.least = min(link.least, now - sent_at)
        if their_skew is not None:
            link.delay = min(max((link.skew + their_skew) / 2, 0.0), _WINDOW)
        return link.skew - (self.usual_delay if link.delay is None else link.delay)

    def skew(self, peer: int) -> float | None:
        """To tell the peer."""
        link = self.links.get(peer)
        return None if link is None else link.skew

    def keep_only(self, peers: Container[int]) -> None:
        self.links = {peer: link for peer, link in self.links.items() if peer in peers}
