"""The connection to the coordinator, for a node or a client, and what its silence means."""

import contextlib
import math
import os
import struct
import time

import zmq

from daeron_node.errors import InputError
from daeron_node.protocol.codec import BadMessage, OtherVersion, decode, encode
from daeron_node.protocol.messages import Envelope
from daeron_node.runtime.addresses import Address
from daeron_node.runtime.dialer import Dialer
from daeron_node.runtime.frames import Attached, encode_frame
from daeron_node.runtime.security import Security
from daeron_node.runtime.sockets import NOBLOCK, POLLIN, Context, Socket, check_size, make_socket, poll

_REDIAL_AFTER = 3.0
_REJECTIONS = 3
_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_WATCHED = _FAILURES | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CONNECTED
_SIGNATURE = b"\xff" + bytes(8) + b"\x7f"  # how every ZeroMQ connection begins
# A coordinator with --relay sends this to each node that joins.
RELAY_NOTICE = encode_frame(Attached(True, ()))


class CoordinatorSocket:
    def __init__(
        self,
        context: Context,
        security: Security,
        address: Address,
        proxy: Address | None = None,
        or_insecure: bool = False,
    ) -> None:
        """With `or_insecure`, failed handshakes alternate between the secret and none. That is never for a
        node, which would hand its sums to whoever holds the port.
        """
        self.or_insecure = self.insecure_untried = or_insecure
        self.context, self.security, self.address = context, security, address
        self.rejections = 0  # handshakes in a row that a server failed
        self.probe: Socket | None = None
        self.relays = False
        self.other_version: OtherVersion | None = None
        self.dropped = 0
        self.stretch = 1.0  # on waits for an answer, since a large job's processes are busy
        self.dialer = Dialer(security, proxy)
        self.resolver = self.dialer.resolver
        self.reached: Address | None = None  # the numeric address that last answered
        self._dial(wait=1.0)

    @property
    def location(self) -> Address:
        """The coordinator's numeric address, as far as it is known. The host is empty for an unknown name."""
        return self.reached or self.target

    def _dial(self, wait: float = 0.0) -> None:
        self.target = self.address._replace(host=self.resolver.current(self.address.host, wait))
        self.socket = make_socket(self.context, zmq.DEALER, 16)
        self.security.protect_client(self.socket)
        self.monitor = self.socket.get_monitor_socket(_WATCHED, f"inproc://line-{os.urandom(8).hex()}")
        self.asked_at: float | None = None
        self.connected = False  # something has accepted a TCP connection
        self.failed = False
        try:
            if self.target.host:
                self.dialer.connect(self.socket, self.target)
        except (zmq.ZMQError, OSError) as error:
            raise InputError(f"can't connect to {self.address}: {error}") from None

    def send(self, envelope: Envelope) -> None:
        now = time.monotonic()
        self.watch()
        if self.asked_at is not None and self._should_redial(now - self.asked_at):
            if not self.connected:
                self.resolver.pass_over(self.address.host, self.target.host)
            if self.failed and self.or_insecure:
                self.security.enabled, self.insecure_untried = not self.security.enabled, False
            self._hang_up(0)
            self._dial()
        data = encode(envelope)
        check_size(data)
        self.asked_at = self.asked_at or now
        try:
            self.socket.send(data, NOBLOCK)
        except zmq.Again:
            return

    def _should_redial(self, silence: float) -> bool:
        """After a failed handshake ZeroMQ may never try again, and a cut link can take minutes to resume."""
        name = self.address.host
        if self.failed and self.insecure_untried:
            return True
        if not self.target.host:
            return bool(self.resolver.current(name))
        if silence > 1.0 and self.resolver.current(name) != self.target.host:
            return True
        untried = not self.connected and self.resolver.has_several(name)
        return silence > (0.3 if self.failed else 0.9 if untried else _REDIAL_AFTER * self.stretch)

    def wait(self, seconds: float) -> None:
        """Until a message has come, or it is worth sending again at once."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0 and not (self.failed and self.insecure_untried):
            ready = poll([(self.socket, POLLIN), (self.monitor, POLLIN)], math.ceil(1000 * left))
            if any(source is self.socket for source, _ in ready):
                return
            self.watch()

    def receive(self) -> list[Envelope]:
        envelopes: list[Envelope] = []
        for _ in range(64):
            try:
                data = self.socket.recv(NOBLOCK)
            except zmq.Again:
                break
            self.asked_at, self.reached = None, self.target
            if data == RELAY_NOTICE:
                self.relays = True
                continue
            try:
                envelopes.append(decode(data))
                self.other_version = None
            except OtherVersion as error:
                self.other_version = error
            except BadMessage:
                self.dropped += 1
        return envelopes

    def watch(self) -> None:
        """Reads what became of the handshakes. Left unread, the events would block ZeroMQ's thread."""
        if self.probe is not None and self.probe.poll(0):
            self.rejections += 1
            self._end_probe()
        while self.monitor.poll(0):
            (event,) = struct.unpack_from("=H", self.monitor.recv_multipart()[0])
            self.connected = True
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.rejections, self.failed = 0, False
                self._end_probe()
            elif event & _FAILURES and not self.failed:
                self.failed = True
                self._start_probe()

    def _start_probe(self) -> None:
        """Finds out whether a server is there at all, by whether a plain connection gets any bytes.

        ZeroMQ reports the same failure for a wrong secret as for a port forwarder with nothing behind it,
        which accepts a connection and closes it.
        """
        self._end_probe()
        self.probe = make_socket(self.context, zmq.STREAM, 1)
        self.probe.setsockopt(zmq.STREAM_NOTIFY, 0)
        self.probe.setsockopt(zmq.RECONNECT_IVL, -1)
        self.probe.setsockopt(zmq.CONNECT_ROUTING_ID, b"probe")
        self.dialer.connect(self.probe, self.target)
        with contextlib.suppress(zmq.ZMQError):
            self.probe.send_multipart((b"probe", _SIGNATURE), NOBLOCK)

    def _end_probe(self) -> None:
        if self.probe is not None:
            self.probe.close(0)
        self.probe = None

    @property
    def hangs_up(self) -> bool:
        """Something accepts each connection, and closes it without a word."""
        return self.probe is not None and not self.rejections and self.dialer.proxy is None

    def raise_if_rejected(self) -> None:
        """Raises InputError if waiting any longer would not help."""
        self.watch()
        if self.other_version is not None:
            raise InputError(
                f"the coordinator at {self.address} speaks {self.other_version}; "
                "install the same daeron on both"
            )
        if self.rejections >= _REJECTIONS:
            raise InputError(
                f"{self.address} accepts the connection and then fails the handshake. The likely cause is "
                f"{self._likely_cause()}. Or it is no daeron coordinator"
            )

    def _likely_cause(self) -> str:
        remedy = "give both ends the same --secret-file"
        if self.security.named:
            return f"a wrong secret, or a coordinator that has none: {remedy}"
        if not (self.security.enabled or self.or_insecure):
            return f"a missing secret: {remedy}"
        cause = f"a job of another user, or one with a secret of its own: {remedy}"
        return cause if self.or_insecure else f"{cause}, or --insecure if the coordinator has that"

    def why_silent(self) -> str:
        self.watch()
        if not self.target.host:
            return f"the name {self.address.host} is unknown"
        if self.hangs_up:
            return "it accepts the connection and closes it, as a port forwarder does with nothing behind it"
        if self.dialer.proxy is not None:
            trouble = self.dialer.proxy_trouble(self.target)
            return f"nothing answers through the proxy at {self.dialer.proxy}" + (
                trouble and f", which {trouble}"
            )
        return (
            "it accepts the connection and says nothing" if self.connected else "nothing accepts a connection"
        )

    def close(self, linger: int) -> None:
        self._end_probe()
        self._hang_up(linger)
        self.dialer.close(linger)

    def _hang_up(self, linger: int) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(linger)
