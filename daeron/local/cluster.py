"""The owner's side of a local cluster: starting, signalling and watching its processes."""

import contextlib
import json
import os
import select
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from daeron.client import Client, NoAnswer
from daeron.local.handover import LineReader, park_shard, write_line
from daeron.threads import ONE_THREAD
from daeron_node.data.shard import Shard
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.messages import Overview, Stop
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.addresses import WILDCARDS, parse_address
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.options import NodeOptions

COORDINATOR = ""  # in place of a name, since no node can have it
_START_PATIENCE = 60.0
_NO_FAULTS = Faults()


class Process:
    def __init__(self, command: dict[str, Any]) -> None:
        self.command = command
        self.pid: int | None = None
        self.status: int | None = None  # its exit status, or minus the signal that ended it
        self.error = ""
        self.address = ""

    @property
    def running(self) -> bool:
        return self.status is None


class LocalCluster:
    def __init__(
        self,
        settings: Settings,
        out: Path,
        warn: Callable[[str], None],
        inherited: dict[str, Shard] | None = None,
        bind: str = "127.0.0.1:0",
        secret_file: str = "",
        insecure: bool = False,
        monitor: str = "",
    ) -> None:
        """With `inherited` shards this process is forked, which is quickest but needs it to have no threads."""
        self.settings, self.out, self.warn = settings, out, warn
        self.secret_file, self.insecure = secret_file, insecure
        self.processes: dict[str, Process] = {}
        self.parking: Any = None
        self.parked = 0
        self.client: Client | None = None
        self._start_launcher(inherited)
        try:
            options = [bind, str(out), secret_file, insecure, 0.0, monitor]
            coordinator = self._start({"name": COORDINATOR, "options": options, "settings": settings})
            self._wait_for(lambda: bool(coordinator.address) or not coordinator.running)
            self.raise_failure()
        except BaseException:
            self.close()
            raise
        options[0], options[4] = coordinator.address, 0.8  # started again, it must let the nodes find it
        address = parse_address(coordinator.address, "--bind")
        loopback = "::1" if address.host == "::" else "127.0.0.1"
        self.join = str(address._replace(host=loopback) if address.host in WILDCARDS else address)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start_launcher(self, inherited: dict[str, Shard] | None) -> None:
        (commands, self.commands), (self.events, events) = os.pipe(), os.pipe()
        self.reader = LineReader(self.events)
        if inherited is not None:
            from daeron.local.launcher import Launcher

            sys.stdout.flush()
            if not (pid := os.fork()):
                os.close(self.commands)
                os.close(self.events)
                Launcher(commands, events, inherited).serve()
            self.wait_for_launcher: Callable[[], object] = lambda: os.waitpid(pid, 0)
        else:
            import subprocess

            # -P keeps the working folder, and any coordinator.py in it, from the front of the path.
            root = str(Path(__file__).parents[2])
            program = (
                "import sys; sys.path.append(sys.argv[2]); from daeron.local.launcher import main; main()"
            )
            self.wait_for_launcher = subprocess.Popen(
                [sys.executable, "-P", "-c", program, json.dumps([commands, events, sys.path]), root],
                stdin=subprocess.DEVNULL,
                pass_fds=(commands, events),
                env=ONE_THREAD | dict(os.environ),
            ).wait
        os.close(commands)
        os.close(events)

    def start_node(
        self,
        name: str,
        shard: Shard | str,
        faults: Faults = _NO_FAULTS,
        edge: bool = False,
        objective: str = "",
    ) -> Process:
        """Starts a node on a shard, or on the inherited shard with that key. Doesn't wait for it."""
        if name in self.processes and self.processes[name].running:
            raise InputError(f"the name {name!r} is held by a live node")
        options = NodeOptions(
            self.join, name, str(self.out), "", "", self.secret_file, self.insecure, edge, objective, faults
        )
        key = shard if isinstance(shard, str) else self._park(shard)
        return self._start({"name": name, "options": options, "shard": key})

    def _park(self, shard: Shard) -> str:
        import tempfile

        self.parking = self.parking or tempfile.TemporaryDirectory(prefix="daeron-")
        self.parked += 1
        path = os.path.join(self.parking.name, f"{self.parked}.shard")
        park_shard(shard, path)
        return path

    def _start(self, command: dict[str, Any]) -> Process:
        self.processes[command["name"]] = process = Process(command)
        self._send(command)
        self.pump(0.0)
        return process

    def _send(self, command: dict[str, Any]) -> None:
        try:
            write_line(self.commands, command)
        except BrokenPipeError:
            raise DaeronError("the process that launches the nodes has died") from None

    def restart(self, name: str) -> Process:
        """Starts a node, or the coordinator, as it was started before. One that still runs is killed first."""
        self.end(name)
        return self._start(self.processes[name].command)

    def pid(self, name: str) -> int:
        process = self.processes[name]
        self._wait_for(lambda: process.pid is not None)
        return process.pid or 0

    def send_signal(self, name: str, number: int) -> None:
        self._send({"signal": int(number), "pid": self.pid(name)})

    def end(self, name: str, number: int = signal.SIGKILL) -> None:
        """Sends a signal that ends the process, and waits until it has gone."""
        process = self.processes[name]
        self.send_signal(name, number)
        self.send_signal(name, signal.SIGCONT)
        self._wait_for(lambda: not process.running)

    def pump(self, wait: float) -> None:
        """Takes in the launcher's news."""
        while not self.reader.ended and select.select([self.events], [], [], wait)[0]:
            wait = 0.0
            for event in self.reader.read():
                process = self.processes[event["name"]]
                if "warning" in event:
                    self.warn(event.pop("warning"))
                for field in event.keys() - {"name"}:
                    setattr(process, field, event[field])

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_PATIENCE
        while not condition():
            if self.reader.ended or time.monotonic() > deadline:
                raise DaeronError("the process that launches the nodes has died or hangs")
            self.pump(0.1)

    def raise_failure(self) -> None:
        """Raises the error of a process that failed. One that was killed has not failed."""
        self.pump(0.0)
        for name, process in self.processes.items():
            if process.status is not None and process.status > 0:
                kind = InputError if process.status == InputError.exit_status else DaeronError
                status, process.status = process.status, 0
                raise kind((f"{name}: " if name else "") + (process.error or f"exit status {status}"))

    def overview(self, wait: float = 0.0, patience: float = 30.0) -> Overview:
        self.client = self.client or Client(self.join, self.secret_file)
        return self.client.overview(wait, patience)

    def is_settled(self, overview: Overview) -> bool:
        """Whether the fit has ended, on every node that runs here and on none that has been killed."""
        self.pump(0.0)
        counted = {view.pid for view in overview.nodes if view.in_model}
        return overview.settled and all(
            (process.pid in counted) == process.running for name, process in self.processes.items() if name
        )

    def stop_job(self) -> None:
        """Has the coordinator stop every node, those that were started by hand too."""
        self.pump(0.0)
        if self.client is not None and self.processes[COORDINATOR].running:
            with contextlib.suppress(NoAnswer):
                self.client.ask(Stop(), Stop, patience=2.5)

    def close(self) -> None:
        if self.commands < 0:
            return
        os.close(self.commands)
        self.commands = -1
        if self.client is not None:
            self.client.close()
        with contextlib.suppress(ChildProcessError):
            self.wait_for_launcher()
        self.pump(0.0)
        os.close(self.events)
        self.reader.ended = True
        if self.parking is not None:
            self.parking.cleanup()
