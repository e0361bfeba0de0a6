"""The process of a consortium's coordinator. It lets in only the keys of the consortium file."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from coordinator.switchboard import Route, Switchboard
from daeron_node.consortium.agreement import Agreement
from daeron_node.consortium.keys import PrivateKey
from daeron_node.consortium.messages import HELLO_EVERY, Message, Occupied, decode, encode
from daeron_node.protocol.codec import BadMessage, OtherVersion
from daeron_node.records.files import Warn, hold_lock
from daeron_node.records.log import EventLog
from daeron_node.runtime.addresses import Address, bind, parse_address
from daeron_node.runtime.consortium_line import QUEUE
from daeron_node.runtime.signals import Ending, Signals
from daeron_node.runtime.sockets import NOBLOCK, POLLIN, Socket, make_context, make_router, poll

_MOST_AT_ONCE = 256
_STRANGER_EVERY = 10.0  # seconds between two lines of the log about unknown keys
_SAID = {
    "joined": "{site} is connected",
    "left": "{site} has gone",
    "asked": "analysis {analysis}: {analyst} asks for a {kind}",
    "abandoned": "analysis {analysis}: broken off",
    "ended": "analysis {analysis}: ended after {exchanges} exchanges",
    "refused": "refused {party}: {reason}",
}


class ConsortiumServer:
    def __init__(self, agreement: Agreement, key: PrivateKey, out: Path, say: Warn) -> None:
        agreement.name_of(key.public, "coordinator")
        hold_lock(out / "consortium.lock", f"another coordinator is using {out}; choose another --out")
        parties = {**agreement.sites, **agreement.analysts}
        self.names = {public.exchange: name for name, public in parties.items()}
        self.say = say
        self.events = EventLog(out / "consortium.jsonl", say)
        self.stranger_at = -_STRANGER_EVERY
        self.switchboard = Switchboard(agreement, self._deliver, self._log)
        self.context = make_context()
        # Without a ZAP handler CURVE lets anyone in, so the gate is there before the port is.
        self.gate = self.context.socket(zmq.REP)
        self.gate.bind("inproc://zeromq.zap.01")
        self.router: Socket = make_router(self.context, QUEUE, QUEUE)
        self.router.curve_server = True
        self.router.curve_secretkey = z85.encode(key.exchange.private_bytes_raw())
        self.router.zap_domain = b"daeron"

    def _log(self, event: str, fields: dict[str, Any]) -> None:
        self.events.write(event, fields)
        self.say(_SAID[event].format(**fields))

    def _deliver(self, route: Route, message: Message) -> bool:
        try:
            self.router.send_multipart([route, encode(message)], NOBLOCK, copy=False)
        except zmq.ZMQError:
            return False
        return True

    def _answer_gate(self, now: float) -> None:
        while self.gate.poll(0):
            version, request, _, address, _, mechanism, *credentials = self.gate.recv_multipart()
            name = self.names.get(credentials[0], "") if mechanism == b"CURVE" else ""
            self.gate.send_multipart(
                [version, request, b"200" if name else b"400", b"", name.encode().hex().encode(), b""]
            )
            if not name and now > self.stranger_at + _STRANGER_EVERY:
                self.stranger_at = now
                reason = "its key is not in the consortium file"
                self._log("refused", {"party": address.decode(errors="replace"), "reason": reason})

    def _arrivals(self) -> Iterator[tuple[Route, str, bytes]]:
        with contextlib.suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE):
                route, frame, *rest = self.router.recv_multipart(NOBLOCK, copy=False)
                if not rest:
                    yield route.bytes, bytes.fromhex(str(frame.get("User-Id"))).decode(), frame.bytes

    def serve(self, signals: Signals) -> None:
        watched = [(it, POLLIN) for it in (self.gate, self.router, *signals.descriptors)]
        next_tick = 0.0
        while not signals.requested:
            for ready, _ in poll(watched, round(1000 * max(next_tick - time.monotonic(), 0))):
                if isinstance(ready, int):
                    signals.woke(ready)
            now = time.monotonic()
            self._answer_gate(now)
            for route, sender, data in self._arrivals():
                try:
                    self.switchboard.receive(route, sender, decode(data), now)
                except OtherVersion:
                    self._deliver(route, Occupied())  # any message shows it this version
                except BadMessage:
                    continue
            if now >= next_tick:
                self.switchboard.tick(now)
                next_tick = now + HELLO_EVERY / 2

    def close(self) -> None:
        self.router.close()
        self.gate.close(0)
        self.context.term()
        self.events.close()


def serve_consortium(
    address: str,
    agreement: Agreement,
    key: PrivateKey,
    out: str | os.PathLike[str],
    say: Warn,
    announce: Callable[[Address], None],
) -> None:
    """Until a signal ends it."""
    wanted = parse_address(address, "--bind")
    wanted = wanted._replace(host=wanted.host or "127.0.0.1")
    with contextlib.suppress(Ending):
        signals = Signals(None)
        with contextlib.closing(ConsortiumServer(agreement, key, Path(out), say)) as server:
            announce(Address(wanted.host, bind(server.router, wanted)))
            signals.orderly = True
            server.serve(signals)
