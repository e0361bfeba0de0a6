"""The loop that gives a node its messages and the time, computes its tasks, and carries out its effects."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any, Protocol

from daeron_node.errors import DaeronError, InputError
from daeron_node.membership.timing import TASK_SLICE
from daeron_node.node.effects import COORDINATOR, Effect, Exit, Log, LogLoss, Send, Task
from daeron_node.node.node import Node, compute
from daeron_node.protocol.codec import BadMessage, decode, encode
from daeron_node.protocol.messages import Envelope, Progress, Traffic
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.faults import BadLink, CutLinks, Faults
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.sockets import POLLIN, poll
from daeron_node.runtime.storage import Kept

FAREWELL_MS = 200


class Keeper(Protocol):
    def keep(self, effect: Kept) -> None: ...

    def finish(self) -> str:
        """Writes all that is owed. Returns why a model is not stored, or ""."""


class Loop(ABC):
    def __init__(
        self, node: Node, mesh: Mesh, coordinator: CoordinatorSocket, storage: Keeper, faults: Faults
    ) -> None:
        self.node, self.process, self.mesh, self.coordinator = node, node.process, mesh, coordinator
        self.storage = storage
        self.progress: Progress | None = None
        self.bad_link = BadLink(faults, self.process.identity.name) if faults.delay or faults.drop else None
        self.cuts = CutLinks(faults.cuts_file, self.process.identity.name) if faults.cuts_file else None
        self.counts = [0] * len(Traffic._fields)
        node.read_traffic = lambda: Traffic._make([*self.counts[:-1], self.counts[-1] + coordinator.dropped])
        self.exit: Exit | None = None
        self.next_tidy = 0.0
        self.ticked_at, self.cpu_at_tick = time.monotonic(), time.process_time()
        self.sources: list[tuple[Any, int]] = []  # descriptors to poll, beyond the sockets

    @property
    @abstractmethod
    def _must_leave(self) -> bool: ...

    @abstractmethod
    def _woke(self, descriptor: int) -> None:
        """One of `sources` is readable."""

    @abstractmethod
    def _take_input(self, now: float) -> None:
        """Before each tick."""

    def _compute(self, task: Task, now: float) -> Any:
        return compute(task)

    def _beat(self) -> None:  # noqa: B027
        """Twice a second."""

    def run(self) -> None:
        self._beat()
        try:
            while self.exit is None:
                self._work(self._turn(self._wait()))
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
            elif isinstance(source, int):
                self._woke(source)
            else:
                self._read_peers(mesh.ready(source, now), now)
        self._take_input(now)
        self._tick(now)
        if self.exit is None and now >= self.next_tidy:
            self.next_tidy = now + 0.5
            self.coordinator.stretch = self.process.timing.stretch
            mesh.tidy(now)
            self._beat()
            if not self.process.admitted:
                self.coordinator.raise_if_rejected()
        return now

    def _tick(self, now: float) -> None:
        if self.exit is not None:
            return
        # A process that was stopped, or asleep, has used no processor. One that held Python's lock has.
        gap, cpu = now - self.ticked_at, time.process_time()
        if cpu - self.cpu_at_tick > 0.1 * gap:
            self.process.note_silence(gap)
        self.ticked_at, self.cpu_at_tick = now, cpu
        self._carry_out(self.node.leave() if self._must_leave else self.node.tick(now), now)
        if self.bad_link is not None:
            for address, data in self.bad_link.release(now):
                self.mesh.send(address, data, now)

    def _work(self, now: float) -> None:
        """Steps follow each other for a moment. After any other task, somebody waits for the result."""
        node, until, worked = self.node, now + TASK_SLICE, False
        while self.exit is None and (task := node.take_task(now)) is not None:
            result = self._compute(task, now)
            now, worked = time.monotonic(), True
            if self.exit is None:
                self._carry_out(node.finish_task(task, result, now), now)
            if now >= until or task.kind != "step":
                break
        if worked:
            self._tick(now)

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
            if self.cuts is not None and self.cuts.is_cut(envelope.sender.name, now):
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
        self.storage.keep(Log("exit", fields | self.node.counted_traffic()._asdict()))
        mesh.close(FAREWELL_MS)
        self.coordinator.close(FAREWELL_MS)
        unstored = self.storage.finish()
        if ending.status:
            raise (InputError if ending.status == InputError.exit_status else DaeronError)(ending.message)
        if unstored:
            raise DaeronError(f"this node has left with a model that is not stored: {unstored}")
