"""The failure detector. Heartbeats travel with the gossip, so any path to a member vouches for it."""

import math

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.membership.timing import PROBE_AT, REPLACE_AT, SUSPECT_AT, Timing

_THRESHOLDS = np.array([PROBE_AT, SUSPECT_AT, REPLACE_AT, 1.0, math.inf])


class FailureDetector:
    """Lives for one view, and knows members by their slots in it. `review` brings the lists up to date."""

    def __init__(self, patience: Floats, own: int, timing: Timing, now: float) -> None:
        """`patience` is the further silence that each member has asked to be allowed."""
        count = len(patience)
        self.own, self.timing, self.probes = own, timing, 0
        self.beats: Integers = np.zeros(count, dtype=np.int64)
        self.heard_at = np.full(count, now)
        self.allowed = patience + timing.silence
        self.hinted: dict[int, float] = {}  # by the coordinator, each with the time by which it must answer
        self.left: set[int] = set()
        self.silence = np.zeros(count)  # as a share of what is allowed
        self.heard: Integers = np.arange(count)  # all but the suspects
        self.quiet: list[int] = []  # includes the suspects
        self.suspects: set[int] = set()  # includes the dead
        self.dead: set[int] = set()
        self.due = now

    def carry(self, old: "FailureDetector", moves: dict[int, int]) -> None:
        """`moves` has the new slot of each member that stays."""
        old_slots, new_slots = np.fromiter(moves, np.int64), np.fromiter(moves.values(), np.int64)
        self.beats[new_slots] = old.beats[old_slots]
        self.heard_at[new_slots] = old.heard_at[old_slots]
        self.hinted = {moves[slot]: deadline for slot, deadline in old.hinted.items() if slot in moves}
        self.left = {moves[slot] for slot in old.left if slot in moves}

    def hear(self, slot: int, now: float, ack: bool = False) -> None:
        """Only the answer to a probe refutes a hint, since anything else may be older than the death."""
        self.heard_at[slot] = now
        if ack:
            self.hinted.pop(slot, None)
        if slot in self.suspects:
            self.due = now

    def hear_all(self, time: float) -> None:
        np.maximum(self.heard_at, time, out=self.heard_at)

    def is_late(self, beats: Integers, now: float) -> bool:
        """Whether any of these heartbeats is news that should have come sooner."""
        return bool(((beats > self.beats) & (self.heard_at < now - self.timing.late_beat)).any())

    def merge(self, beats: Integers, now: float) -> None:
        newer = beats > self.beats
        self.heard_at[newer] = now
        np.maximum(self.beats, beats, out=self.beats)
        if self.suspects and newer[list(self.suspects)].any():
            self.due = now

    def hint(self, slot: int, now: float) -> None:
        self.hinted.setdefault(slot, now + self.timing.hint_grace)
        self.due = now

    def farewell(self, slot: int, now: float) -> None:
        self.left.add(slot)
        self.due = now

    def forgive(self, seconds: float, now: float) -> None:
        """This node was itself paused, so the others' silence in that time says nothing."""
        np.minimum(self.heard_at + seconds, now, out=self.heard_at)
        self.due = now

    def review(self, now: float) -> None:
        self.heard_at[self.own] = now  # whatever a message has claimed
        silence = self.silence = (now - self.heard_at) / self.allowed
        until_next = (_THRESHOLDS[np.searchsorted(_THRESHOLDS, silence, "right")] - silence) * self.allowed
        wait = min(max(float(until_next.min()), self.timing.review / 16) + 1e-6, self.timing.review)
        self.due = min([now + wait, *(deadline for deadline in self.hinted.values() if deadline > now)])
        for slot, deadline in self.hinted.items():
            silence[slot] = max(silence[slot], 1.0 if now >= deadline else SUSPECT_AT)
        silence[list(self.left)] = 1.0
        self.quiet = np.flatnonzero(silence >= PROBE_AT).tolist()
        self.suspects = {slot for slot in self.quiet if silence[slot] >= SUSPECT_AT}
        self.dead = {slot for slot in self.suspects if silence[slot] >= 1}
        self.heard = np.flatnonzero(silence < SUSPECT_AT)

    @property
    def has_frozen(self) -> bool:
        """Whether some suspect has neither left nor closed its connection."""
        return bool(self.suspects and self.suspects - self.hinted.keys() - self.left)

    def to_probe(self, leader: int, links: list[int] | None) -> list[int]:
        """Quiet members to address directly, since the path to them may be all that is broken.

        `links` are the neighbours, if traffic is to follow the graph. While they are all heard, a far
        member's heartbeat is most likely just on its way, so only suspects are addressed.
        """
        quiet, own = self.quiet, self.own
        if links is not None and set(quiet).isdisjoint(links):
            quiet = sorted(self.suspects)
        self.probes += 1
        # In a large group the members take turns, or all would dial whoever is too busy to be heard.
        idle = own not in (leader, self.heard[0]) and (self.probes + own) % (len(self.beats) // 32 + 1)
        if not quiet or idle:
            return []
        count = min(len(quiet), 24 if own == leader else 2)
        first = self.probes * count + own
        chosen = {quiet[(first + step) % len(quiet)] for step in range(count)}
        # Whoever may have to take over must know about those before it, and about the leader.
        chosen |= {slot for slot in quiet[:8] if slot < own == self.heard[0]} | ({leader} & set(quiet))
        return sorted(chosen - self.left)

    def succeeds(self, leader: int) -> bool:
        """Whether the leader is overdue, and this member is the first of those that are not."""
        return bool(self.silence[leader] >= REPLACE_AT and (self.silence[: self.own] >= REPLACE_AT).all())
