"""A local job as the API sees it: a folder, processes, and waiting for a model."""

import contextlib
import math
import os
import shutil
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from daeron.api.conclusion import INTERRUPTED, TIME_WAS_UP, conclude
from daeron.api.messages import notify
from daeron.api.options import like
from daeron.local.cluster import COORDINATOR, LocalCluster
from daeron.local.folders import holds_results
from daeron.remote.client import NoAnswer
from daeron.results.logs import loss_history
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.messages import Overview
from daeron_node.protocol.names import listed
from daeron_node.protocol.settings import Settings
from daeron_node.records.files import make_folder
from daeron_node.records.model import Model
from daeron_node.runtime.user_code import refuse_inside_a_node

_LOOK_EVERY = 0.1


class Job:
    def __init__(self, settings: Settings, out: str | os.PathLike[str] | None) -> None:
        refuse_inside_a_node()
        self.settings, self.temporary, self.owner = settings, out is None, os.getpid()
        self.out = Path(tempfile.mkdtemp(prefix="daeron-") if out is None else os.path.abspath(out))
        if holds_results(self.out):
            raise InputError(f"{self.out} holds the results of an earlier run; choose another --out")
        make_folder(self.out)
        self.lock = threading.RLock()  # one thread may wait while another kills
        self.dismissed: set[str] = set()  # nodes that the caller ended
        self.hung: set[str] = set()
        self.last_history: list[dict[str, Any]] | None = None
        try:
            self.cluster = LocalCluster(settings, self.out, notify)
        except BaseException:
            self._remove_folder()
            raise

    def check_open(self) -> None:
        if self.cluster.closed:
            raise DaeronError("the cluster is closed")

    def running(self) -> list[str]:
        self.cluster.pump(0.0)
        return [name for name, process in self.cluster.processes.items() if name and process.running]

    def wait(self, seconds: float | None) -> tuple[Model, list[str]]:
        """The model once the fit has ended or the time is up, and the reasons to doubt it."""
        deadline = time.monotonic() + patience(seconds)
        latest: Overview | None = None
        while True:
            with self.lock:
                self._check_processes()
                with contextlib.suppress(NoAnswer):
                    wait = min(_LOOK_EVERY, max(deadline - time.monotonic(), 0.0))
                    latest = self.cluster.overview(wait, patience=0.5)
                    self._report_hangs(latest)
                    if self.cluster.is_settled(latest):
                        return self._conclude(latest, settled=True)
                if time.monotonic() >= deadline:
                    return self._conclude(latest, settled=False)
            time.sleep(0.005)  # lets another thread have the lock

    def after_interrupt(self) -> tuple[Model, list[str]] | None:
        """As `wait`, at once. None if there is no model yet."""
        with self.lock, contextlib.suppress(DaeronError):
            return self._conclude(self.cluster.overview(patience=2.0), False, INTERRUPTED)
        return None

    def _check_processes(self) -> None:
        self.check_open()
        running = self.running()
        self.cluster.raise_failure()
        if self.cluster.link.ended:
            raise DaeronError("the process that launches the nodes has died")
        if not running:
            raise DaeronError("no node is running" + "".join(f"; {death}" for death in self._deaths()[:3]))
        if not self.cluster.processes[COORDINATOR].running:
            notify("the coordinator died; starting it again")
            self.cluster.restart(COORDINATOR)

    def _deaths(self) -> list[str]:
        return [
            f"{name} was ended by signal {-process.status}" if process.status else f"{name} ended"
            for name, process in self.cluster.processes.items()
            if name and name not in self.dismissed and not process.running
        ]

    def _report_hangs(self, overview: Overview) -> None:
        hung = {view.identity.name for view in overview.nodes if view.state == "hung"}
        if hung - self.hung:
            notify(f"waiting for {listed(sorted(hung - self.hung))}, which stopped answering")
        self.hung = hung

    def _conclude(
        self, overview: Overview | None, settled: bool, cut_short: str = TIME_WAS_UP
    ) -> tuple[Model, list[str]]:
        self.cluster.raise_failure()
        model, doubts = conclude(self.settings, overview and overview.snapshot, "" if settled else cut_short)
        if not self.settings.keep_departed and (deaths := self._deaths()):
            doubts.append(f"the model is of {model.details['nodes']} nodes, since {', and '.join(deaths)}")
        return model, doubts

    def history(self) -> list[dict[str, Any]]:
        with self.lock:
            return loss_history(self.out) if self.last_history is None else list(self.last_history)

    def close(self, keep_history: bool = False) -> None:
        if os.getpid() != self.owner:  # a fork of the owner is ending, and the job is not its own
            return
        with self.lock:
            try:
                self.cluster.close()
                if keep_history and self.last_history is None:
                    self.last_history = self.history()
            finally:
                self._remove_folder()

    def _remove_folder(self) -> None:
        if self.temporary:
            shutil.rmtree(self.out, ignore_errors=True)


def patience(seconds: float | None) -> float:
    if seconds is not None and not like(0.0, "seconds", seconds) >= 0:
        raise InputError(f"seconds must be at least 0, not {seconds!r}")
    return math.inf if seconds is None else float(seconds)
