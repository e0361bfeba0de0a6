"""The owner's ends of the two pipes to a launcher."""

import contextlib
import os
import select
import signal
import sys
from collections.abc import Callable
from typing import Any

from daeron.environment.threads import ONE_THREAD
from daeron.local.bootstrap import python_arguments
from daeron.local.handover import LineReader, write_line
from daeron_node.errors import DaeronError
from daeron_node.shards.shard import Shard

assert sys.platform != "win32"


class ForkLink:
    def __init__(self, inherited: dict[str, Shard] | None = None) -> None:
        """With `inherited` shards the launcher is a fork of this process, and otherwise a new interpreter."""
        (commands, self.commands), (self.events, events) = os.pipe(), os.pipe()
        self.reader, self.owner = LineReader(self.events), os.getpid()
        self.poller = select.poll()
        self.poller.register(self.events, select.POLLIN)
        try:
            self.finish = (
                self._spawn(commands, events)
                if inherited is None
                else self._fork(commands, events, inherited)
            )
        except OSError as error:
            os.close(self.commands)
            os.close(self.events)
            raise DaeronError(f"can't start another process: {error.strerror}") from None
        finally:
            os.close(commands)
            os.close(events)

    def _fork(self, commands: int, events: int, inherited: dict[str, Shard]) -> Callable[[], object]:
        from daeron.local.launcher import Launcher

        sys.stdout.flush()
        if not (pid := os.fork()):
            os.close(self.commands)
            os.close(self.events)
            Launcher(commands, events, inherited).serve()
        return lambda: os.waitpid(pid, 0)

    def _spawn(self, commands: int, events: int) -> Callable[[], object]:
        import subprocess

        process = subprocess.Popen(
            [sys.executable, *python_arguments("daeron.local.launcher"), str(commands), str(events)],
            stdin=subprocess.DEVNULL,
            pass_fds=(commands, events),
            env=ONE_THREAD | dict(os.environ),
        )

        def finish() -> None:
            process.send_signal(signal.SIGTERM)  # a fork of the owner, such as a pool, may hold the pipe open
            process.wait()

        return finish

    @property
    def ended(self) -> bool:
        return self.reader.ended

    def send(self, command: dict[str, Any]) -> None:
        try:
            write_line(self.commands, command)
        except OSError:
            raise DaeronError("the process that launches the nodes has died") from None

    def receive(self, wait: float) -> list[dict[str, Any]]:
        events: list[dict[str, Any]] = []
        while not self.ended and self.poller.poll(1000 * max(wait, 0.0)):
            wait = 0.0
            events += self.reader.read()
        return events

    def close(self) -> list[dict[str, Any]]:
        if self.commands < 0 or os.getpid() != self.owner:
            return []
        os.close(self.commands)
        self.commands = -1
        try:
            with contextlib.suppress(ChildProcessError):
                self.finish()
            return self.receive(0.0)
        finally:
            self.reader.ended = True
            os.close(self.events)
