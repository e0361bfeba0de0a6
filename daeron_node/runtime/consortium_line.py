"""A site's or an analyst's one connection, outwards to its consortium's coordinator."""

import contextlib
import json
import os
import socket
import time
from collections.abc import Callable, Iterator

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from daeron_node.consortium.messages import HELLO_EVERY, Differs, Message, decode, encode
from daeron_node.consortium.party import Party
from daeron_node.errors import InputError
from daeron_node.protocol.codec import BadMessage, OtherVersion
from daeron_node.runtime.addresses import parse_address
from daeron_node.runtime.dialer import Dialer, parse_proxy
from daeron_node.runtime.security import Security
from daeron_node.runtime.sockets import (
    NOBLOCK,
    POLLIN,
    check_size,
    make_context,
    make_socket,
    poll,
    receive_some,
)

QUEUE = 4096  # messages; the runner sends one to each site at once
_UNACKNOWLEDGED_MS = 30_000
_REDIAL_AFTER = 1.0
_LONGEST_HANDSHAKE = 30.0
_REJECTIONS = 3  # in a row, by a server that has never let this process in
_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Line:
    """Each connection gets a socket of its own, so no message that was meant for one goes by the next."""

    def __init__(self, party: Party, join: str, socks: str = "") -> None:
        self.party = party
        self.address = parse_address(join, "--join", needs_port=True)
        self.context = make_context()
        self.dialer = Dialer(Security(self.context, None), parse_proxy(socks))
        self.has_been_up = False
        self.rejections = 0
        self.next_hello = 0.0
        self._dial(wait=1.0)

    def _dial(self, wait: float = 0.0) -> None:
        key = self.party.key
        self.is_up = False
        self.host = self.dialer.resolver.current(self.address.host, wait)
        self.redial_at = time.monotonic() + _REDIAL_AFTER * (3 if self.host else 1)
        self.socket = make_socket(self.context, zmq.DEALER, QUEUE)
        self.socket.setsockopt(zmq.TCP_MAXRT, _UNACKNOWLEDGED_MS)
        self.socket.curve_serverkey = z85.encode(self.party.agreement.coordinator.exchange)
        self.socket.curve_publickey = z85.encode(key.public.exchange)
        self.socket.curve_secretkey = z85.encode(key.exchange.private_bytes_raw())
        self.monitor = self.socket.get_monitor_socket(addr=f"inproc://line-{os.urandom(8).hex()}")
        try:
            if self.host:
                self.dialer.connect(self.socket, self.address._replace(host=self.host))
        except (zmq.ZMQError, OSError) as error:
            raise InputError(f"can't connect to {self.address}: {error}") from None

    def send(self, message: Message) -> None:
        data = encode(message)
        check_size(data)
        if self.is_up:
            try:
                self.socket.send(data, NOBLOCK, copy=False)
            except zmq.Again:
                self._drop(
                    0.0
                )  # a new connection starts the analysis again, where a lost letter would hang it

    def turn(self, hello: Callable[[], None]) -> Iterator[Message]:
        """What arrives until the next greeting is due. Raises InputError if the coordinator won't have it."""
        now = time.monotonic()
        if self.is_up and now >= self.next_hello:
            self.next_hello = now + HELLO_EVERY
            hello()
        elif not self.is_up and now >= self.redial_at:
            self.dialer.resolver.pass_over(self.address.host, self.host)
            self._hang_up()
            self._dial()
        due = self.next_hello if self.is_up else min(self.redial_at, now + HELLO_EVERY)
        poll([(self.socket, POLLIN), (self.monitor, POLLIN)], round(1000 * max(due - now, 0)))
        for data in receive_some(self.socket):
            with contextlib.suppress(BadMessage):
                yield self._read(data)
        self._watch()

    def _read(self, data: bytes) -> Message:
        try:
            message = decode(data)
        except OtherVersion as error:
            raise InputError(f"the coordinator speaks {error}; all need the same release") from None
        if not isinstance(message, Differs):
            return message
        try:
            theirs = {str(term): str(value) for term, value in json.loads(message.terms).items()}
        except (ValueError, AttributeError, RecursionError):
            raise BadMessage("no consortium file") from None
        differences = self.party.agreement.differences(theirs)
        raise InputError(f"this consortium file differs from the coordinator's: {differences}")

    def _watch(self) -> None:
        while self.monitor.poll(0):
            event = recv_monitor_message(self.monitor)["event"]
            if event == zmq.EVENT_CONNECTED:
                self.redial_at = time.monotonic() + _LONGEST_HANDSHAKE
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.is_up = self.has_been_up = True
                self.next_hello = 0.0
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError(
                    f"the coordinator at {self.address} refused this key: its consortium file differs, "
                    f"and doesn't list this key for {self.party.name!r}"
                )
            elif event & _FAILURES:
                self._count_rejection()
            elif event == zmq.EVENT_DISCONNECTED:
                self._drop(0.0 if self.is_up else _REDIAL_AFTER / 4)
                return

    def _count_rejection(self) -> None:
        if self.has_been_up or self.dialer.proxy is not None:
            return
        self.rejections = self.rejections + 1 if self._speaks_zeromq() else 0
        if self.rejections >= _REJECTIONS:
            raise InputError(
                f"what listens at {self.address} doesn't hold the coordinator's key of this consortium file"
            )

    def _speaks_zeromq(self) -> bool:
        """A forwarded port with no coordinator behind it yet fails the handshake just as a wrong key does."""
        with (
            contextlib.suppress(OSError),
            socket.create_connection((self.host, self.address.port), 2) as probe,
        ):
            return probe.recv(1) == b"\xff"
        return False

    def _drop(self, pause: float) -> None:
        self.is_up = False
        self.socket.disable_monitor()
        self.redial_at = time.monotonic() + pause

    def _hang_up(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(0)

    def close(self) -> None:
        self._hang_up()
        self.dialer.close(0)
        self.context.term()
