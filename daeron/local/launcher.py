"""The process that forks the local cluster, and ends it when its owner goes.

It has everything imported and holds no ZeroMQ socket, so a fork is quick and safe. It reads commands
from one pipe and writes events to another, both as lines of JSON. The end of the first pipe, which comes
however the owner dies, ends every child.
"""

import contextlib
import gc
import os
import select
import signal
import sys
import time
import traceback
from typing import Any, NoReturn

from daeron.local.child import Child
from daeron.local.handover import TIME_TO_LEAVE, LineReader, write_line
from daeron_node.protocol.codec import prepare_readers
from daeron_node.questions.expand import Expand
from daeron_node.questions.gauge import Gauge
from daeron_node.questions.information import Inform
from daeron_node.questions.residuals import Residuals
from daeron_node.questions.survey import Survey
from daeron_node.shards.shard import Shard

assert sys.platform != "win32"

_CAUGHT = (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Launcher:
    def __init__(self, commands: int, events: int, shards: dict[str, Shard]) -> None:
        self.commands, self.events, self.shards = commands, events, shards
        self.children: dict[int, str] = {}
        self.lifeline, self.lifeline_holder = os.pipe()
        self.alarm, self.alarm_bell = os.pipe()

    def serve(self) -> NoReturn:
        try:
            os.setpgid(0, 0)  # Ctrl-C reaches the owner alone, which then ends the job in good order
            os.set_blocking(self.alarm_bell, False)
            signal.set_wakeup_fd(self.alarm_bell, warn_on_full_buffer=False)
            for number in _CAUGHT:
                signal.signal(number, lambda *_: None)
            signal.signal(signal.SIGTTOU, signal.SIG_IGN)
            prepare_readers(Survey, Expand, Inform, Residuals, Gauge)  # the questions of most jobs
            gc.freeze()  # keeps the collector from copying the pages that the children share
            self._obey(os.getppid())
        except BaseException:
            traceback.print_exc()
        finally:
            self._end_children()
            os._exit(0)

    def _obey(self, owner: int) -> None:
        reader = LineReader(self.commands)
        while not reader.ended and os.getppid() == owner:
            ready, _, _ = select.select([self.commands, self.alarm], [], [], 1.0)
            if self.alarm in ready and set(os.read(self.alarm, 4096)) - {signal.SIGCHLD}:
                return
            self._reap()
            for command in reader.read() if self.commands in ready else ():
                if "signal" not in command:
                    self._start(command)
                elif command["pid"] in self.children:  # a child that is not yet reaped still owns its id
                    os.kill(command["pid"], command["signal"])

    def _tell(self, **event: Any) -> None:
        with contextlib.suppress(BrokenPipeError):
            write_line(self.events, event)

    def _reap(self) -> None:
        while self.children:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            self._tell(name=self.children.pop(pid), pid=pid, status=os.waitstatus_to_exitcode(status))

    def _start(self, command: dict[str, Any]) -> None:
        name = command["name"]
        # Until the child has handlers of its own, a signal to it would ring the launcher's alarm.
        signal.pthread_sigmask(signal.SIG_BLOCK, _CAUGHT)
        try:
            if not (pid := os.fork()):
                signal.set_wakeup_fd(-1)
                for number in _CAUGHT:
                    signal.signal(number, signal.SIG_DFL)
        except OSError as error:
            self._tell(name=name, pid=0, status=1, error=f"can't start another process: {error.strerror}")
            return
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _CAUGHT)
        if pid:
            self.children[pid] = name
            self._tell(name=name, pid=pid)
            return
        for descriptor in (self.commands, self.lifeline_holder, self.alarm, self.alarm_bell):
            os.close(descriptor)
        Child(command, self.events, self.lifeline, self.shards).run()

    def _end_children(self) -> None:
        # The coordinator goes first, so that the model stays that of all nodes.
        for pid in sorted(self.children, key=lambda pid: self.children[pid] != ""):
            os.kill(pid, signal.SIGTERM)
            os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + TIME_TO_LEAVE
        os.set_blocking(self.events, False)
        while self.children and time.monotonic() < deadline:
            with contextlib.suppress(BlockingIOError):
                self._reap()
            if self.children and select.select([self.alarm], [], [], 0.02)[0]:
                os.read(self.alarm, 4096)
        for pid in self.children:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def main() -> NoReturn:
    """For an owner that is not safe to fork, such as a notebook."""
    given = [int(word) for word in sys.argv[-2:]]
    commands, events = map(os.dup, given)  # the copies are low enough for select()
    for descriptor in given:
        os.close(descriptor)
    Launcher(commands, events, {}).serve()
