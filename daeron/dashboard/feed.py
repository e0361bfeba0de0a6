"""Looks at a job a few times a second, and keeps what the page shows."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from daeron.cli.summary import progress_line
from daeron.dashboard import drawing
from daeron.remote.client import Client
from daeron.remote.job_end import has_ended
from daeron_node.errors import DaeronError
from daeron_node.problem.coordinates import coordinate_names
from daeron_node.protocol.messages import Overview
from daeron_node.protocol.shapes import class_count
from daeron_node.protocol.state import name_order

_LOOK_EVERY = 0.1
_MOST_POINTS = 3000
_MOST_EVENTS = 200
_MOST_COEFFICIENTS = 40

GapOf = Callable[[Overview], float]


def _finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None


class Feed:
    def __init__(
        self, join: str, secret_file: str = "", true_gap: GapOf | None = None, socks: str = ""
    ) -> None:
        self.join, self.secret_file, self.true_gap, self.socks = join, secret_file, true_gap, socks
        self.began, self.lock, self.closing = time.monotonic(), threading.Lock(), threading.Event()
        self.thread = threading.Thread(target=self._follow, daemon=True)
        self.overview: Overview | None = None
        self.last_gap = math.nan
        self.alarm = ""
        self.count = 0  # numbers the points and the events, so that the page can ask for the new ones
        self.points: deque[dict[str, Any]] = deque(maxlen=_MOST_POINTS)
        self.events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)

    def close(self) -> None:
        self.closing.set()
        self.thread.join(2.0)

    def _judge(self, true_gap: GapOf) -> None:
        """In a thread of its own, since a death must show while the new optimum is being solved for."""
        while not self.closing.wait(_LOOK_EVERY / 2):
            if self.overview is not None:
                self.last_gap = true_gap(self.overview)

    def _follow(self) -> None:
        if self.true_gap is not None:
            threading.Thread(target=self._judge, args=(self.true_gap,), daemon=True).start()
        with Client(self.join, self.secret_file, self.socks) as client:
            while not self.closing.wait(_LOOK_EVERY):
                try:
                    self._take(client.overview(patience=1.0))
                except DaeronError as error:
                    ended = not self.closing.is_set() and has_ended(self.overview, client)
                    self.alarm = "The job has ended." if ended else f"{error}; still trying."

    def _take(self, overview: Overview) -> None:
        now, best = round(time.monotonic() - self.began, 2), overview.snapshot and overview.snapshot.incumbent
        published = (best.loss, best.gap) if best else (None, None)
        figures = [_finite(figure) for figure in (*published, self.last_gap)]
        with self.lock:
            if self.overview is not None:
                self._note_changes(self.overview, overview, now)
            self.overview, self.alarm = overview, ""
            if not self.points or self.points[-1]["figures"] != figures:
                self._add(self.points, time=now, figures=figures)

    def _note_changes(self, before: Overview, after: Overview, now: float) -> None:
        known = {view.identity.name: view for view in before.nodes}
        for view in after.nodes:
            name, old = view.identity.name, known.get(view.identity.name)
            if old is None or old.pid != view.pid:
                if old is not None and old.state == "live":  # it went and came back between two looks
                    self._add(self.events, time=now, node=name, state="dead")
                self._add(self.events, time=now, node=name, state="joined")
            if view.state != (old.state if old and old.pid == view.pid else "live"):
                self._add(self.events, time=now, node=name, state=view.state)

    def _add(self, records: deque[dict[str, Any]], **fields: Any) -> None:
        self.count += 1
        records.append({"number": self.count, **fields})

    def state(self, since: int) -> dict[str, Any]:
        with self.lock:
            overview = self.overview
            state = {
                "join": self.join, "alarm": self.alarm, "count": self.count,
                "now": time.monotonic() - self.began,
                "points": [point for point in self.points if point["number"] > since],
                "events": [event for event in self.events if event["number"] > since],
            }  # fmt: skip
        return state | {"job": overview and _job(overview)}


def _job(overview: Overview) -> dict[str, Any]:
    settings, snapshot = overview.settings, overview.snapshot
    views = sorted(overview.nodes, key=lambda view: name_order(view.identity.name))
    names = [view.identity.name for view in views]
    nodes = [
        {
            "name": name, "state": view.state, "busy": bool(getattr(view, "busy", False)), "role": view.role,
            "rows": view.rows, "round": view.round, "loss": _finite(view.local_loss), "place": place,
        }
        for name, view, place in zip(names, views, drawing.places(settings.topology, names), strict=True)
    ]  # fmt: skip
    members = tuple(view.identity.name for view in views if view.state == "live" and view.role != "edge")
    coefficients, more = [], 0
    if snapshot is not None:
        best, titles, first = (
            snapshot.incumbent.best,
            coordinate_names(snapshot.schema),
            class_count(snapshot.schema),
        )
        shown = sorted((first + (-abs(best[first:])).argsort()[:_MOST_COEFFICIENTS]).tolist())
        coefficients = [
            (titles[at], _finite(float(best[at]))) for at in (*range(first * settings.intercept), *shown)
        ]
        more = len(best) - first - len(shown)
    return {
        "progress": progress_line(overview), "topology": settings.topology, "nodes": nodes,
        "links": drawing.links(settings, members), "coefficients": coefficients, "more": more,
    }  # fmt: skip
