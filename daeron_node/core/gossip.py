"""What to tell which peer, and when."""

import math
from collections.abc import Iterable

import numpy as np

from daeron_node.arrays import Integers
from daeron_node.core.effects import Effect, Send
from daeron_node.core.learner import Learner
from daeron_node.core.liveness import Liveness
from daeron_node.protocol.messages import Gossip

_FANOUT = 2
_WIDEST = 6  # the most peers that news is pushed to at once
_FIRST_RETRY = 0.02
_BYTES_PER_SECOND = 2e7  # a slow link, for how long to wait before repeating a large message


def retry_pause(floats: int) -> float:
    return _FIRST_RETRY + 8 * floats / _BYTES_PER_SECOND


class Peer:
    """What a peer is taken to hold: what it last said, and what we have sent since."""

    def __init__(self, members: int) -> None:
        self.held: Integers = np.zeros(members, dtype=np.int64)
        self.has_stage = False
        self.epoch = -1
        self.stage_sent = self.plan_sent = -math.inf
        self.epoch_sent = -1
        self.news_told = -1


class Gossiper:
    """Lives for one stage."""

    def __init__(self, learner: Learner, liveness: Liveness, neighbours: list[int], now: float) -> None:
        self.learner, self.liveness, self.neighbours = learner, liveness, neighbours
        self.stage = stage = learner.stage
        self.peers: dict[int, Peer] = {}
        self.turn = 0
        self.news = 0
        members, size = len(stage.members), len(stage.anchor)
        self.stage_pause = retry_pause(
            40 * (members + size) + (stage.metric.matrix.size if stage.metric else 0)
        )
        self.stage_pause += liveness.stretch - 1  # a crowd's stage is costly to read
        self.plan_pause = retry_pause(4 * size)
        # A node that waits passes news on after a moment, in which more may gather.
        self.linger = (0.002 + 5e-5 * min(members, 256) + 8 * members * size / 1e9) * liveness.stretch
        self.sent_at = now
        self.retry = _FIRST_RETRY * liveness.stretch**2

    def peer(self, slot: int) -> Peer:
        return self.peers.get(slot) or self.peers.setdefault(slot, Peer(len(self.stage.members)))

    def note_news(self) -> None:
        self.news += 1
        self.retry = _FIRST_RETRY + 4 * self.linger

    def note_holdings(self, slot: int, message: Gossip) -> None:
        peer = self.peer(slot)
        peer.has_stage, peer.held = True, message.clock[0]
        peer.epoch = max(peer.epoch, message.epoch)

    def may_send_stage(self, slot: int, now: float) -> bool:
        return now >= self.peer(slot).stage_sent + self.stage_pause

    def tell(self, slots: Iterable[int], now: float, out: list[Effect], urgent: bool = False) -> None:
        stage, plan, memory = self.stage, self.learner.plan, self.learner.memory
        for slot in slots:
            peer = self.peer(slot)
            # A probed member most likely has the stage, and if not, its answer says so.
            with_stage = not (peer.has_stage or urgent) and self.may_send_stage(slot, now)
            with_plan = with_stage or (
                peer.epoch < plan.epoch
                and (peer.epoch_sent < plan.epoch or now >= peer.plan_sent + self.plan_pause)
            )
            if with_stage:
                # A stage travels with the whole table: its anchor means nothing without the rows.
                peer.stage_sent, peer.held = now, np.zeros_like(peer.held)
            if with_plan:
                peer.plan_sent, peer.epoch_sent = now, plan.epoch
            clock = np.array((memory.rounds, peer.held, self.liveness.beats))
            message = Gossip(
                stage.number,
                stage.leader,
                plan.epoch,
                clock,
                memory.rows_since(peer.held),
                stage if with_stage else None,
                plan if with_plan else None,
                urgent,
            )
            peer.held, peer.news_told = clock[0], self.news
            out.append(Send(stage.members[slot].identity.address, message))
        self.sent_at = now

    def _next_neighbours(self, count: int) -> list[int]:
        neighbours = self.neighbours
        if count >= len(neighbours):
            return neighbours
        self.turn += count
        return [neighbours[(self.turn + step) % len(neighbours)] for step in range(count)]

    def after_steps(self, now: float, out: list[Effect], costly: bool) -> None:
        self.note_news()
        self.tell(self._next_neighbours(_WIDEST if costly else _FANOUT), now, out)

    def broadcast(self, now: float, out: list[Effect]) -> None:
        self.tell(self._next_neighbours(_WIDEST), now, out)

    def while_waiting(self, now: float, out: list[Effect], resting: bool) -> float:
        """Passes on news, and repeats itself ever more slowly in case of loss. Says when to call again."""
        epoch, peers = self.learner.plan.epoch, self.peers
        if resting and all(slot in peers and peers[slot].epoch >= epoch for slot in self.neighbours):
            return math.inf
        untold = [slot for slot in self.neighbours if slot not in peers or peers[slot].news_told < self.news]
        if untold:
            if now < self.sent_at + self.linger:
                return self.sent_at + self.linger
            self.tell(untold[:_WIDEST], now, out)
            if len(untold) > _WIDEST:
                # On a complete graph everyone hears the writers themselves, so a few relays are enough.
                for slot in untold:
                    self.peer(slot).news_told = self.news
        elif now >= self.sent_at + self.retry:
            self.broadcast(now, out)
            self.retry = min(1.5 * self.retry, self.liveness.stretch)
        return self.sent_at + self.retry
