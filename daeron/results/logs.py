"""Reads the logs in an output folder, also while they are written and after a writer was cut off."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from daeron_node.errors import InputError
from daeron_node.protocol.state import name_order
from daeron_node.records import layout
from daeron_node.records.log import FORMAT, older_part

Event = dict[str, Any]


def read_events(path: str | os.PathLike[str]) -> list[Event]:
    """One log's events as they were written, its older part first. Damaged lines are left out."""
    return [event for line in lines_of(Path(path)) if (event := parse_line(line, path))]


def loss_history(out_dir: str | os.PathLike[str]) -> list[Event]:
    """Every node's `loss` events in time order, each with a `node` key.

    They come from a node's own log where the folder has it, and otherwise from the coordinator's.
    """
    out = Path(out_dir)
    history = [
        event | {"node": name}
        for name, path in node_logs(out).items()
        for event in read_events(path)
        if event["event"] == "loss"
    ]
    own = {event["node"] for event in history}
    history += [
        event
        for event in read_events(layout.coordinator_log(out))
        if event["event"] == "loss" and isinstance(event.get("node"), str) and event["node"] not in own
    ]
    return sorted(history, key=lambda event: event["time"])


def node_logs(out: Path) -> dict[str, Path]:
    """The nodes whose own logs are in the folder. Just after a rotation, only the older part exists."""
    files = layout.node_log(out, "any").parent.glob("*.jsonl*")
    stems = (file.name.removesuffix(".1") for file in files)
    names = {stem.removesuffix(".jsonl") for stem in stems if stem.endswith(".jsonl")}
    return {name: layout.node_log(out, name) for name in sorted(names, key=name_order)}


def lines_of(path: Path) -> Iterator[bytes]:
    """Both parts are opened first, the newer before the older, so a rotation meanwhile repeats nothing."""
    try:
        with ExitStack() as stack:
            parts = {}
            for part in (path, older_part(path)):
                with suppress(FileNotFoundError):
                    file = stack.enter_context(part.open("rb"))
                    parts[os.fstat(file.fileno()).st_ino or part] = file
            for file in reversed(parts.values()):
                yield from file
    except OSError as error:
        raise InputError(f"can't read {error.filename or path}: {error.strerror}") from None


def parse_line(line: bytes, path: str | os.PathLike[str]) -> Event | None:
    """The event, or None for a damaged line."""
    try:
        event = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(event, dict):
        return None
    version = event.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"{path} is in log format {version}, and this daeron reads format {FORMAT}; upgrade daeron"
        )
    time = event.get("time")
    if not isinstance(event.get("event"), str) or not isinstance(time, int | float) or not abs(time) < 1e11:
        return None
    return event
