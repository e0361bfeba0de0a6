"""A log of JSON lines. It is moved to NAME.1 when it is full, so the two stay near twice the limit."""

import contextlib
import errno
import json
import os
import time
from collections import deque
from pathlib import Path
from typing import Any

from daeron_node.records.files import Warn, WriteGuard, make_folder, write_atomically
from daeron_node.system import BINARY, replace

FORMAT = 1
MAX_LOG_BYTES = 32 * 2**20
# Lines that come many times a second. Only these are lost to a full disk or a rotation.
_ROUTINE = ("loss", "model")
_ROUTINE_STARTS = tuple(f'{{"event": "{event}"'.encode() for event in (*_ROUTINE, "rotated"))
_MOST_WAITING = 10_000


def older_part(path: Path) -> Path:
    return path.with_name(path.name + ".1")


def _to_json(record: dict[str, Any]) -> str:
    """JSON has no NaN or infinity, so they become null."""
    try:
        return json.dumps(record, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(record), parse_constant=lambda _: None))


class EventLog:
    def __init__(self, path: Path, warn: Warn, limit: int = MAX_LOG_BYTES) -> None:
        make_folder(path.parent)
        self.path, self.limit, self.guard = path, limit, WriteGuard(path, warn)
        self.descriptor: int | None = None
        self.size = 0
        self.waiting: deque[dict[str, Any]] = deque(maxlen=_MOST_WAITING)  # for room on the disk

    def write(self, event: str, fields: dict[str, Any], age: float = 0.0) -> None:
        record = {"event": event, "time": round(time.time() - age, 6), **fields}
        self.waiting.append(record)
        with self.guard:
            while self.waiting:
                self._append(self.waiting[0])
                self.waiting.popleft()
        if self.waiting and event in _ROUTINE:
            self.waiting.pop()

    def _append(self, record: dict[str, Any]) -> None:
        if self.size >= self.limit:
            self._rotate()
        line = ""
        if self.descriptor is None:
            self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_APPEND | BINARY, 0o644)
            self.size = os.fstat(self.descriptor).st_size
            os.lseek(self.descriptor, max(self.size - 1, 0), os.SEEK_SET)
            if os.read(self.descriptor, 1) not in (b"", b"\n"):
                line = "\n"  # the last writer was cut off
            record["format"] = FORMAT
        data = (line + _to_json(record) + "\n").encode()
        written = os.write(self.descriptor, data)
        if written < len(data):
            os.ftruncate(self.descriptor, self.size)  # half a line would trip every reader
            self.close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.size += written

    def _rotate(self) -> None:
        """The joins, deaths and other events of the part that goes are kept, in front of the next."""
        older, events = older_part(self.path), b""
        with contextlib.suppress(FileNotFoundError), open(older, "rb") as lines:
            events = b"".join(line for line in lines if not line.startswith(_ROUTINE_STARTS))
        self.close()
        replace(self.path, older)
        if len(events) > (room := self.limit // 4):
            events = events[-room:].partition(b"\n")[2]
        if events:
            mark = _to_json({"event": "rotated", "time": round(time.time(), 6)}).encode() + b"\n"
            write_atomically(older, events + mark + older.read_bytes(), writer="new")

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)
        self.descriptor, self.size = None, 0
