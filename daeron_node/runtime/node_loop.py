"""The loop of a node that has a process to itself: signals, a data file, long tasks and a monitor."""

import os
import time
from functools import partial
from typing import Any

from daeron_node.errors import DaeronError, InputError
from daeron_node.node.effects import Task
from daeron_node.node.node import Node, compute
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.deputy import Deputy
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.follow import FileWatch, refused_rows
from daeron_node.runtime.loop import FAREWELL_MS, Loop
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.monitor import Monitor, beat_for_node
from daeron_node.runtime.signals import Signals
from daeron_node.runtime.sockets import POLLIN
from daeron_node.runtime.storage import Storage

_LAST_TASK = 0.5  # seconds that a task gets to return once the node has left


class NodeLoop(Loop):
    storage: Storage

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
        super().__init__(node, mesh, coordinator, storage, faults)
        self.signals, self.watch, self.monitor = signals, watch, monitor
        self.slowdown = faults.slowdown
        self.owed = 0.0
        self.sources += [(source, POLLIN) for source in signals.descriptors]
        self.sources += [(watch.alarm.fileno(), POLLIN)] if watch.alarm else []
        self.deputy = Deputy(self._turn_during_task, lambda: self.process.timing.stretch)

    @property
    def _must_leave(self) -> bool:
        return self.signals.requested

    def _woke(self, descriptor: int) -> None:
        if self.watch.alarm and descriptor == self.watch.alarm.fileno():
            self.watch.alarm.recv(4096)
        else:
            self.signals.woke(descriptor)

    def _take_input(self, now: float) -> None:
        watch = self.watch
        if watch.rows and self.node.takes_rows:
            try:
                self._carry_out(self.node.replace_rows(watch.rows.pop(), now), now)
            except InputError as error:
                self.storage.keep(refused_rows(watch.path, error))
        while watch.notes:
            self.storage.keep(watch.notes.popleft())

    def _compute(self, task: Task, now: float) -> Any:
        return self.deputy.cover(partial(compute, task), now)

    def _work(self, now: float) -> None:
        super()._work(now)
        if self.slowdown > 1:
            self._dawdle(time.monotonic() - now)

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
