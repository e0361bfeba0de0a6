"""What to tell which peer, and when."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.gossip.clocks import Clocks
from daeron_node.gossip.table import Memory
from daeron_node.membership.timing import FIRST_RETRY, Timing, retry_pause
from daeron_node.protocol.messages import Gossip
from daeron_node.protocol.state import Plan, View

_FANOUT = 4  # of each of the default method's steps
_WIDEST = 6  # the most peers that news is pushed to at once
_LARGE_MODEL = 2**12


class Peer:
    """What a peer is taken to hold: what it last said, and what we have sent since."""

    def __init__(self) -> None:
        self.held: Integers | None = None  # None for just what the anchor gives
        self.has_view = False
        self.plan = self.plan_sent = -1
        self.view_sent_at = self.plan_sent_at = self.told_at = -math.inf
        self.news_told = -1


class Gossiper:
    """Lives for one view."""

    plan: Plan
    memory: Memory

    def __init__(
        self,
        view: View,
        neighbours: list[int],
        beats: Integers,
        timing: Timing,
        clocks: Clocks,
        send: Callable[[str, Gossip], None],
    ) -> None:
        self.view, self.neighbours, self.beats, self.timing, self.send = view, neighbours, beats, timing, send
        self.clocks = clocks
        self.period = 0.0  # of the node's steps, if they go by the clock
        self.peers: dict[int, Peer] = {}
        self.turn = self.news = 0
        self.beat_at = math.inf

    def follow(self, plan: Plan, memory: Memory, now: float) -> None:
        if memory is not getattr(self, "memory", None):
            for peer in self.peers.values():
                peer.held = None
        self.plan, self.memory, self.sent_at = plan, memory, now
        size, metric, timing = len(plan.anchor.point), plan.steering.metric, self.timing
        self.plan_pause = retry_pause(8 * size + (metric.factor.size if metric else 0))
        self.view_pause = self.plan_pause + retry_pause(40 * (len(self.beats) + size)) + timing.stretch - 1
        # A node that steps by the clock passes news on with its next step, unless that is long overdue.
        self.linger = timing.linger(size) + 4 * self.period
        self.retry = FIRST_RETRY * timing.stretch**2 + self.linger

    def peer(self, slot: int) -> Peer:
        return self.peers.get(slot) or self.peers.setdefault(slot, Peer())

    def merge(self, slot: int, message: Gossip, offset: float) -> None:
        """Takes in gossip of this view. `offset` turns the sender's times into ours."""
        peer = self.peer(slot)
        peer.has_view, peer.plan = True, max(peer.plan, message.plan_version)
        if message.anchor == self.plan.anchor.number:
            rounds, held, _ = message.clock
            self.memory.set_offset(offset)
            if self.memory.merge(slot, rounds, held, message.entries):
                self._note_news()
            peer.held = rounds.copy()  # or the whole message would be kept

    def _note_news(self) -> None:
        self.news += 1
        self.retry = FIRST_RETRY + 4 * self.linger

    def count_on(self, slot: int) -> None:
        """The leader has written the view and the plan, so it need never be sent them."""
        peer = self.peer(slot)
        peer.has_view, peer.plan = True, self.plan.version

    def leave_to_leader(self, slots: Iterable[int], now: float) -> None:
        """The leader has just sent these peers the plan, so a large one is passed on only if it was lost."""
        if len(self.plan.anchor.point) >= _LARGE_MODEL:
            for peer in map(self.peer, slots):
                peer.plan_sent, peer.plan_sent_at, peer.view_sent_at = self.plan.version, now, now

    def may_send_view(self, slot: int, now: float) -> bool:
        return now >= self.peer(slot).view_sent_at + self.view_pause

    def tell(self, slots: Iterable[int], now: float, probe: bool = False, ack: bool = False) -> None:
        view, plan, memory = self.view, self.plan, self.memory
        rounds = memory.rounds.copy()
        last: Gossip | None = None
        for slot in slots:
            peer = self.peer(slot)
            # A probed member most likely has the view, and if not, its answer says so.
            with_view = not (peer.has_view or probe) and self.may_send_view(slot, now)
            repeat = now >= peer.plan_sent_at + self.plan_pause
            with_plan = with_view or (peer.plan < plan.version and (peer.plan_sent < plan.version or repeat))
            if with_view:
                peer.view_sent_at, peer.held = now, None
            if with_plan:
                if peer.plan_sent == plan.version:
                    peer.held = None  # the entries that went with the first copy are lost too
                peer.plan_sent_at, peer.plan_sent = now, plan.version
            held = memory.first_rounds if peer.held is None else peer.held
            clock = np.array((rounds, held, self.beats))
            identity = view.members[slot].identity
            message = Gossip(
                view_version=view.version,
                leader=view.leader,
                plan_version=plan.version,
                anchor=plan.anchor.number,
                clock=clock,
                entries=memory.entries_since(held),
                view=view if with_view else None,
                plan=plan if with_plan else None,
                probe=probe,
                ack=ack,
                sent_at=now,
                skew=None if with_plan else self.clocks.skew(identity.process_id),
            )
            if with_plan:  # the same object is encoded once
                same = last is not None and last.view is message.view and np.array_equal(last.clock, clock)
                message = last = last if last is not None and same else message
            peer.held, peer.news_told, peer.told_at = rounds, self.news, now
            self.send(identity.address, message)
        self.sent_at = now

    def _next_neighbours(self, count: int) -> list[int]:
        neighbours = self.neighbours
        if count >= len(neighbours):
            return neighbours
        self.turn += count
        return [neighbours[(self.turn + step) % len(neighbours)] for step in range(count)]

    def after_step(self, now: float) -> None:
        self._note_news()
        self.tell(self._next_neighbours(_FANOUT if self.period else _WIDEST), now)

    def broadcast(self, now: float) -> None:
        self.tell(self._next_neighbours(_WIDEST), now)

    def beat(self, now: float) -> None:
        """In a crowd, other gossip since the last beat stands in for this one."""
        slots, crowded = self._next_neighbours(_WIDEST), self.timing.stretch > 1
        self.tell([slot for slot in slots if not (crowded and self.peer(slot).told_at > self.beat_at)], now)
        self.beat_at = now

    def spread_plan(self, slots: Iterable[int], now: float) -> None:
        self.tell([slot for slot in slots if self.peer(slot).plan < self.plan.version], now)

    def while_waiting(self, resting: bool, now: float) -> float:
        """Passes on news, and repeats itself ever more slowly in case of loss. Says when to call again."""
        version, peers = self.plan.version, self.peers
        if resting and all(slot in peers and peers[slot].plan >= version for slot in self.neighbours):
            return math.inf
        untold = [slot for slot in self.neighbours if slot not in peers or peers[slot].news_told < self.news]
        if untold:
            if now < self.sent_at + self.linger:
                return self.sent_at + self.linger
            self.tell(untold[:_WIDEST], now)
            # On a complete graph everyone hears the writers themselves, so a few relays are enough.
            for slot in untold[_WIDEST:]:
                self.peer(slot).news_told = self.news
        elif now >= self.sent_at + self.retry:
            self.broadcast(now)
            self.retry = min(1.5 * self.retry, self.timing.stretch)
        return self.sent_at + self.retry
