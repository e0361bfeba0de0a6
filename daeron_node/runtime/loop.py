"""The loop that gives a node its messages and the time, computes its tasks, and carries out its effects."""

import math
import os
import time
from functools import partial
from typing import Any

from daeron_node.errors import DaeronError, InputError
from daeron_node.membership.timing import TASK_SLICE
from daeron_node.node.effects import COORDINATOR, Effect, Exit, LogLoss, Send
from daeron_node.node.node import Node, compute
from daeron_node.protocol.codec import BadMessage, decode, encode
from daeron_node.protocol.messages import Envelope, Progress, Traffic
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.deputy import Deputy
from daeron_node.runtime.faults import BadLink, Faults
from daeron_node.runtime.follow import FileWatch, refused_rows
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.monitor import Monitor, beat_for_node
from daeron_node.runtime.signals import Signals
from daeron_node.runtime.sockets import POLLIN, poll
from daeron_node.runtime.storage import Storage

FAREWELL_MS = 200
_LAST_TASK = 0.5  # seconds that a task gets to return once the node has left


class Loop:
    def __init__(
        self,
        node: Node,
        mesh: Mesh,
        coordinator: CoordinatorSocket,
        storage: Storage,
        signals: Signals,
        faults: Faults,
        watch: FileWatch,
        monitor: Monitor | None = None,
    ) -> None:
        self.node, self.process, self.mesh, self.coordinator = node, node.process, mesh, coordinator
        self.storage, self.signals, self.slowdown, self.monitor = storage, signals, faults.slowdown, monitor
        self.watch = watch
        self.progress: Progress | None = None
        self.bad_link = BadLink(faults, self.process.identity.name) if faults.delay or faults.drop else None
        self.counts = [0] * len(Traffic._fields)
        node.read_traffic = lambda: Traffic._make([*self.counts[:-1], self.counts[-1] + coordinator.dropped])
        self.exit: Exit | None = None
        self.next_tidy = self.owed = 0.0
        self.ticked_at, self.cpu_at_tick = time.monotonic(), time.process_time()
        self.sources: list[tuple[Any, int]] = [(source, POLLIN) for source in signals.descriptors]
        self.sources += [(watch.alarm.fileno(), POLLIN)] if watch.alarm else []
        self.deputy = Deputy(self._turn_during_task, lambda: self.process.timing.stretch)

    def run(self) -> None:
        self._beat()
        try:
            while self.exit is None:
                now = self._turn(self._wait())
                self._work(now)
                if self.slowdown > 1:
                    self._dawdle(time.monotonic() - now)
        except DaeronError as error:
            self._carry_out(self.node.fail(error), time.monotonic())
        self._wind_up()

    def _wait(self) -> int:
        wake = self.node.wake
        if self.bad_link is not None and self.bad_link.held:
            wake = min(wake, self.bad_link.held[0][0])
        return math.ceil(1000 * min(max(wake - time.monotonic(), 0), 1))

    def _turn(self, wait: int) -> float:
        """Waits up to `wait` milliseconds for messages, and does all that is due but the tasks."""
        mesh, line = self.mesh, self.coordinator.socket
        ready = poll([*mesh.sources(), *self.sources, (line, POLLIN)], wait)
        now = time.monotonic()
        for source, _ in ready:
            if source is line:
                for envelope in self.coordinator.receive():
                    self._carry_out(self.node.receive_from_coordinator(envelope, now), now)
            elif self.watch.alarm and source == self.watch.alarm.fileno():
                self.watch.alarm.recv(4096)
            elif isinstance(source, int):
                self.signals.woke(source)
            else:
                self._read_peers(mesh.ready(source, now), now)
        self._take_rows(now)
        self._tick(now)
        if self.exit is None and now >= self.next_tidy:
            self.next_tidy = now + 0.5
            self.coordinator.stretch = self.process.timing.stretch
            mesh.tidy(now)
            self._beat()
            if not self.process.admitted:
                self.coordinator.raise_if_rejected()
        return now

    def _take_rows(self, now: float) -> None:
        watch = self.watch
        if watch.rows and self.node.takes_rows:
            try:
                self._carry_out(self.node.replace_rows(watch.rows.pop(), now), now)
            except InputError as error:
                self.storage.keep(refused_rows(watch.path, error))
        while watch.notes:
            self.storage.keep(watch.notes.popleft())

    def _tick(self, now: float) -> None:
        if self.exit is not None:
            return
        # A process that was stopped, or asleep, has used no processor. One that held Python's lock has.
        gap, cpu = now - self.ticked_at, time.process_time()
        if cpu - self.cpu_at_tick > 0.1 * gap:
            self.process.note_silence(gap)
        self.ticked_at, self.cpu_at_tick = now, cpu
        self._carry_out(self.node.leave() if self.signals.requested else self.node.tick(now), now)
        if self.bad_link is not None:
            for address, data in self.bad_link.release(now):
                self.mesh.send(address, data, now)

    def _work(self, now: float) -> None:
        """Steps follow each other for a moment. After any other task, somebody waits for the result."""
        node, until, worked = self.node, now + TASK_SLICE, False
        while self.exit is None and (task := node.take_task(now)) is not None:
            result = self.deputy.cover(partial(compute, task), now)
            now, worked = time.monotonic(), True
            if self.exit is None:
                self._carry_out(node.finish_task(task, result, now), now)
            if now >= until or task.kind != "step":
                break
        if worked:
            self._tick(now)

    def _turn_during_task(self) -> None:
        if self.exit is None:
            try:
                self._turn(0)
            except DaeronError as error:
                self._carry_out(self.node.fail(error), time.monotonic())
        elif time.monotonic() > self.ticked_at + _LAST_TASK:
            # Nothing can interrupt the main thread's call, and its result is of no more use.
            try:
                self._wind_up()
            except DaeronError as error:
                self.storage.say(f"daeron: {error}")
            time.sleep(FAREWELL_MS / 1000)
            os._exit(self.exit.status)

    def _beat(self) -> None:
        if self.monitor is not None:
            beat_for_node(self.monitor, self.node, self.progress)

    def _dawdle(self, worked: float) -> None:
        self.owed += min(worked, 0.1) * (self.slowdown - 1)
        if self.owed > 2e-4:
            began = time.monotonic()
            time.sleep(self.owed)
            self.owed = max(self.owed - (time.monotonic() - began), -0.001)

    def _read_peers(self, frames: list[bytes], now: float) -> None:
        counts = self.counts
        for data in frames:
            counts[1] += len(data)
            counts[3] += 1
            try:
                envelope = decode(data)
            except BadMessage:
                counts[4] += 1
                continue
            self.mesh.heard_from(envelope.sender.address, now)
            if effects := self.node.receive(envelope, now):
                self._carry_out(effects, now)

    def _carry_out(self, effects: list[Effect], now: float) -> None:
        encoded, data = None, b""
        for effect in effects:
            if isinstance(effect, Send):
                envelope = Envelope(self.process.job, self.process.identity, effect.body)
                if effect.address == COORDINATOR:
                    self.coordinator.send(envelope)
                    continue
                if effect.body is not encoded:
                    encoded, data = effect.body, encode(envelope)
                self.counts[0] += len(data)
                self.counts[2] += 1
                if self.bad_link is None:
                    self.mesh.send(effect.address, data, now)
                else:
                    self.bad_link.hold(effect.address, data, now)
            elif isinstance(effect, Exit):
                self.exit = self.exit or effect
            else:
                self.storage.keep(effect)
                if isinstance(effect, LogLoss):
                    self.progress = effect.progress

    def _wind_up(self) -> None:
        ending, mesh = self.exit or Exit(0), self.mesh
        fields = {"status": ending.status, "error": ending.public, "steps": self.node.learner.steps}
        self.storage.log.write("exit", fields | self.node.counted_traffic()._asdict())
        mesh.close(FAREWELL_MS)
        self.coordinator.close(FAREWELL_MS)
        unstored = self.storage.finish()
        if ending.status:
            raise (InputError if ending.status == InputError.exit_status else DaeronError)(ending.message)
        if unstored:
            raise DaeronError(f"this node has left with a model that is not stored: {unstored}")
