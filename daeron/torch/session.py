"""An optimiser's place in a job: its thread, its checkpoints, and what passes between the two threads."""

import math
import os
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from daeron.api.messages import notify
from daeron_node.agent.pushes import Batch
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.records import layout
from daeron_node.records.backlog import Writer
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.records.weights import Header, WeightsFile
from daeron_node.runtime.agent import AgentOptions, AgentThread
from daeron_node.runtime.faults import Faults
from daeron_node.training.messages import Outline, Singles
from daeron_node.training.node import Outbox, TrainingNode
from daeron_node.training.worker import Terms, Worker

MAX_WORKERS = 64  # each sends its changes to all
MAX_POOLED_SQUARES = 2**31  # workers times parameters, under Adam. They take 2 bytes each.
_SAVE_EVERY = 2.0  # seconds
_SAVE_REST = 20  # times what a checkpoint has cost
_REPORT_EVERY = 0.1
_LAST_PATIENCE = 5.0  # seconds for a peer to confirm a leaving worker's changes
_NEWS_PATIENCE = 0.005
_POLL = 0.005


def _new_serial() -> int:
    return int.from_bytes(os.urandom(7)) + 1


class Session:
    clock = staticmethod(time.monotonic)

    def __init__(
        self,
        join: str,
        name: str,
        terms: Terms,
        start: Singles,
        *,
        secret_file: str | os.PathLike[str] | None = None,
        out: str | os.PathLike[str] | None = None,
        bind: str = "",
        advertise: str = "",
        insecure: bool = False,
        wait: float = 30.0,
        faults: Faults = Faults(),  # noqa: B008
    ) -> None:
        if not (isinstance(join, str) and isinstance(name, str)):
            raise InputError("join and name must be text, such as '127.0.0.1:7000' and 'worker-1'")
        if not (isinstance(wait, int | float) and wait > 0):
            raise InputError(f"wait must be a number of seconds above 0, not {wait!r}")
        self.outbox = Outbox()
        self.worker = Worker(name, start, terms, self.outbox.put, _new_serial)
        self.member_names: tuple[str, ...] = ()
        self.is_admitted = False
        self.news = threading.Event()  # a turn of the thread's loop has passed
        self.reports: deque[Batch] = deque()
        self.unreported_steps = 0
        self.report_at = -math.inf
        self.told_losses = 0
        self.file: WeightsFile | None = None
        self.writer = Writer(notify)
        self.save_at = -math.inf
        self.saved_steps = 0
        self.closing_lock = threading.Lock()
        self.is_closing = False
        folder = "" if out is None else os.path.abspath(out)
        secret = os.fspath(secret_file or "")
        self.options = AgentOptions(join, name, secret, folder, bind, advertise, insecure, wait, faults)
        self.thread = AgentThread(self.options, self._make_node, self._exchange, notify)
        self.thread.start()
        try:
            if self.is_admitted:
                self.wait_for_model()
        except BaseException:
            self.close()
            raise

    # The network's thread

    def _make_node(self, identity: Identity, settings: Settings, stored: Checkpoint) -> TrainingNode:
        _check_settings(settings)
        if self.options.out:
            file = WeightsFile(layout.node_checkpoint(Path(self.options.out), identity.name), notify)
            self._resume(file)
            self.file = file
        return TrainingNode(identity, settings, stored, os.getpid(), self.worker, self.outbox)

    def _resume(self, file: WeightsFile) -> None:
        if (found := file.load(self.worker.terms.model)) is not None:
            header, numbers = found
            try:
                self.worker.spread.thaw(Outline(header.anchor, header.steps, header.held), numbers)
            except BadMessage as error:
                raise InputError(f"{file.path} can't be used: {error}") from None
            self.saved_steps = header.steps

    def _exchange(self, node: TrainingNode, now: float) -> None:
        while self.reports:
            node.push(self.reports.popleft(), now)
        self.member_names, self.is_admitted = node.members(), node.process.admitted
        if self.file and now >= self.save_at and self.worker.job_steps != self.saved_steps:
            with self.closing_lock:
                self.save_at = math.inf
                if not self.is_closing:
                    self.writer.put(str(self.file.path), self._save)
        if self.worker.spread.losses > self.told_losses:
            self.told_losses = self.worker.spread.losses
            notify(
                f"warning: {self.worker.name} was apart from the others for too long, and took their model"
            )
        self.news.set()

    def _save(self) -> None:
        """From the writer's thread."""
        assert self.file is not None
        began = self.clock()
        with self.worker.lock:
            outline, numbers = self.worker.spread.freeze()
        self.file.save(Header(self.worker.terms.model, *outline), numbers)
        self.saved_steps = outline.steps
        self.save_at = self.clock() + max(_SAVE_EVERY, _SAVE_REST * (self.clock() - began))

    # The user's thread

    @property
    def is_running(self) -> bool:
        return self.thread.error is None and os.getpid() == self.thread.owner

    def members(self) -> list[str]:
        return list(self.member_names) if self.is_running else []

    def check(self) -> None:
        self.thread.check()
        if os.getpid() != self.thread.owner:
            raise DaeronError("an optimiser can't be used after a fork; make one in each process")

    def wait_for_model(self) -> None:
        """The time limit doesn't run while --min-nodes gathers the workers, or while a download advances."""
        deadline = self.clock() + self.options.wait
        while not self.worker.is_ready:
            self.check()
            if not self.is_admitted:
                deadline = self.clock() + self.options.wait
            elif (download := self.worker.spread.download) is not None:
                deadline = max(deadline, download.advanced_at + self.options.wait)
            if self.clock() > deadline:
                raise DaeronError(f"after {self.options.wait:g} s, no worker has sent the job's model")
            time.sleep(_POLL)
        self._check_capacity(1 + len(self.worker.spread.members))

    def _check_capacity(self, workers: int) -> None:
        most = MAX_WORKERS
        if self.worker.terms.has_squares:
            most = min(most, MAX_POOLED_SQUARES // self.worker.size)
        if workers > most:
            raise InputError(f"the job is full: with this model and method, the limit is {most} workers")

    def after_step(self, loss: float | None) -> None:
        self.unreported_steps += 1
        if (now := self.clock()) >= self.report_at:
            self.report_at = now + _REPORT_EVERY
            self.reports.append(Batch(np.zeros(1), self.unreported_steps, loss))
            self.unreported_steps = 0
        if self.outbox.messages or self.reports:
            self.thread.wake()
        self._let_others_work()

    def _let_others_work(self) -> None:
        """Steps on old news are worth little, and may take the processor from those who would send more."""
        deadline = self.clock() + _NEWS_PATIENCE
        while (left := deadline - self.clock()) > 0:
            self.news.clear()
            if self.worker.has_news():
                return
            self.news.wait(left)

    def hand_in(self) -> None:
        """Returns once a peer has all of this worker's changes, or none will answer."""
        self.worker.send_all()
        self.thread.wake()
        deadline = self.clock() + _LAST_PATIENCE
        while self.is_running and self.clock() < deadline and not self.worker.is_acknowledged(self.clock()):
            time.sleep(_POLL)

    def close(self) -> None:
        if os.getpid() != self.thread.owner:
            return
        if threading.current_thread() in (self.thread.thread, self.writer.thread):
            threading.Thread(target=self.close).start()  # the garbage collector may call from any thread
            return
        if self.worker.anchor:
            self.hand_in()
        with self.closing_lock:
            self.is_closing = True
        if self.file and self.worker.job_steps:
            self.writer.backlog.put(str(self.file.path), self._save)
        self.writer.finish()  # while the thread still holds the folder's lock
        self.thread.close()


def _check_settings(settings: Settings) -> None:
    plain = Settings()
    for key in ("l1", "l2", "constraint", "step"):
        if getattr(settings, key) != getattr(plain, key):
            raise InputError(f"--{key} has no effect on an optimiser; start the coordinator without it")
