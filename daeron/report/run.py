"""All that one output folder says about its job, on one clock."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from daeron.report.lines import Lines, Log, clock_offset, combine, number, read_log
from daeron.report.membership import Mark, Span, last_change, trace
from daeron.report.words import file_title, name_of_gap
from daeron.results.coefficients import part_of
from daeron.results.logs import Event, node_logs, read_events
from daeron.results.sources import run_log
from daeron.results.true_gap import TrueGap
from daeron_node.errors import InputError
from daeron_node.protocol.state import name_order
from daeron_node.records import layout
from daeron_node.records.log import older_part
from daeron_node.records.model import Model, read_model
from daeron_node.records.remarks import remark_lines

_BYTES_READ_IN_FULL = 64 * 2**20
_LEAST_SKEW = 0.25  # a smaller difference may be the messages' journey, and not the clocks


class Standing(NamedTuple):
    """The best model's figures at one time. NaN stands for what the log doesn't say."""

    time: float
    round: float
    loss: float
    estimated_gap: float
    nodes: float
    rows: float
    verdict: str
    gap_proven: bool | None

    @property
    def gap_name(self) -> str:
        return name_of_gap(self.gap_proven)


@dataclass
class Run:
    label: str
    began: float  # Unix seconds, as all times here
    ended: float
    finished: bool
    has_coordinator: bool
    settings: dict[str, Any]
    lines: dict[str, Lines]
    marks: list[Mark]
    spans: dict[str, list[Span]]  # has every node, in the order of their names
    head_counts: list[tuple[float, float]]
    standings: list[Standing]
    rows: dict[str, float]
    dropped_rows: dict[str, float]
    files: dict[str, str]
    model: Model | None
    stride: int
    notes: list[str]
    skews: dict[str, float]  # what was added to a node's times
    is_consortium: bool = False  # an analyst's folder, which has the result and nothing of the way to it
    gap: TrueGap | None = None
    running_losses: tuple[tuple[float, float], ...] = ()  # with their times

    @property
    def is_of_agents(self) -> bool:
        return self.settings.get("loss") == "external"


def labels_for(folders: list[Path]) -> list[str]:
    """The shortest endings of the paths that tell them apart."""
    parts = [Path(os.path.abspath(folder)).parts for folder in folders]
    if len(set(parts)) < len(parts):
        twice = next(folder for folder, own in zip(folders, parts, strict=True) if parts.count(own) > 1)
        raise InputError(f"the folder {twice} is given twice")
    depth = 1
    while len({own[-depth:] for own in parts}) < len(parts):
        depth += 1
    return [str(Path(*own[-depth:])) for own in parts]


def load_run(folder: Path, label: str, every_line: bool = False) -> Run:
    if not os.path.isdir(folder):
        raise InputError(f"{folder} is no folder; give the --out folder of a run, a coordinator or a node")
    paths = node_logs(folder)
    stride = 1 if every_line else max(math.ceil(sum(map(_size, paths.values())) / _BYTES_READ_IN_FULL), 1)
    is_consortium = layout.analyst_log(folder).exists() and not layout.coordinator_log(folder).exists()
    coordinator = read_log(layout.analyst_log(folder) if is_consortium else layout.coordinator_log(folder))
    own = {name: read_log(path, name, stride) for name, path in paths.items()}
    own = {name: log for name, log in own.items() if log.events or log.lines}
    has_coordinator = bool(coordinator.events or coordinator.lines)
    if not has_coordinator and not own:
        raise InputError(f"{folder} holds no log: neither coordinator.jsonl nor logs/NAME.jsonl has an event")
    lines, skews = _on_one_clock(coordinator, own)
    logs = [coordinator, *own.values()]
    events = sorted((event for log in logs for event in log.events), key=lambda event: event["time"])
    times = [event["time"] for event in events[:1] + events[-1:]]
    times += [float(edge(each["time"])) for each in lines.values() for edge in (min, max)]
    marks, spans = trace(coordinator, own, lines, max(times))
    spans = {name: spans[name] for name in sorted(spans, key=name_order)}
    finished = all(_has_exited(log) for log in ([coordinator] if has_coordinator else own.values()))
    notes = _notes(folder, coordinator, own, skews, stride, finished)
    model = _model(folder, notes)
    return Run(
        label=label,
        began=min(times),
        ended=max(times),
        finished=finished,
        has_coordinator=has_coordinator,
        settings=_settings(coordinator),
        lines={name: lines[name] for name in spans if name in lines},
        marks=marks,
        spans=spans,
        head_counts=_head_counts(spans, marks) if has_coordinator else _group_sizes(events),
        standings=_standings(events),
        rows=_counts(events, "rows"),
        dropped_rows=_counts(events, "dropped_rows") | _stored_dropped_rows(model),
        files=_files(folder, events),
        model=model,
        stride=stride,
        notes=_remarks(model, marks) + notes,
        skews=skews,
        is_consortium=is_consortium,
    )


def _size(log: Path) -> int:
    size = 0
    for part in (log, older_part(log)):
        with suppress(OSError):
            size += part.stat().st_size
    return size


def _on_one_clock(coordinator: Log, own: dict[str, Log]) -> tuple[dict[str, Lines], dict[str, float]]:
    """Every node's lines, and how far each clock was corrected. Moves the nodes' events too."""
    lines, skews = dict(coordinator.lines), {}
    for name, log in own.items():
        if name not in log.lines:
            continue
        heard = coordinator.lines.get(name, Lines.none())
        if abs(offset := clock_offset(log.lines[name], heard)) >= _LEAST_SKEW:
            skews[name] = offset
            for event in log.events:
                event["time"] += offset
        lines[name] = combine(log.lines[name], heard, skews.get(name, 0.0))
    return lines, skews


def _has_exited(log: Log) -> bool:
    return bool(log.events) and log.events[-1]["event"] == "exit"


def _settings(coordinator: Log) -> dict[str, Any]:
    found = (event.get("settings") for event in reversed(coordinator.events) if event["event"] == "start")
    return next((settings for settings in found if isinstance(settings, dict)), {})


def _counts(events: list[Event], key: str) -> dict[str, float]:
    return {
        str(event.get("node", event.get("name"))): number(event[key])
        for event in events
        if event["event"] in ("join", "start") and key in event
    }


def _stored_dropped_rows(model: Model | None) -> dict[str, float]:
    """Newer than those of the joins, if a node has read its file again."""
    stored = part_of(model.details, "dropped_rows", dict) if model else {}
    return {name: number(rows) for name, rows in stored.items()}


def _remarks(model: Model | None, marks: list[Mark]) -> list[str]:
    """What the model says of its rows. Where it can't list the refused nodes, the log does."""
    last = {mark.node: mark for mark in marks if mark.kind in ("join", "refused")}
    refused = {node: mark.detail for node, mark in last.items() if mark.kind == "refused"}
    lines = remark_lines({"refused": refused} | (model.details if model else {}))
    return [f"{line[0].upper()}{line[1:].rstrip('.')}." for line in lines]


def _files(folder: Path, events: list[Event]) -> dict[str, str]:
    """The last that each node had. A run's own log also says which part of the file it was."""
    files = {
        str(event.get("node", event.get("name"))): file_title({"path": event["file"]})
        for event in events
        if event["event"] in ("join", "start") and event.get("file")
    }
    sources = (event for event in read_events(run_log(folder)) if event["event"] == "source")
    return {str(source.get("node")): file_title(source) for source in sources} | files


def _head_counts(spans: dict[str, list[Span]], marks: list[Mark]) -> list[tuple[float, float]]:
    """The nodes that end with the job, one by one, are not counted down."""
    live = [span for own in spans.values() for span in own if span.state == "live"]
    last = last_change(marks)
    changes = [(span.start, 1) for span in live] + [(span.end, -1) for span in live if span.end <= last]
    count = 0
    return [(time, count := count + change) for time, change in sorted(changes)]


def _group_sizes(events: list[Event]) -> list[tuple[float, float]]:
    return [(event["time"], number(event.get("nodes"))) for event in events if event["event"] == "group"]


def _standings(events: list[Event]) -> list[Standing]:
    """The coordinator logs each better model. A node logs only verdicts."""
    models = [event for event in events if event["event"] == "model"]
    verdicts = [event for event in events if event["event"] == "verdict"]
    return [
        Standing(
            time=event["time"],
            round=number(event.get("round")),
            loss=number(event.get("objective" if models else "loss")),
            estimated_gap=number(event.get("estimated_gap" if models else "gap")),
            nodes=number(event.get("nodes")),
            rows=number(event.get("rows")),
            verdict=str(event.get("verdict", "")),
            gap_proven=proven if isinstance(proven := event.get("gap_proven"), bool) else None,
        )
        for event in models or verdicts
    ]


def _model(folder: Path, notes: list[str]) -> Model | None:
    if not os.path.exists(layout.model_file(folder)):
        notes.append("The folder has no model.json yet.")
        return None
    try:
        return read_model(folder)
    except InputError as error:
        notes.append(f"The model is left out: {error}.")
        return None


def _notes(
    folder: Path, coordinator: Log, own: dict[str, Log], skews: dict[str, float], stride: int, finished: bool
) -> list[str]:
    notes = []
    if not finished:
        notes.append("The log has no exit: the job is still running, or was cut off.")
    if not coordinator.events and not coordinator.lines:
        notes.append("The folder has no coordinator's log, so this is only what its own nodes saw.")
        if len(own) > 1:
            notes.append("Each node's times are by its own clock.")
    if skews:
        worst = max(skews, key=lambda name: abs(skews[name]))
        notes.append(
            f"The times of {len(skews)} of the nodes were moved to the coordinator's clock, "
            f"the furthest being {worst}'s, by {skews[worst]:+,.2f} s."
        )
    if damaged := coordinator.damaged + sum(log.damaged for log in own.values()):
        notes.append(f"Lines left out because they are cut off or damaged: {damaged:,}.")
    logs = {layout.coordinator_log(folder): coordinator}
    logs |= {layout.node_log(folder, name): log for name, log in own.items()}
    if any(
        older_part(path).exists() and [event["event"] for event in log.events[:1]] != ["start"]
        for path, log in logs.items()
    ):
        notes.append("The oldest lines have been rotated away, so the run began before this page does.")
    elif any(event["event"] == "rotated" for log in logs.values() for event in log.events):
        notes.append("The oldest losses and models have been rotated away, so the curves start late.")
    if stride > 1:
        notes.append(f"The nodes' logs are long, so between events one loss line in {stride} was read.")
    return notes
