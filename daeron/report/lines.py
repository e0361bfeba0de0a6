"""A log's `loss` lines as arrays, apart from its other events."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from daeron.results.logs import Event, lines_of, parse_line
from daeron_node.arrays import Floats

FIELDS = (
    "time", "round", "steps", "local_loss", "network_loss", "step", "staleness", "disagreement", "peers",
    "passes", "sent_bytes", "received_bytes", "sent_messages", "received_messages", "dropped",
)  # fmt: skip
_take_fields = itemgetter(*FIELDS)
_LOSS_LINE = b'{"event": "loss", '
_KEPT_AFTER_EVENT = 8


def number(value: object) -> float:
    """NaN for whatever a damaged line may hold in place of a number."""
    try:
        return float(value) if isinstance(value, int | float) else math.nan
    except OverflowError:
        return math.nan


@dataclass(frozen=True)
class Lines:
    """One node's `loss` lines: a row for each, and a column for each of FIELDS."""

    table: Floats

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, field: str) -> Floats:
        return self.table[:, FIELDS.index(field)]

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, len(FIELDS))))

    @property
    def final(self) -> NDArray[np.bool_]:
        """The lines written with a verdict. They show the best model itself, and no step is behind them."""
        final: NDArray[np.bool_] = (self["staleness"] == 0) & (self["disagreement"] == 0)
        return final

    @property
    def restarts(self) -> NDArray[np.bool_]:
        """The first lines of later processes, whose counters began at zero again."""
        fell: NDArray[np.bool_] = np.diff(self["steps"], prepend=0) < 0
        return fell | (np.diff(self["sent_bytes"], prepend=0) < 0)

    def total(self, counter: str) -> Floats:
        """A process's counter, carried on across restarts."""
        counts = np.nan_to_num(self[counter], posinf=0, neginf=0)
        carried: Floats = np.cumsum(np.where(self.restarts, np.roll(counts, 1), 0))
        return counts + carried


@dataclass
class Log:
    events: list[Event]  # all but the `loss` lines
    lines: dict[str, Lines]
    damaged: int


def read_log(path: Path, owner: str = "", stride: int = 1) -> Log:
    """`owner` is the node whose own log this is. Of long stretches of lines, one in `stride` is read."""
    events, damaged = [], 0
    columns: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))
    for line in thinned(lines_of(path), stride):
        event = parse_line(_without_model(line), path)
        if event is None:
            damaged += bool(line.strip())
        elif event["event"] != "loss":
            events.append(event)
        elif isinstance(node := owner or event.get("node"), str):
            try:
                columns[node] += array("d", _take_fields(event))
            except (KeyError, TypeError, OverflowError):
                columns[node].extend(number(event.get(field)) for field in FIELDS)
    lines = {node: Lines(np.array(values).reshape(-1, len(FIELDS))) for node, values in columns.items()}
    return Log(events, lines, damaged)


def _without_model(line: bytes) -> bytes:
    """The vector is most of a line, and most of the time that parsing it takes."""
    head, found, tail = line.partition(b', "model": [')
    return head + tail.partition(b"]")[2] if found else line


def thinned(lines: Iterator[bytes], stride: int) -> Iterator[bytes]:
    """Keeps every other event, and the `loss` lines next to one, where things happen."""
    if stride == 1:
        yield from lines
        return
    since_event, skipped = 0, b""
    for line in lines:
        if not line.startswith(_LOSS_LINE):
            yield from (skipped, line)
            since_event, skipped = 0, b""
        elif (since_event := since_event + 1) <= _KEPT_AFTER_EVENT or since_event % stride == 0:
            yield line
            skipped = b""
        else:
            skipped = line
    yield skipped


def clock_offset(own: Lines, heard: Lines) -> float:
    """What puts a node's times on the coordinator's clock, found from the lines that both logs hold."""
    keys = [lines["steps"] + 1j * np.nan_to_num(lines["local_loss"]) for lines in (own, heard)]
    _, here, there = np.intersect1d(keys[0], keys[1], return_indices=True)
    return float(np.median(heard["time"][there] - own["time"][here])) if len(here) else 0.0


def combine(own: Lines, heard: Lines, offset: float) -> Lines:
    """A node's own lines, with the coordinator's copies from before and after them."""
    if not len(own):
        return heard
    table, times = own.table.copy(), heard["time"]
    table[:, 0] += offset
    margin = 1.0  # a copy's time is late by its journey
    before, after = times < table[:, 0].min() - margin, times > table[:, 0].max() + margin
    return Lines(np.vstack((heard.table[before], table, heard.table[after])))
