"""Follows a local job to its end, and shows its progress on the way."""

import math
import signal
import time
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from daeron.churn.trace import Change
from daeron.cli.run_nodes import Nodes
from daeron.cli.run_progress import Progress
from daeron.local.churn import Churn
from daeron.local.cluster import COORDINATOR
from daeron.remote.client import NoAnswer
from daeron.results.summary import progress_line
from daeron.text.table import counted
from daeron_node.errors import DaeronError
from daeron_node.protocol.messages import NodeView, Overview

_LOOK_EVERY = 0.1
_PATIENCE = 10.0  # with nodes that have all gone, or with one that hangs
_SILENCE = 2.0
_STATE_WORDS = {"left": "left", "dead": "died", "hung": "hangs", "isolated": "is isolated"}
_STATE_EVENTS = {"left": "leave", "dead": "kill", "hung": "freeze"}


class Terminated(KeyboardInterrupt):
    status = 128 + signal.SIGTERM


def raise_terminated(*_: object) -> NoReturn:
    raise Terminated


class Outcome(NamedTuple):
    overview: Overview | None
    settled: bool
    seconds: float
    stopped_by: str
    status: int
    churned: bool


class Watcher:
    def __init__(self, nodes: Nodes, churn: Churn, seconds: float | None) -> None:
        self.nodes, self.cluster, self.churn, self.seconds = nodes, nodes.cluster, churn, seconds
        self.between_looks: Callable[[], None] = lambda: None
        self.overview: Overview | None = None
        self.settled = False
        self.ended: tuple[tuple[int, int], float] | None = None  # the last fit that settled, and when
        self.seen: dict[str, tuple[int, str]] = {}  # each node's process id and state, as last told
        self.hung_at: dict[str, float] = {}
        self.anyone_at = self.answered_at = time.monotonic()
        self.progress = Progress()
        self.churned = False
        self.started = set(self.cluster.processes)
        self.cluster.warn = self._say = self.progress.say

    @property
    def elapsed(self) -> float:
        return self.progress.elapsed

    def watch(self) -> Outcome:
        stopped_by, status = "", 0
        try:
            stopped_by = self._follow()
        except Terminated:
            stopped_by, status = "terminated", Terminated.status
        except KeyboardInterrupt:
            stopped_by, status = "interrupted", 128 + signal.SIGINT
        finally:
            self.progress.finish()
        snapshot, seconds = self.overview and self.overview.snapshot, self.elapsed
        if self.ended and snapshot and self.ended[0] == snapshot[:2] and (self.settled or stopped_by):
            # Nodes that leave because the job is stopped take nothing from a fit that had ended.
            return Outcome(self.overview, True, self.ended[1], stopped_by, status, self.churned)
        return Outcome(self.overview, False, seconds, stopped_by, status, self.churned)

    def _follow(self) -> str:
        """Returns why the run ended, unless it was for the usual reason."""
        cluster, churn = self.cluster, self.churn
        end = math.inf if self.seconds is None else self.seconds
        while self.elapsed < end:
            for change in churn.advance(self.started_by_hand()):
                self.tell(change)
            self.between_looks()
            wait = max(min(_LOOK_EVERY, churn.due_in, end - self.elapsed), 0.0)
            if self.overview is not None and self.overview.settled:
                # The coordinator would answer at once, so the waiting is done here.
                cluster.pump(wait if self.settled else min(wait, 0.01))
                wait = 0.0
            cluster.raise_failure()
            if cluster.processes[COORDINATOR].status == 0:
                return "stopped"
            if not cluster.processes[COORDINATOR].running:
                cluster.restart(COORDINATOR)
                self._say(f"the coordinator died; restarted it (pid {cluster.pid(COORDINATOR)})")
            try:
                self._take(cluster.overview(wait, patience=0.5))
            except NoAnswer:
                if time.monotonic() > self.answered_at + _SILENCE:
                    self.progress.show("waiting for the coordinator, which is silent")
                continue
            if self.settled and churn.next is None and self.seconds is None:
                break
        cluster.raise_failure()
        return ""

    def tell(self, change: Change) -> None:
        """Of a change that this run has made."""
        self.settled, self.churned = False, True
        self.progress.tell(change, self.cluster.pid(change.node), change.node not in self.started)
        self.started.add(change.node)

    def started_by_hand(self) -> set[str]:
        return {
            view.identity.name
            for view in (self.overview.nodes if self.overview else ())
            if view.state in ("live", "hung") and view.pid not in self.churn.victims
        } & self.churn.down

    def _take(self, overview: Overview) -> None:
        now = self.answered_at = time.monotonic()
        self.overview = overview
        self.churn.look(overview)
        self.hung_at = {
            view.identity.name: self.hung_at.get(view.identity.name, now)
            for view in overview.nodes
            if view.state == "hung"
        }
        self.settled = self._is_settled(overview, now)
        snapshot = overview.snapshot
        if self.settled and snapshot and (self.ended is None or self.ended[0] != snapshot[:2]):
            self.ended = snapshot[:2], self.elapsed
        for view in overview.nodes:
            self._tell_change(view)
        self.cluster.raise_failure()  # a node that failed with a message is not one to bring back
        nodes = {name: process for name, process in self.cluster.processes.items() if name != COORDINATOR}
        for name in nodes.keys() - self.seen.keys():
            if not nodes[name].running and nodes[name].pid not in self.churn.victims:
                self.seen[name] = nodes[name].pid or 0, "dead"
                self.churn.record(name, "kill")
                self._say(f"{name} died; bring it back with: {self.nodes.command(name)}")
        running = any(process.running for process in nodes.values())
        if (
            running
            or (self.churn.next and self.churn.began)
            or any(view.state == "live" for view in overview.nodes)
        ):
            self.anyone_at = now
        elif now > self.anyone_at + _PATIENCE and self.seconds is None:
            raise DaeronError(f"every node has gone; the last model is in {self.cluster.out}")
        self.progress.show(progress_line(overview._replace(settled=self.settled)))

    def _is_settled(self, overview: Overview, now: float) -> bool:
        """A node that hangs is waited for, but not for ever."""
        lost = {name for name, since in self.hung_at.items() if now > since + _PATIENCE}
        return self.churn.is_settled(overview, lost)

    def _tell_change(self, view: NodeView) -> None:
        """Of a change that somebody else has made."""
        churn, name = self.churn, view.identity.name
        own = self.cluster.processes.get(name)
        before, self.seen[name] = self.seen.get(name), (view.pid, view.state)
        if before == self.seen[name] or view.pid in churn.victims:
            return
        if view.pid in churn.ever_frozen and view.state in ("hung", "live"):
            return
        if view.state != "live":
            comeback = view.state in ("left", "dead") and own is not None
            detail = f"; bring it back with: {self.nodes.command(name)}" if comeback else ""
            self._say(f"{name} {_STATE_WORDS.get(view.state, view.state)}{detail}")
        elif own is None and before is None:
            self._say(f"{name} joined with {counted(view.rows, 'row')} (pid {view.pid})")
        elif own is None or own.pid != view.pid or (before and before[0] == view.pid):
            self._say(f"{name} is back (pid {view.pid})")
        else:
            return
        self.churned |= churn.began is not None and view.state != "isolated"
        # A replay could not start a stranger, and so the trace leaves it out.
        if own is not None and view.state != "isolated":
            back = "thaw" if before and before[0] == view.pid else "join"
            if back == "join" and view.state == "live":
                churn.record(name, "kill")  # if its death was missed
            churn.record(name, _STATE_EVENTS.get(view.state, back))
