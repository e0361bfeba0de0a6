"""A local cluster without fork: the owner starts a new interpreter for each process."""

import contextlib
import os
import queue
import signal
import subprocess
import threading
import time
from typing import Any, NamedTuple

from daeron.environment.threads import ONE_THREAD
from daeron.local.bootstrap import python_arguments
from daeron.local.handover import TIME_TO_LEAVE, LineReader, write_line
from daeron_node.system import FREEZE, KILL, THAW, signal_process, spawn_python, unexplained_status


class Spawned(NamedTuple):
    name: str
    process: "subprocess.Popen[bytes]"
    watcher: threading.Thread


class SpawnLink:
    def __init__(self) -> None:
        self.children: dict[int, Spawned] = {}
        self.frozen: set[int] = set()  # Windows counts suspensions, and would need a thaw for each
        self.killed: set[int] = set()
        self.events: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self.ended, self.owner = False, os.getpid()

    def send(self, command: dict[str, Any]) -> None:
        if "signal" in command:
            self._signal(command["pid"], command["signal"])
            return
        name = command["name"]
        try:
            self._start(name, command)
        except OSError as error:
            words = f"can't start another process: {error.strerror}"
            self.events.put({"name": name, "pid": 0, "status": 1, "error": words})

    def _start(self, name: str, command: dict[str, Any]) -> None:
        reader, writer = os.pipe()
        try:
            environment = ONE_THREAD | dict(os.environ)
            process = spawn_python(python_arguments("daeron.local.child"), writer, environment)
        except OSError:
            os.close(reader)
            raise
        finally:
            os.close(writer)
        watcher = threading.Thread(target=self._watch, args=(name, process, reader), daemon=True)
        self.children[process.pid] = Spawned(name, process, watcher)
        self.events.put({"name": name, "pid": process.pid})
        assert process.stdin is not None
        with contextlib.suppress(OSError):  # it has died already, which the watcher will tell
            write_line(process.stdin.fileno(), command)
        watcher.start()

    def _watch(self, name: str, process: "subprocess.Popen[bytes]", descriptor: int) -> None:
        reader, began, failed = LineReader(descriptor), False, False
        while not reader.ended:
            for event in reader.read():
                began, failed = True, failed or "error" in event
                self.events.put(event)
        os.close(descriptor)
        status = process.wait()
        if not failed and (began or process.pid in self.killed):
            status = unexplained_status(status)
        self.events.put({"name": name, "pid": process.pid, "status": status})

    def _signal(self, pid: int, number: int) -> None:
        if pid not in self.children or (number == FREEZE and pid in self.frozen):
            return
        if number in (FREEZE, THAW):
            (self.frozen.add if number == FREEZE else self.frozen.discard)(pid)
        elif number == KILL:
            self.killed.add(pid)
        signal_process(self.children[pid].process, number)

    def receive(self, wait: float) -> list[dict[str, Any]]:
        events: list[dict[str, Any]] = []
        with contextlib.suppress(queue.Empty):
            while True:
                events.append(self.events.get(timeout=0.0 if events else max(wait, 0.0)))
        for event in events:
            if "status" in event:
                self._forget(event["pid"])
        return events

    def _forget(self, pid: int) -> None:
        self.frozen.discard(pid)
        self.killed.discard(pid)
        if (child := self.children.pop(pid, None)) and child.process.stdin is not None:
            child.process.stdin.close()

    def close(self) -> list[dict[str, Any]]:
        if self.ended or os.getpid() != self.owner:
            return []
        self.ended = True
        # The coordinator goes first, so that the model stays that of all nodes.
        children = sorted(self.children.values(), key=lambda child: child.name != "")
        for child in children:
            self._signal(child.process.pid, signal.SIGTERM)
            self._signal(child.process.pid, THAW)
        deadline = time.monotonic() + TIME_TO_LEAVE
        for child in children:
            child.watcher.join(max(deadline - time.monotonic(), 0.0))
        for child in children:
            self._signal(child.process.pid, KILL)
            child.watcher.join(TIME_TO_LEAVE)
        return self.receive(0.0)
