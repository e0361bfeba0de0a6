"""The coordinator's process: one ROUTER socket, the registry, and the files."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from coordinator.actions import Action, Event, Finish, Publish, Reply, Withdraw
from coordinator.archive import Archive
from coordinator.echo import Echo
from coordinator.registry import GRACE, Registry
from daeron_node.errors import DaeronError
from daeron_node.protocol.codec import BadMessage, OtherVersion, decode, encode
from daeron_node.protocol.finished import FitOffer
from daeron_node.protocol.messages import NOBODY, Envelope, Join, Overview, Ping, Refusal, Stop
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.records.files import Warn
from daeron_node.records.result import SUCCESSES
from daeron_node.runtime.addresses import (
    Address,
    bind,
    is_loopback,
    is_outbound,
    parse_address,
    refuse_open_door,
)
from daeron_node.runtime.coordinator_socket import RELAY_NOTICE
from daeron_node.runtime.frames import MARKER
from daeron_node.runtime.monitor import Monitor, Reading, incumbent_readings, start_monitor
from daeron_node.runtime.relay import QUEUE, Relay
from daeron_node.runtime.security import Security, job_secret, mark_port
from daeron_node.runtime.signals import Signals
from daeron_node.runtime.sockets import NOBLOCK, POLLIN, make_context, make_router, poll
from daeron_node.system import descriptor_limit

_QUEUE = 64
_MOST_AT_ONCE = 512
_SETTLING = 0.01  # ZeroMQ reports a closed connection a little before sending on it fails
_STATES = ("live", "isolated", "hung", "dead", "left")


class CoordinatorOptions(NamedTuple):
    bind: str
    out: str
    secret_file: str = ""
    insecure: bool = False
    grace: float = GRACE
    monitor: str = ""  # HOST:PORT for metrics and the health check
    relay: bool = False


class NotStored(DaeronError):
    def __init__(self, failure: str, model: Snapshot | None) -> None:
        super().__init__(f"the job has ended with results that are not stored: {failure}")
        self.model = model


def run_coordinator(
    options: CoordinatorOptions,
    settings: Settings,
    say: Warn,
    on_ready: Callable[[Address], None],
    lifeline: int | None = None,
) -> None:
    """Runs until the job is stopped, or until a signal ends this process alone."""
    address = parse_address(options.bind, "--bind")
    address = address._replace(host=address.host or "127.0.0.1")
    refuse_open_door(address, bool(options.secret_file), options.insecure)
    secret = job_secret(options.secret_file, options.insecure)
    descriptor_limit()
    signals = Signals(lifeline)
    signals.orderly = True
    context = make_context()
    try:
        security = Security(context, secret)
        router = make_router(context, _QUEUE, QUEUE if options.relay else _QUEUE)
        security.protect_server(router)
        address = Address(address.host, bind(router, address))
        mark_port(address.port, insecure=secret is None)
        monitor = start_monitor(options.monitor, say)
        archive = Archive(Path(options.out), settings, address, say)
        make: Callable[..., Registry] = Registry
        if settings.keep_departed:
            from coordinator.keeping import KeepingRegistry

            make = partial(KeepingRegistry, archive.summaries.load(settings), time.time)
        registry = make(
            settings,
            os.urandom(8).hex(),
            time.monotonic(),
            archive.job,
            archive.snapshot,
            public=not is_loopback(address.host),
            grace=options.grace,
            gathers_again=lifeline is None,  # a local cluster's owner chooses which nodes come back
        )
        on_ready(address)
        relay = Relay(router, forwards=options.relay)
        server = Server(registry, relay, security, archive, signals, Echo(security, address), monitor)
        server.run()
        router.close(200)
        if server.unstored:
            raise NotStored(server.unstored, archive.model)
    finally:
        context.destroy()


class Server:
    def __init__(
        self,
        registry: Registry,
        relay: Relay,
        security: Security,
        archive: Archive,
        signals: Signals,
        echo: Echo,
        monitor: Monitor | None,
    ) -> None:
        self.registry, self.relay, self.router, self.security = registry, relay, relay.router, security
        self.archive, self.signals, self.echo, self.monitor = archive, signals, echo, monitor
        self.closings = self.router.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self.next_beat, self.next_check, self.earliest_check = 0.0, math.inf, 0.0
        self.closed_routes: list[bytes] = []
        self.finished = False
        self.unstored = ""  # why, once it has finished

    def run(self) -> None:
        registry, gate = self.registry, self.security.gate
        watched: list[Any] = [
            self.router,
            self.closings,
            *self.signals.descriptors,
            *([gate] if gate else []),
        ]
        while not (self.finished or self.signals.requested):
            if time.monotonic() >= self.next_beat:
                self.next_beat = time.monotonic() + 0.5
                self.relay.tidy(time.monotonic())
                if self.monitor is not None:
                    self.monitor.beat(self._readings(), registry.settings.timeout)
            wake = 0.0 if self.closed_routes else min(registry.wake, self.archive.due, self.next_check)
            wait = math.ceil(1000 * min(max(wake - time.monotonic(), 0), 1))
            for source, _ in poll([(source, POLLIN) for source in watched], wait):
                if source is self.router:
                    self._read()
                elif source is self.closings:
                    self._note_closings()
                elif source is gate:
                    self.security.answer_gate()
                else:
                    self.signals.woke(source)
            if time.monotonic() >= self.next_check:
                self._check_connections()
            if self.closed_routes:
                self._report_closed_routes()
            self._carry_out(registry.tick(time.monotonic()))
            self.archive.store_if_due(time.monotonic())
            for reply in self.archive.custody.retry(time.monotonic()):
                self._reply(reply)
        self._finish()
        self.router.disable_monitor()
        self.archive.close(registry.dropped)

    def _finish(self) -> None:
        if not self.finished:
            self.finished, self.unstored = True, self.archive.finish(time.monotonic())

    def _note_closings(self) -> None:
        for _ in range(_MOST_AT_ONCE):
            try:
                self.closings.recv_multipart(NOBLOCK)
            except zmq.Again:
                break
        self.next_check = min(self.next_check, max(time.monotonic() + _SETTLING, self.earliest_check))

    def _check_connections(self) -> None:
        """Each check writes to every node, so a larger job checks less often."""
        pause = max(0.05, 0.001 * len(self.registry.roster.by_name))
        self.next_check, self.earliest_check = math.inf, time.monotonic() + pause
        self._carry_out(self.registry.check_connections())

    def _report_closed_routes(self) -> None:
        """Sending fails as soon as a node has gone, while its farewell may still be in the queue."""
        routes, self.closed_routes = self.closed_routes, []
        self._read()
        for route in routes:
            self._carry_out(self.registry.connection_closed(route))

    def _readings(self) -> list[Reading]:
        overview = self.registry.overview()
        snapshot, states = overview.snapshot, Counter(view.state for view in overview.nodes)
        converged = overview.verdict in SUCCESSES
        relayed = [
            Reading(
                "daeron_relayed_bytes_total", "Bytes forwarded between nodes", self.relay.forwarded_bytes
            ),
            Reading(
                "daeron_undelivered_frames_total",
                "Frames for a node that had gone, or whose queue was full",
                self.relay.undelivered,
            ),
        ]
        return [
            *incumbent_readings(snapshot.incumbent if snapshot else None, snapshot.round if snapshot else 0),
            Reading(
                "daeron_converged", "1 while the model is converged for the nodes that it counts", converged
            ),
            Reading("daeron_nodes", "The nodes in each state", dict.fromkeys(_STATES, 0) | states),
            Reading("daeron_dropped_messages_total", "Messages refused as invalid", self.registry.dropped),
            *(relayed if self.relay.forwards else ()),
        ]

    def _read(self) -> None:
        for _ in range(_MOST_AT_ONCE):
            try:
                first, *frames = self.router.recv_multipart(NOBLOCK, copy=False)
            except zmq.Again:
                return
            route = first.bytes
            try:
                if len(frames) != 1:
                    raise BadMessage("more than one frame")
                if (data := frames[0].bytes).startswith(MARKER):
                    self.relay.receive(route, data, time.monotonic())
                    continue
                envelope = decode(data)
                if isinstance(envelope.body, FitOffer):
                    self._answer_offer(route, envelope, envelope.body)
                    continue
            except BadMessage as error:
                self.registry.dropped += 1
                if isinstance(error, OtherVersion):
                    self._reply(Reply(route, Refusal(str(error))))  # its version number is the news
                continue
            if isinstance(envelope.body, Ping):
                self._reply(Reply(route, self.echo.answer(envelope.sender.address)))
                continue
            self._carry_out(self.registry.receive(route, envelope, time.monotonic()))
            if isinstance(envelope.body, Join):
                self.echo.note_host(envelope.sender.process_id, frames[0], self.registry.roster)
                if self.relay.forwards:
                    self._send(route, RELAY_NOTICE)

    def _answer_offer(self, route: bytes, envelope: Envelope, offer: FitOffer) -> None:
        if envelope.job and envelope.job == self.registry.job:
            outbound = is_outbound(envelope.sender.address)
            for reply in self.archive.custody.answer(route, offer, outbound, time.monotonic()):
                self._reply(reply)

    def _carry_out(self, actions: list[Action]) -> None:
        if any(isinstance(action, Finish) for action in actions):
            self._finish()  # first, so that whoever stopped the job learns whether all is stored
        for asked in actions:
            action = self.archive.custody.take(asked, time.monotonic())
            if isinstance(action, Reply):
                self._reply(action)
            elif isinstance(action, Event):
                self.archive.record(action)
            elif isinstance(action, Publish):
                self.archive.publish(self.registry.job, action.snapshot)
                self.archive.store_if_due(time.monotonic())  # before anybody hears of it
            elif isinstance(action, Withdraw):
                self.archive.withdraw(time.monotonic())

    def _reply(self, reply: Reply) -> None:
        route, body = reply
        if isinstance(body, Overview):
            body = body._replace(fullest=self.archive.history.fullest)
        elif isinstance(body, Stop):
            body = Stop(self.unstored)
        self._send(route, encode(Envelope(self.registry.job, NOBODY, body)))

    def _send(self, route: bytes, data: bytes) -> None:
        try:
            self.router.send_multipart((route, data), NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno == zmq.EHOSTUNREACH:
                self.closed_routes.append(route)
            elif error.errno != zmq.EAGAIN:
                raise
