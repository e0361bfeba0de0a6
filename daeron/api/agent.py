"""One member of an open network, inside the user's own program."""

import os
import threading
import weakref
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, Self

from daeron.api.messages import notify
from daeron.api.numbers import finite_numbers
from daeron_node.agent.node import AgentNode
from daeron_node.agent.pushes import Batch
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.runtime.agent import AgentOptions, AgentThread

MAX_UNKNOWNS = 1_000_000  # two agents can share this many


class _Desk:
    """What the program and the agent's thread leave for each other. Neither waits for the other's work."""

    def __init__(self, start: Floats) -> None:
        self.start = self.point = start
        self.model = f"an array of shape {start.shape}"
        self.members: tuple[str, ...] = ()
        self.links: frozenset[str] | None = None
        self.lock = threading.Lock()  # of `batch`
        self.batch: Batch | None = None

    def make_node(self, identity: Identity, settings: Settings, stored: Checkpoint) -> AgentNode:
        start = self.start.ravel()
        return AgentNode(identity, settings, start, self.model, stored.job, stored.snapshot, os.getpid())

    def exchange(self, node: AgentNode, now: float) -> None:
        with self.lock:
            batch, self.batch = self.batch, None
        if batch is not None:
            node.push(batch, now)
        node.link(self.links)
        self.point, self.members = node.point(), node.members()


class Agent:
    """Minimises the mean of all agents' functions, together with those that are there at the moment.

    Read `x`, compute a subgradient of this agent's own function there, and `push` it, at any pace. `join` is
    the address of a coordinator with `--loss external`. The first agent's `start` is where the job begins,
    and a later one's only gives the shape. `out` names a folder for this agent's log and its model file.

    The constructor waits up to `wait` seconds for the job's state. No other call waits for the network.
    """

    def __init__(
        self,
        join: str,
        *,
        name: str,
        start: Any,
        secret_file: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        bind: str = "",
        advertise: str = "",
        insecure: bool = False,
        wait: float = 30.0,
    ) -> None:
        if not (isinstance(join, str) and isinstance(name, str)):
            raise InputError("join and name must be text, such as '127.0.0.1:7000' and 'rover-1'")
        if not (isinstance(wait, Real) and wait > 0):
            raise InputError(f"wait must be a number of seconds above 0, not {wait!r}")
        first = finite_numbers(start, "start")
        if not 0 < first.size <= MAX_UNKNOWNS:
            raise InputError(f"start has {first.size:,} numbers, and must have from 1 to {MAX_UNKNOWNS:,}")
        self.name: str = name
        self._shape: tuple[int, ...] = first.shape
        self._desk: _Desk = _Desk(first)
        folder = "" if out is None else os.path.abspath(out)
        options = AgentOptions(
            join, name, os.fspath(secret_file or ""), folder, bind, advertise, insecure, wait
        )
        self._thread: AgentThread[AgentNode] = AgentThread(
            options, self._desk.make_node, self._desk.exchange, notify
        )
        self._thread.start()
        self._finalizer: Callable[[], object] = weakref.finalize(self, self._thread.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = f"one of {len(self.members)}" if self.running else "ended"
        return f"<daeron.Agent {self.name!r}, {state}>"

    @property
    def x(self) -> Floats:
        """A copy of the present point, in the shape of `start`. After the agent has ended, its last."""
        return self._desk.point.reshape(self._shape).copy()

    @property
    def members(self) -> list[str]:
        """The names of the agents that this one hears from, directly or not, and its own."""
        return list(self._desk.members) if self.running else []

    @property
    def running(self) -> bool:
        """False once it is closed, or the job was stopped."""
        return self._thread.error is None

    def push(self, subgradient: Any, loss: float | None = None) -> None:
        """Gives a subgradient of this agent's function at a recent `x`, and for the logs its value there.

        Raises InputError, and changes nothing, for a wrong shape or a number that is not finite.
        """
        self._check_running()
        values = finite_numbers(subgradient, "the subgradient")
        if values.shape != self._shape:
            raise InputError(f"the subgradient has the shape {values.shape}, but x has {self._shape}")
        if loss is not None:
            value = finite_numbers(loss, "the loss")
            if value.size != 1:
                raise InputError(f"the loss must be one number, and it has the shape {value.shape}")
            loss = value.item()
        batch, desk = Batch(values.ravel(), 1, loss), self._desk
        with desk.lock:
            desk.batch = batch if desk.batch is None else desk.batch.plus(batch)

    def link(self, names: Iterable[str] | None) -> None:
        """From now on, talks only to these agents, which pass the others' news on. None is everybody."""
        self._check_running()
        if names is not None:
            if isinstance(names, str) or not isinstance(names, Iterable):
                raise InputError(f"link takes a list of names, not {names!r}")
            names = list(names)
            if wrong := [name for name in names if not isinstance(name, str)]:
                raise InputError(f"link takes the agents' names, and {wrong[0]!r} is no text")
        self._desk.links = None if names is None else frozenset(names)

    def close(self) -> None:
        """Leaves the job, and ends the thread."""
        self._finalizer()

    def _check_running(self) -> None:
        self._thread.check()
        if os.getpid() != self._thread.owner:
            raise DaeronError("an agent can't be used after a fork; make one in each process")
