"""Follows a local job to its end, and shows its progress on the way."""

import shutil
import signal
import sys
import time
from typing import NamedTuple

from daeron.cli.console import say
from daeron.cli.summary import standing_line
from daeron.client import NoAnswer
from daeron.local.churn import Churn
from daeron.local.cluster import COORDINATOR, LocalCluster
from daeron_node.errors import DaeronError
from daeron_node.protocol.messages import Overview

_LOOK_EVERY = 0.1
_LINE_EVERY = 1.0
_ALL_DEAD_PATIENCE = 10.0
_STATE_WORDS = {"left": "left", "dead": "died", "hung": "hangs", "isolated": "is isolated", "live": "is back"}


class Outcome(NamedTuple):
    overview: Overview | None
    settled: bool
    seconds: float
    stopped_by: str = ""
    status: int = 0


class Watcher:
    def __init__(
        self, cluster: LocalCluster, churn: Churn, commands: dict[str, str], seconds: float | None
    ) -> None:
        self.cluster, self.churn, self.commands, self.seconds = cluster, churn, commands, seconds
        self.overview: Overview | None = None
        self.settled = False
        self.states: dict[str, str] = {}
        self.began = self.shown_at = self.anyone_at = time.monotonic()
        self.on_terminal, self.last_line = sys.stderr.isatty(), ""
        churn.say = self._say

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def watch(self) -> Outcome:
        stopped_by, status = "", 0
        try:
            stopped_by = self._follow()
        except KeyboardInterrupt:
            stopped_by, status = "interrupted", 128 + signal.SIGINT
        finally:
            self._clear()
        return Outcome(self.overview, self.settled, self.elapsed, stopped_by, status)

    def _follow(self) -> str:
        """Returns why the run ended, unless it was for the usual reason."""
        cluster, churn = self.cluster, self.churn
        while self.seconds is None or self.elapsed < self.seconds:
            churn.advance(self.elapsed)
            marks = [turn.time for turn in list(churn.turns)[:1]] + [self.seconds] * (
                self.seconds is not None
            )
            wait = max(min([_LOOK_EVERY, *(mark - self.elapsed for mark in marks if mark is not None)]), 0.0)
            if self.overview is not None and self.overview.settled:
                # The coordinator would answer at once, so the waiting is done here.
                cluster.pump(wait if self.settled else min(wait, 0.01))
                wait = 0.0
            cluster.raise_failure()
            if cluster.processes[COORDINATOR].status == 0:
                return "stopped"
            if not cluster.processes[COORDINATOR].running:
                self._say("the coordinator died; starting it again")
                cluster.restart(COORDINATOR)
            try:
                self._take(cluster.overview(wait, patience=0.5))
            except NoAnswer:
                continue
            if self.settled and not churn.turns and self.seconds is None:
                break
        cluster.raise_failure()
        return ""

    def _take(self, overview: Overview) -> None:
        cluster, now = self.cluster, time.monotonic()
        self.overview, self.settled = overview, cluster.is_settled(overview)
        scheduled = {turn.name for turn in self.churn.turns}
        for view in overview.nodes:
            name, state = view.identity.name, view.state
            if name not in self.states and name not in self.commands:
                self._say(f"{name} joined with {view.rows:,} rows")
            elif state != self.states.get(name, "live") and name not in scheduled:
                comeback = state in ("left", "dead") and name in self.commands
                detail = f"; bring it back with: {self.commands[name]}" if comeback else ""
                self._say(f"{name} {_STATE_WORDS.get(state, state)}{detail}")
            self.states[name] = "live" if name in scheduled else state
        running = any(process.running for name, process in cluster.processes.items() if name != COORDINATOR)
        if running or scheduled or "live" in self.states.values():
            self.anyone_at = now
        elif now > self.anyone_at + _ALL_DEAD_PATIENCE and self.seconds is None:
            raise DaeronError(f"every node has gone; the last model is in {cluster.out}")
        self._show_progress(standing_line(overview), now)

    def _show_progress(self, line: str, now: float) -> None:
        if self.on_terminal:
            width = shutil.get_terminal_size().columns - 1
            sys.stderr.write("\r\x1b[K" + f"{self.elapsed:6.1f} s  {line}"[:width])
            sys.stderr.flush()
        elif now > self.shown_at + _LINE_EVERY and line != self.last_line:
            self.shown_at, self.last_line = now, line
            say(f"{self.elapsed:6.1f} s  {line}")

    def _clear(self) -> None:
        if self.on_terminal:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()

    def _say(self, message: str) -> None:
        self._clear()
        say(f"{self.elapsed:6.1f} s  {message}")
