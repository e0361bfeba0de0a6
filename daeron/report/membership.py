"""Who was there when, pieced together from the coordinator's events and the nodes' own."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daeron.report.lines import Lines, Log
from daeron.results.logs import Event
from daeron_node.arrays import Floats

DEPARTURES = ("leave", "death", "hang", "removed")
CHANGES = ("join", "back", *DEPARTURES)
_STATE_AFTER = {"join": "live", "back": "live", "seen": "live", "hang": "hung"}
_NODE_NOTICES = (
    "isolated",
    "reached",
    "refused",
    "coordinator_lost",
    "coordinator_back",
    "buffer_outrun",
    "unstored",
)
_STOP_LAG = 2.5  # a stopped node may write its exit after the coordinator's


class Mark(NamedTuple):
    time: float
    kind: str  # one of CHANGES, another event's name, or the silent "seen" and "unseen"
    node: str
    detail: str = ""
    process: str = ""


class Span(NamedTuple):
    start: float
    end: float
    state: str  # "live" or "hung"


class Membership(NamedTuple):
    marks: list[Mark]
    spans: dict[str, list[Span]]


def trace(coordinator: Log, own: dict[str, Log], lines: dict[str, Lines], end: float) -> Membership:
    """The coordinator's word counts while it ran, and the nodes' own logs fill in the rest."""
    terms = _terms(coordinator)
    told = list(_coordinator_marks(coordinator))
    marks = told + [
        Mark(until, "unseen", node)
        for _, until in terms
        for node in {mark.node for mark in told if mark.kind in CHANGES} | coordinator.lines.keys()
        if node not in own
    ]
    for node, log in own.items():
        for mark in _own_marks(node, log, lines.get(node, Lines.none()), told):
            watched = any(since <= mark.time <= until for since, until in terms)
            if mark.kind == "leave" and _was_stopped(mark.time, coordinator, watched):
                marks.append(mark._replace(kind="unseen"))
            elif not watched or mark.kind not in ("isolated", "removed"):
                marks.append(mark)
    by_node = defaultdict(list)
    for mark in sorted(marks, key=lambda mark: mark.time):
        by_node[mark.node].append(mark)
    found = Membership([], {})
    for node in by_node.keys() | lines.keys():
        _follow(node, by_node[node], np.sort(lines.get(node, Lines.none())["time"]), end, found)
    found.marks.sort(key=lambda mark: (mark.time, mark.node))
    return found


def last_change(marks: list[Mark]) -> float:
    """A node whose span ends later went with the whole job."""
    return max((mark.time for mark in marks if mark.kind in (*CHANGES, "coordinator_start")), default=0)


def _follow(node: str, marks: list[Mark], times: Floats, end: float, found: Membership) -> None:
    """Walks through one node's marks, and keeps those that are news."""
    changes = [mark for mark in marks if mark.kind in (*CHANGES, "unseen")]
    found.marks.extend(mark for mark in marks if mark.kind not in (*CHANGES, "unseen"))
    if len(times) and not (changes and changes[0].kind == "join" and changes[0].time < times[0] + 1):
        changes.insert(0, Mark(float(times[0]), "seen", node))  # its join has been rotated away
    spans, state, since, process, last_kind = [], "", 0.0, "", ""
    for mark in changes:
        if mark.kind == "join":
            news = mark.process != process or last_kind in ("leave", "death")
            process = mark.process
        elif mark.kind == "removed":
            # The leader's word may be late, or about a node that is only cut off. The node's own counts more.
            if len(times) and (not state or times[-1] > mark.time):
                continue
            news = True
        else:
            news = mark.kind in CHANGES and mark.kind != last_kind
        if news:
            found.marks.append(mark)
            last_kind = mark.kind
        after = _STATE_AFTER.get(mark.kind, "") if state or mark.kind != "hang" else ""
        if after != state:
            if state:
                spans.append(Span(since, max(mark.time, since), state))
            state, since = after, mark.time
    if state:
        spans.append(Span(since, end, state))
    if changes:
        found.spans[node] = spans


def _terms(coordinator: Log) -> list[tuple[float, float]]:
    """The first and last time of each of the coordinator's processes."""
    times = np.sort(
        np.concatenate(
            [[event["time"] for event in coordinator.events]]
            + [lines["time"] for lines in coordinator.lines.values()]
        )
    )
    starts = sorted(event["time"] for event in coordinator.events if event["event"] == "start")
    parts = np.split(times, np.searchsorted(times, starts))
    return [(float(part[0]), float(part[-1])) for part in parts if len(part)]


def _was_stopped(time: float, coordinator: Log, watched: bool) -> bool:
    """A node that ends with the whole job has not left it."""
    exits = (event["time"] for event in coordinator.events if event["event"] == "exit")
    return watched or any(0 <= time - ended <= _STOP_LAG for ended in exits)


def _detail(event: Event) -> str:
    texts = (event.get(key) for key in ("error", "detail", "reason", "address"))
    return next((text for text in texts if text and isinstance(text, str)), "")


def _coordinator_marks(log: Log) -> Iterator[Mark]:
    for event in log.events:
        kind, time = event["event"], event["time"]
        if kind == "replica" and isinstance(event.get("node"), str):
            yield Mark(time, kind, event["node"], f"it has the same rows as {event.get('of')}")
        elif kind == "disagreement" and isinstance(event.get("node"), str):
            yield Mark(time, kind, event["node"], f"{event.get('column')}: {_detail(event)}")
        elif kind in (*CHANGES, "isolated", "refused") and isinstance(event.get("node"), str):
            yield Mark(time, kind, event["node"], _detail(event), f"pid {event.get('pid')}")
        elif kind in ("start", "exit"):
            yield Mark(time, f"coordinator_{kind}", "", _detail(event))


def _own_marks(node: str, log: Log, lines: Lines, told: list[Mark]) -> Iterator[Mark]:
    ends = [mark.time for mark in told if mark.node == node and mark.kind in ("leave", "death", "hang")]
    last_time, times = math.inf, lines["time"]
    for event in log.events:
        kind, time = event["event"], event["time"]
        if kind == "start":
            if last_time < time and not any(last_time - 1 <= ended <= time + 1 for ended in ends):
                last_seen = float(times[times < time].max(initial=last_time))
                yield Mark(last_seen, "death", node, "it wrote no exit; this is the time of its last line")
            yield Mark(time, "join", node, _detail(event), f"pid {event.get('pid')}")
        elif kind == "exit":
            yield Mark(time, "leave", node, _detail(event))
        elif kind == "removed" and isinstance(event.get("node"), str):
            yield Mark(time, kind, event["node"], f"{_detail(event)}, as the leader {node} saw it")
        elif kind in _NODE_NOTICES:
            yield Mark(time, kind, node, _detail(event))
        last_time = math.inf if kind == "exit" else time
