"""A consortium's coordinator: it gives the analysts turns, and passes letters on. It needs nothing stored."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from daeron_node.consortium.agreement import Agreement
from daeron_node.consortium.messages import (
    Declined,
    Differs,
    Hello,
    Letter,
    Message,
    Occupied,
    Offer,
    Progress,
    Request,
    Signed,
    Ticket,
    Welcome,
)
from daeron_node.protocol.codec import BadMessage, unpack

SILENCE = 3.0  # seconds after which a site is said to be away, and another process may take its seat
ANALYST_SILENCE = 15.0  # after which an analyst loses its turn

Route = bytes  # one connection, which loses nothing while it lasts


@dataclass
class Seat:
    route: Route
    process: bytes
    ticket: Ticket
    heard_at: float


@dataclass
class Turn:
    route: Route
    analyst: str
    heard_at: float
    offer: Offer | None = None
    attempt: bytes = b""
    owing: set[str] = field(default_factory=set)  # the sites whose share has not come
    exchanges: int = 0


class Switchboard:
    def __init__(
        self,
        agreement: Agreement,
        deliver: Callable[[Route, Message], bool],
        log: Callable[[str, dict[str, Any]], None],
    ) -> None:
        """`deliver` returns False if the connection has gone."""
        self.agreement = agreement
        self.deliver = deliver
        self.log = log
        self.seats: dict[str, Seat] = {}
        self.differing: set[str] = set()
        self.turns: list[Turn] = []  # the first is being served
        self.now = -math.inf

    def receive(self, route: Route, sender: str, message: Message, now: float) -> None:
        """`sender` is the party whose key the connection has proved."""
        self.now = now
        turn = self.turns[0] if self.turns else None
        seat = self.seats.get(sender)
        if isinstance(message, Hello):
            self._greet(route, sender, message)
        elif isinstance(message, Signed) and turn is not None and turn.route == route:
            self._begin(turn, message)
        elif isinstance(message, Letter | Declined) and seat is not None and seat.route == route:
            seat.heard_at = now
            if turn is not None and turn.attempt and message.attempt == turn.attempt:
                self._pass_on(turn, sender, message)
        self._offer()

    def tick(self, now: float) -> None:
        """Tells the analysts how things stand, and so finds those that have gone."""
        self.now = now
        for turn in list(self.turns):
            if now > turn.heard_at + ANALYST_SILENCE:
                self._lose(turn.route)
            else:
                self._send(turn.route, self._progress(turn))
        self._offer()

    def _send(self, route: Route, message: Message) -> None:
        if not self.deliver(route, message):
            self._lose(route)

    def _lose(self, route: Route) -> None:
        for name in [name for name, seat in self.seats.items() if seat.route == route]:
            del self.seats[name]
            self.log("left", {"site": name})
            self._abandon()
        if self.turns and self.turns[0].route == route:
            self._abandon()
        self.turns = [turn for turn in self.turns if turn.route != route]

    def _abandon(self) -> None:
        if self.turns:
            turn = self.turns[0]
            if turn.attempt:
                self.log("abandoned", {"analysis": turn.attempt[:6].hex(), "analyst": turn.analyst})
            self.turns[0] = Turn(turn.route, turn.analyst, turn.heard_at)

    def _greet(self, route: Route, sender: str, hello: Hello) -> None:
        if hello.agreement != self.agreement.digest:
            if sender not in self.differing:
                self.log("refused", {"party": sender, "reason": "its consortium file differs"})
            self.differing.add(sender)
            self._send(route, Differs(json.dumps(self.agreement.terms).encode()))
            return
        self.differing.discard(sender)
        if sender in self.agreement.analysts:
            if not any(turn.route == route for turn in self.turns):
                self.turns.append(Turn(route, sender, self.now))
            next(turn for turn in self.turns if turn.route == route).heard_at = self.now
        elif hello.ticket is not None:
            self._seat(sender, Seat(route, hello.process, hello.ticket, self.now))

    def _seat(self, name: str, new: Seat) -> None:
        old = self.seats.get(name)
        if old is not None and old.route != new.route:
            is_rival = old.process != new.process and self.now < old.heard_at + SILENCE
            if is_rival and self.deliver(old.route, self._welcome()):
                self._send(new.route, Occupied())
                return
            self._lose(old.route)
        if name not in self.seats:
            self.log("joined", {"site": name})
        self.seats[name] = new
        self._send(new.route, self._welcome())

    def _welcome(self) -> Welcome:
        return Welcome(self.turns[0].attempt if self.turns else b"")

    def _away(self) -> tuple[str, ...]:
        present = {name for name, seat in self.seats.items() if self.now < seat.heard_at + SILENCE}
        return tuple(name for name in self.agreement.sites if name not in present)

    def _progress(self, turn: Turn) -> Progress:
        ahead = [other.route for other in self.turns].index(turn.route)
        owing = turn.owing or ({self.agreement.runner} if turn.attempt else set())
        working = tuple(name for name in self.agreement.sites if name in owing)
        away = self._away()
        differing = tuple(name for name in away if name in self.differing)
        return Progress(ahead, away, differing, working, turn.exchanges)

    def _tickets(self) -> tuple[Ticket, ...]:
        return tuple(self.seats[name].ticket for name in self.agreement.sites)

    def _offer(self) -> None:
        while self.turns and (turn := self.turns[0]).offer is None and not self._away():
            turn.offer = Offer(self._tickets())
            self._send(turn.route, turn.offer)

    def _begin(self, turn: Turn, signed: Signed) -> None:
        try:
            request = unpack(Request, signed.request)
        except BadMessage:
            return
        if turn.offer is None or turn.attempt or request.tickets != turn.offer.tickets:
            return  # it answers an earlier offer
        if request.tickets != self._tickets():
            self._abandon()
            return
        turn.attempt = signed.attempt
        turn.owing = set(self.agreement.sites) - {self.agreement.runner}
        self.log(
            "asked", {"analysis": turn.attempt[:6].hex(), "analyst": turn.analyst, "kind": request.order.kind}
        )
        for seat in list(self.seats.values()):
            self._send(seat.route, signed)

    def _pass_on(self, turn: Turn, sender: str, message: Letter | Declined) -> None:
        if isinstance(message, Declined) and message.is_stale:
            self._abandon()
        elif isinstance(message, Declined) or message.receiver == turn.analyst:
            self.log("ended", {"analysis": turn.attempt[:6].hex(), "exchanges": turn.exchanges})
            self.turns.pop(0)
            self._send(turn.route, message)
        elif message.sender == sender and message.receiver in self.seats:
            if sender == self.agreement.runner:
                turn.owing.add(message.receiver)
            else:
                turn.owing.discard(sender)
                turn.exchanges += not turn.owing
            self._send(self.seats[message.receiver].route, message)
