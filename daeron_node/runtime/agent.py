"""An agent's thread, which owns its sockets and turns its node's loop. It installs no signal handler."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from daeron_node.agent.node import AgentNode
from daeron_node.errors import DaeronError, InputError
from daeron_node.node.effects import Log
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.messages import NOBODY, Envelope, Hello, Job
from daeron_node.protocol.settings import Settings, differences
from daeron_node.protocol.state import NAME_RULE, Identity, is_valid_name
from daeron_node.records import layout
from daeron_node.records.checkpoint import Checkpoint, CheckpointFile
from daeron_node.records.files import Warn, locked
from daeron_node.runtime.addresses import choose_hosts, parse_address, parse_own_addresses, refuse_open_door
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.loop import Keeper, Loop
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.security import Security, job_secret
from daeron_node.runtime.sockets import POLLIN, make_context
from daeron_node.runtime.storage import Kept, Storage

N = TypeVar("N", bound=AgentNode)


class AgentOptions(NamedTuple):
    join: str
    name: str
    secret_file: str = ""
    out: str = ""  # without it, nothing is written
    bind: str = ""
    advertise: str = ""
    insecure: bool = False
    wait: float = 30.0  # seconds, for the coordinator and a peer's state
    faults: Faults = Faults()


class Unstored:
    """In place of `Storage`, for an agent that has no folder."""

    def __init__(self, say: Warn) -> None:
        self.say = say

    def keep(self, effect: Kept) -> None:
        if isinstance(effect, Log) and effect.message:
            self.say(effect.message)

    def finish(self) -> str:
        return ""


class AgentThread(Generic[N]):
    """Only the thread touches the node. Between two turns of the loop it calls `exchange(node, now)`.

    That is where the program's input goes in and its output comes out.
    """

    def __init__(
        self,
        options: AgentOptions,
        make_node: Callable[[Identity, Settings, Checkpoint], N],
        exchange: Callable[[N, float], None],
        say: Warn,
    ) -> None:
        if not is_valid_name(options.name):
            raise InputError(f"the name {options.name!r} is not allowed: a name has {NAME_RULE}")
        self.options, self.make_node, self.exchange, self.say = options, make_node, exchange, say
        self.owner = os.getpid()
        self.alarm, self.bell = socket.socketpair()
        self.bell.setblocking(False)
        self.is_leaving = False
        self.ready = threading.Event()  # it is in a group, or there is none yet, or it has ended
        self.error: BaseException | None = None  # why it has ended
        self.waits_for = ""
        self.thread = threading.Thread(target=self._run, name=f"daeron {options.name}", daemon=True)

    def start(self) -> None:
        """Returns once the node has the job's state. Raises DaeronError if it can't get in."""
        self.thread.start()
        try:
            if not self.ready.wait(min(self.options.wait, threading.TIMEOUT_MAX)):
                raise DaeronError(f"after {self.options.wait:g} s, {self.waits_for}; see daeron doctor")
            self.check()
        except BaseException:
            self.close()
            raise

    def check(self) -> None:
        """Raises the reason for which the thread has ended, if it has."""
        if (error := self.error) is not None:
            if isinstance(error, DaeronError):
                raise type(error)(str(error))
            raise DaeronError(f"the agent's thread has failed: {error!r}") from error

    def wake(self) -> None:
        """Has `exchange` called soon. It costs a system call."""
        with contextlib.suppress(OSError):  # it is full or closed
            self.bell.send(b"\0")

    def close(self) -> None:
        if os.getpid() != self.owner:  # in a fork, which has no such thread
            return
        self.is_leaving = True
        self.wake()
        if self.thread.is_alive() and threading.current_thread() is not self.thread:
            self.thread.join()

    def _run(self) -> None:
        try:
            with np.errstate(all="ignore"), contextlib.ExitStack() as stack, self.alarm, self.bell:
                if (loop := self._make_loop(stack)) is not None:
                    loop.run()
            self.error = DaeronError("the agent is closed" if self.is_leaving else "the job was stopped")
        except Exception as error:  # the program's next call raises it
            self.error = error
        finally:
            self.ready.set()

    def _make_loop(self, stack: contextlib.ExitStack) -> Loop | None:
        options, named = self.options, bool(self.options.secret_file)
        join = parse_address(options.join, "join", needs_port=True)
        listen, advertise = parse_own_addresses(options.bind, options.advertise)
        secret = job_secret(options.secret_file, options.insecure)
        store = self._take_folder(stack) if options.out else None
        context = make_context()
        stack.callback(context.destroy)
        coordinator = CoordinatorSocket(context, Security(context, secret, named), join)
        if (job := self._learn_job(coordinator)) is None:
            return None
        stored = (store and store.load()) or Checkpoint("", job.settings, None)
        if found := differences(job.settings, stored.settings):
            raise InputError(f"{options.out} belongs to a job with other settings ({found[0]})")
        bind_host, host = choose_hosts(coordinator.location, listen.host, advertise.host, job.public)
        listen, advertise = listen._replace(host=bind_host), advertise._replace(host=host)
        refuse_open_door(listen, named, options.insecure)
        mesh = Mesh(coordinator, listen, advertise)
        identity = Identity(
            options.name, stored.incarnation + 1, int.from_bytes(os.urandom(7)) + 1, mesh.address
        )
        node = self.make_node(identity, job.settings, stored)
        storage = (
            Storage(node, Path(options.out), store, job.public, self.say) if store else Unstored(self.say)
        )
        self.waits_for = "no group of the job has taken this agent in"
        return AgentLoop(self, node, mesh, coordinator, storage)

    def _take_folder(self, stack: contextlib.ExitStack) -> CheckpointFile:
        out, name = self.options.out, self.options.name
        path = layout.node_checkpoint(Path(out), name)
        try:
            stack.enter_context(locked(layout.lock_of(path)))
        except BlockingIOError:
            raise InputError(f"the name {name!r} is held by a live agent in {out}") from None
        except OSError as error:
            raise InputError(f"can't write in {out}: {error.strerror}") from None
        return CheckpointFile(path, self.say)

    def _learn_job(self, coordinator: CoordinatorSocket) -> Job | None:
        """None if the program has given up waiting."""
        while not self.is_leaving:
            self.waits_for = f"no coordinator answers at {coordinator.address}: {coordinator.why_silent()}"
            coordinator.send(Envelope("", NOBODY, Hello()))
            coordinator.wait(0.2)
            for envelope in coordinator.receive():
                if isinstance(job := envelope.body, Job):
                    check_settings(job.settings)
                    if job.settings.loss != "external":
                        raise InputError(
                            f"the job at {coordinator.address} has the loss {job.settings.loss}; "
                            "an agent needs a coordinator with --loss external"
                        )
                    return job
            coordinator.raise_if_rejected()
        return None


class AgentLoop(Loop, Generic[N]):
    def __init__(
        self, owner: AgentThread[N], node: N, mesh: Mesh, coordinator: CoordinatorSocket, storage: Keeper
    ) -> None:
        super().__init__(node, mesh, coordinator, storage, owner.options.faults)
        self.owner, self.agent_node = owner, node
        self.sources.append((owner.alarm.fileno(), POLLIN))

    @property
    def _must_leave(self) -> bool:
        return self.owner.is_leaving

    def _woke(self, descriptor: int) -> None:
        self.owner.alarm.recv(4096)

    def _take_input(self, now: float) -> None:
        self.owner.exchange(self.agent_node, now)

    def _work(self, now: float) -> None:
        super()._work(now)
        self.owner.exchange(self.agent_node, time.monotonic())
        if not self.owner.ready.is_set() and (self.process.admitted or self._awaits_quorum()):
            self.owner.ready.set()

    def _awaits_quorum(self) -> bool:
        """The program must go on, since it may be the one to start the other agents."""
        process = self.process
        return process.session.welcomed and not process.discovery.contacts and process.settings.min_nodes > 1
