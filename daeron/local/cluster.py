"""The owner's side of a local cluster: starting, signalling and watching its processes."""

import contextlib
import os
import signal
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

from daeron.local.handover import park_shard
from daeron.local.link import open_link
from daeron.remote.client import Client, NoAnswer
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.messages import Overview, Stop
from daeron_node.protocol.settings import Settings
from daeron_node.records import layout
from daeron_node.records.files import write_atomically
from daeron_node.runtime.addresses import WILDCARDS, parse_address, refuse_open_door
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.options import NodeOptions
from daeron_node.runtime.security import own_secret_file, write_secret
from daeron_node.shards.shard import Shard
from daeron_node.system import FREEZE, KILL, THAW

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
        """With `inherited` shards this process is forked if it can be, which needs it to have no threads."""
        listen = parse_address(bind, "--bind")
        refuse_open_door(listen._replace(host=listen.host or "127.0.0.1"), bool(secret_file), insecure)
        self.settings, self.out, self.warn = settings, out, warn
        self.secret_file, self.insecure = secret_file, insecure
        self.is_secret_own = not (secret_file or insecure)  # so that other commands need not name it
        self.processes: dict[str, Process] = {}
        self.parking = ""
        self.parked = 0
        self.client: Client | None = None
        self.link, self.uninherited = open_link(inherited)
        self.parked_as: dict[str, str] = {}
        self.revisions: dict[str, int] = {}  # of the rows that have been replaced
        self.closed = False
        with contextlib.suppress(OSError):
            layout.cut_links(out).unlink()  # an earlier run's
        try:
            if self.is_secret_own:
                self._choose_secret()
            options = [bind, str(out), self.secret_file, insecure, 0.0, monitor]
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

    def _choose_secret(self) -> None:
        """Here, since a launcher that is used again has the environment of an earlier job."""
        try:
            self.secret_file = str(own_secret_file())
        except InputError:  # as in a container with no home to write in
            self.secret_file, self.is_secret_own = os.path.join(self._parking(), "secret"), False
            write_secret(Path(self.secret_file))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start_node(
        self,
        name: str,
        shard: Shard | str,
        faults: Faults = _NO_FAULTS,
        edge: bool = False,
        objective: str = "",
        follow: bool = False,
        method: str = "",
    ) -> Process:
        """Starts a node on a shard, or on the inherited shard with that key. Doesn't wait for it.

        With `follow`, the node takes up the rows that `replace_rows` gives it.
        """
        if name in self.processes and self.processes[name].running:
            raise InputError(f"the name {name!r} is held by a live node")
        faults = faults._replace(cuts_file=str(layout.cut_links(self.out)))
        options = NodeOptions(
            self.join, name, str(self.out), "", "", self.secret_file, self.insecure, edge, objective, faults
        )._replace(method=method)
        if isinstance(shard, str) and shard in self.uninherited:
            self.parked_as[shard] = self._park(self.uninherited.pop(shard))
        key = self.parked_as.get(shard, shard) if isinstance(shard, str) else self._park(shard)
        if follow:
            options = options._replace(data=key, follow=True)
        return self._start({"name": name, "options": options, "shard": key})

    def cut_links(self, cuts: Iterable[tuple[str, ...]]) -> None:
        """From now on, just these pairs of nodes can't hear each other."""
        try:
            write_atomically(layout.cut_links(self.out), "".join(f"{a} {b}\n" for a, b in cuts).encode())
        except OSError as error:
            raise DaeronError(f"can't tell the nodes of a link in {self.out}: {error.strerror}") from None

    def replace_rows(self, name: str, shard: Shard) -> None:
        revision = self.revisions.get(name, 0) + 1
        self._park(shard, self.processes[name].command["shard"], revision)
        self.revisions[name] = revision

    def _parking(self) -> str:
        import tempfile

        # Not a TemporaryDirectory, which a fork of this process would remove as it ends.
        self.parking = self.parking or tempfile.mkdtemp(prefix="daeron-")
        return self.parking

    def _park(self, shard: Shard, path: str = "", revision: int = 0) -> str:
        self.parked += 1
        path = path or os.path.join(self._parking(), f"{self.parked}.shard")
        try:
            park_shard(shard, path, revision)
        except OSError as error:
            raise DaeronError(
                f"can't hand a node its rows through {path}: {error.strerror or error}; "
                "set TMPDIR to another folder"
            ) from None
        return path

    def _start(self, command: dict[str, Any]) -> Process:
        self.processes[command["name"]] = process = Process(command)
        self.link.send(command)
        self.pump(0.0)
        return process

    def restart(self, name: str) -> Process:
        """Starts a node, or the coordinator, as it was started before. One that runs is killed first."""
        self.end(name)
        return self._start(self.processes[name].command)

    def pid(self, name: str) -> int:
        process = self.processes[name]
        self._wait_for(lambda: process.pid is not None)
        return process.pid or 0

    def send_signal(self, name: str, number: int) -> None:
        self.link.send({"signal": int(number), "pid": self.pid(name)})

    def end(self, name: str, number: int = KILL) -> None:
        """Sends a signal that ends the process, and waits until it has gone."""
        process = self.processes[name]
        self.send_signal(name, number)
        self.send_signal(name, THAW)
        self._wait_for(lambda: not process.running)

    def kill(self, name: str) -> None:
        """Ends the process at once, as a crash would, and waits until it has gone."""
        self.end(name, KILL)

    def stop(self, name: str, wait: bool = True) -> None:
        """Asks the process to leave in good order."""
        (self.end if wait else self.send_signal)(name, signal.SIGTERM)

    def freeze(self, name: str) -> None:
        """Suspends the process, which then looks hung."""
        self.send_signal(name, FREEZE)

    def thaw(self, name: str) -> None:
        self.send_signal(name, THAW)

    def pump(self, wait: float) -> None:
        """Takes in the launcher's news."""
        if not self.closed:
            self._note(self.link.receive(wait))

    def _note(self, events: list[dict[str, Any]]) -> None:
        for event in events:
            process = self.processes[event["name"]]
            if "warning" in event:
                self.warn(event.pop("warning"))
            for field in event.keys() - {"name"}:
                setattr(process, field, event[field])

    def _wait_for(self, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_PATIENCE
        while not condition():
            if self.closed or self.link.ended or time.monotonic() > deadline:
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

    def counted(self, overview: Overview) -> set[int]:
        """The process ids of the nodes whose present rows the model is of."""
        return {
            view.pid
            for view in overview.nodes
            if view.is_counted_live and view.revision >= self.revisions.get(view.identity.name, 0)
        }

    def is_settled(self, overview: Overview) -> bool:
        """Whether the fit has ended, on every node that runs here and on none that has been killed."""
        self.pump(0.0)
        counted = self.counted(overview)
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
        if not self.closed:
            try:
                self._note(self.link.close())
            finally:
                self._let_go()

    def _let_go(self) -> None:
        self.closed = True
        if self.client is not None:
            self.client.close()
        if self.parking:
            import shutil

            shutil.rmtree(self.parking, ignore_errors=True)
