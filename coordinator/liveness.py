"""Which nodes are there: the coordinator hears from them, finds closed connections and notices silence."""

import math
from collections.abc import Callable

from coordinator.actions import Action, Event, Reply
from coordinator.roster import Record, Roster
from daeron_node.membership.timing import timing_for
from daeron_node.protocol import messages as m
from daeron_node.protocol.shapes import LONGEST_PATIENCE

_STOP_PATIENCE = 2.0


class Liveness:
    def __init__(self, roster: Roster, timeout: float, emit: Callable[[Action], None], now: float) -> None:
        self.roster, self.timeout, self.emit = roster, timeout, emit
        self.gone: list[int] = []  # process ids that the others have yet to be told of
        self.stop_by = math.inf
        self.next_sweep = self.ticked_at = now
        self.has_news = False  # since the last tick

    @property
    def is_stopping(self) -> bool:
        return self.stop_by < math.inf

    def stop(self, now: float) -> None:
        """From now on each sweep tells the nodes to stop, and their leaving is no event."""
        self.stop_by, self.next_sweep = min(self.stop_by, now + _STOP_PATIENCE), now

    def ping(self, record: Record) -> None:
        """Sending is what finds a closed connection."""
        self.emit(Reply(record.route, m.Gone(())))

    def hear(self, record: Record, route: bytes, now: float) -> None:
        record.heard_at = now
        if route != record.route:
            self.roster.reroute(record, route)
        if record.state != "live" and not self.is_stopping:
            record.state, self.has_news = "live", True
            self.emit(Event("back", {"node": record.identity.name}, f"{record.identity.name} is back"))

    def depart(self, record: Record, state: str, words: str) -> None:
        record.state, self.has_news = state, True
        if self.is_stopping:
            return
        name = record.identity.name
        if state != "hung":
            self.gone.append(record.identity.process_id)
        event = {"left": "leave", "dead": "death", "hung": "hang"}[state]
        self.emit(Event(event, {"node": name, "error": record.error}, f"{name} {words}"))

    def tick(self, now: float) -> bool:
        """Returns whether the nodes' states may have changed."""
        if now >= self.next_sweep:
            self._sweep(now)
        if self.gone:
            hint, self.gone = m.Gone(tuple(self.gone)), []
            for record in self.roster.live():
                self.emit(Reply(record.route, hint))
        has_news, self.has_news, self.ticked_at = self.has_news, False, now
        return has_news

    def _sweep(self, now: float) -> None:
        nodes = sum(record.present for record in self.roster.by_name.values())
        timing = timing_for(self.timeout, nodes)
        interval = timing.status / timing.stretch
        self.next_sweep, self.has_news = now + interval / 2, True
        paused = now - self.ticked_at if now > self.ticked_at + 2 * interval else 0.0
        for record in self.roster.by_name.values():
            record.heard_at = min(record.heard_at + paused, now)
            if not record.present:
                continue
            if self.is_stopping:
                self.emit(Reply(record.route, m.Stop()))
            elif now > record.heard_at + 1.1 * timing.status:
                self.ping(record)
            patience = min(max(record.member.patience, record.status.patience), LONGEST_PATIENCE)
            if record.state == "live" and now > record.heard_at + timing.silence + patience:
                self.depart(record, "hung", "is silent: it hangs, or its machine is cut off")
        self.roster.forget_oldest()
