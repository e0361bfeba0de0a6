"""Looks at a job a few times a second, and keeps what the page shows."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from daeron.dashboard.chronicle import Chronicle, Happening
from daeron.dashboard.picture import finite, picture
from daeron.remote.client import Client
from daeron.remote.job_end import has_ended
from daeron_node.errors import DaeronError
from daeron_node.protocol.messages import Overview

_LOOK_EVERY = 0.1
_MOST_POINTS = 3000
_MOST_EVENTS = 1000
_LAST_LOOK = 1.5  # a browser asks once a second for a tab in the background

GapOf = Callable[[Overview], float]


class Feed:
    def __init__(
        self,
        join: str,
        secret_file: str = "",
        true_gap: GapOf | None = None,
        socks: str = "",
        insecure: bool = False,
    ) -> None:
        self.join, self.secret_file, self.true_gap, self.socks = join, secret_file, true_gap, socks
        self.insecure = insecure
        self.began, self.lock, self.closing = time.monotonic(), threading.RLock(), threading.Event()
        self.thread = threading.Thread(target=self._follow, daemon=True)
        self.overview: Overview | None = None
        self.chronicle = Chronicle()
        self.files: dict[str, str] = {}  # of the nodes whose files only the owner of the feed knows
        self.last_gap = math.nan
        self.alarm = ""
        self.asked_at = -math.inf
        self.end_shown = threading.Event()
        self.count = 0  # numbers the points and the events, so that the page can ask for the new ones
        self.points: deque[dict[str, Any]] = deque(maxlen=_MOST_POINTS)
        self.events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)

    @property
    def now(self) -> float:
        return round(time.monotonic() - self.began, 2)

    def close(self) -> None:
        self.closing.set()
        self.thread.join(2.0)

    def end(self) -> None:
        """For the job's owner, who is about to stop it. Waits until a page that is open has seen that."""
        self.close()
        self._ended()
        self.end_shown.wait(max(self.asked_at + _LAST_LOOK - time.monotonic(), 0.0))

    def tell(self, happenings: Iterable[Happening]) -> None:
        with self.lock:
            for happening in happenings:
                self._add(self.events, time=self.now, **happening._asdict())

    def _judge(self, true_gap: GapOf) -> None:
        """In a thread of its own, since a death must show while the new optimum is being solved for."""
        while not self.closing.wait(_LOOK_EVERY / 2):
            if self.overview is not None:
                self.last_gap = true_gap(self.overview)

    def _follow(self) -> None:
        if self.true_gap is not None:
            threading.Thread(target=self._judge, args=(self.true_gap,), daemon=True).start()
        with Client(self.join, self.secret_file, self.socks, self.insecure) as client:
            while not self.closing.is_set():
                try:
                    overview = client.overview(patience=1.0)
                    self._take(overview, client.job)
                except DaeronError as error:
                    if self.closing.is_set():
                        return
                    if has_ended(self.overview, client):
                        self._ended()
                    else:
                        self._silent(error)
                self.closing.wait(_LOOK_EVERY)

    def _take(self, overview: Overview, job: str) -> None:
        best = overview.snapshot.incumbent if overview.snapshot else None
        figures = {"true gap": finite(self.last_gap)}
        if best is not None:
            figures |= {
                "loss": finite(best.loss),
                "proven gap" if best.proven else "estimated gap": finite(best.gap),
            }
        with self.lock:
            self.overview, self.alarm = overview, ""
            self.tell(self.chronicle.look(overview, job, self.now))
            self._plot(figures)

    def _silent(self, error: DaeronError) -> None:
        with self.lock:
            if self.chronicle.phase != "ended":
                self.alarm = f"{error}; still trying."
            self.tell(self.chronicle.fall_silent())
            self._plot({})

    def _ended(self) -> None:
        with self.lock:
            self.alarm = "The job has ended."
            self.tell(self.chronicle.end())
            self._plot({})

    def _plot(self, figures: dict[str, float | None]) -> None:
        if not self.points or self.points[-1]["figures"] != figures:
            self._add(self.points, time=self.now, figures=figures)

    def _add(self, records: deque[dict[str, Any]], **fields: Any) -> None:
        self.count += 1
        records.append({"number": self.count, **fields})

    def state(self, since: int) -> dict[str, Any]:
        with self.lock:
            self.asked_at = time.monotonic()
            overview, views = self.overview, self.chronicle.nodes()
            state = {
                "join": self.join,
                "alarm": self.alarm,
                "ended": self.chronicle.phase == "ended",
                "count": self.count,
                "now": self.now,
                "points": [point for point in self.points if point["number"] > since],
                "events": [event for event in self.events if event["number"] > since],
            }
        return state | {"job": overview and picture(overview, views, self.files)}
