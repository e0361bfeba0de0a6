"""Watches a node's data file from a thread, so that a slow disk or a long read never holds up the loop."""

import os
import socket
import stat
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daeron_node.errors import DaeronError
from daeron_node.node.effects import Log
from daeron_node.node.rows import SiteRows
from daeron_node.runtime.writers import Writers

# Seconds.
_LOOK_EVERY = 0.02
_LONGEST_WAIT = 0.5  # for a file that keeps growing to hold still
_SHRUNK_WAIT = 0.24  # a file that has become much shorter may be written in several goes
# Where writers can't be seen, a file that was written over must hold still for this long.
_UNSEEN_WAIT, _UNSEEN_SHRUNK_WAIT = 0.7, 3.0
_APPENDER_WAIT = 5.0  # after which a writer that only adds rows is taken for one that never closes the file
_PATIENCE = 10.0  # before a notice that a writer is waited for
_BAD_FOR = 1.0  # before a warning, since a file that is half written is bad too
_NOTICE_EVERY = 1.0


class Stamp(NamedTuple):
    inode: int = 0
    size: int = 0
    modified: int = 0


class Content(NamedTuple):
    stamp: Stamp
    checksum: int | None  # of the first `stamp.size` bytes


def stamp_of(path: str) -> Stamp:
    """All zeros for what is no regular file."""
    try:
        found = os.stat(path)
    except OSError:
        return Stamp()
    return Stamp(found.st_ino, found.st_size, found.st_mtime_ns) if stat.S_ISREG(found.st_mode) else Stamp()


def _content(path: str, stamp: Stamp) -> Content:
    checksum, left = 0, stamp.size
    try:
        with open(path, "rb") as file:
            while left and (block := file.read(min(left, 2**20))):
                checksum, left = zlib.crc32(block, checksum), left - len(block)
    except OSError:
        return Content(stamp, None)
    return Content(stamp, None if left else checksum)


def _has_only_grown(path: str, earlier: Content) -> bool:
    stamp = stamp_of(path)
    is_longer = stamp.inode == earlier.stamp.inode and stamp.size >= earlier.stamp.size > 0
    return is_longer and earlier.checksum is not None and _content(path, earlier.stamp) == earlier


def refused_rows(path: str, reason: object) -> Log:
    """The reason may quote cells, so it goes to the terminal and not to the log."""
    reason = str(reason).removeprefix(f"{path}: ")
    return Log("rows_refused", {}, f"warning: {path} has changed, but the old rows stay: {reason}")


class FileWatch:
    """Made before the file is first read, so that no change goes unseen."""

    def __init__(self, path: str) -> None:
        self.path, self.stamp = path, stamp_of(path)
        self.rows: deque[SiteRows] = deque(maxlen=1)  # the newest, until the loop takes them
        self.notes: deque[Log] = deque()
        self.alarm: socket.socket | None = None  # readable when there are new rows

    def follow(self, read: Callable[[], SiteRows], is_whole: bool) -> SiteRows:
        """Returns the first rows. `is_whole`: nobody can be in the midst of writing the file now."""
        versions = Versions(self.path, self.notes.append)
        rows = read() if is_whole or versions.is_at_rest() else None
        while rows is None or not versions.was_read_whole():
            versions.await_next()
            rows = read()
        self.alarm, bell = socket.socketpair()
        threading.Thread(target=self._follow, args=(versions, read, bell), daemon=True).start()
        return rows

    def notice_a_change(self) -> None:
        if self.stamp != Stamp():
            threading.Thread(target=self._notice, daemon=True).start()

    def _notice(self) -> None:
        while stamp_of(self.path) in (self.stamp, Stamp()):
            time.sleep(_NOTICE_EVERY)
        advice = "this node keeps the rows that it read. Restart it, or start it with --follow"
        self.notes.append(Log("file_changed", {}, f"{self.path} has changed, and {advice}"))

    def _follow(self, versions: "Versions", read: Callable[[], SiteRows], bell: socket.socket) -> None:
        np.seterr(all="ignore")
        told = ""
        while True:
            versions.await_next()
            began = time.monotonic()
            try:
                rows = read()
            except DaeronError as error:
                if versions.holds_still(_BAD_FOR) and str(error) != told:
                    told = str(error)
                    self.notes.append(refused_rows(self.path, error))
                continue
            if versions.was_read_whole():
                told = ""
                self.rows.append(rows)
                bell.send(b"!")
            del rows
            time.sleep(time.monotonic() - began)  # reading gets at most half of the time


class Versions:
    """Tells when a file is whole: rows may be appended at any time, but who writes over it must finish."""

    def __init__(self, path: str, note: Callable[[Log], None]) -> None:
        self.path, self.note = path, note
        self.writers = Writers(path)
        self.content = _content(path, stamp_of(path))  # the version to read
        self.streamer: int | None = None  # the number of a writer that keeps the file open to add rows

    def is_at_rest(self) -> bool:
        """At the start, when no writer has been seen yet."""
        age = time.time() - self.content.stamp.modified / 1e9
        return self.holds_still(_UNSEEN_WAIT - age if age >= 0 else _UNSEEN_WAIT)

    def holds_still(self, seconds: float) -> bool:
        for _ in range(round(seconds / _LOOK_EVERY)):
            time.sleep(_LOOK_EVERY)
            if stamp_of(self.path) != self.content.stamp:
                return False
        return True

    def was_read_whole(self) -> bool:
        """Rows that were read while the file was written over may be a part, or a mix of the old and new."""
        if stamp_of(self.path) == self.content.stamp:
            return True
        self.writers.look()
        return not self._has_new_writer and _has_only_grown(self.path, self.content)

    @property
    def _has_new_writer(self) -> bool:
        return bool(self.writers.at_work) and self.streamer != self.writers.finished

    def await_next(self) -> None:
        before = last = self.content.stamp
        while stamp_of(self.path) == before:
            self.writers.look()
            time.sleep(_LOOK_EVERY)
        began = changed_at = time.monotonic()
        rewritten = told = False
        closings = self.writers.finished
        writing_since = began
        while True:
            stamp, now = stamp_of(self.path), time.monotonic()
            self.writers.look()
            rewritten |= stamp.inode != last.inode or stamp.size < last.size
            if stamp != last:
                last, changed_at = stamp, now
            if self.writers.finished != closings:
                closings, writing_since = self.writers.finished, now
            times = Times(waited=now - began, still=now - changed_at, writing=now - writing_since)
            shrunk = stamp.size < 0.9 * before.size
            if not rewritten and self._has_appended(times):
                rewritten = not _has_only_grown(self.path, self.content)
                if not rewritten:
                    break
            if rewritten and self._has_rewritten(times, shrunk):
                break
            if times.waited > _PATIENCE and not told:
                told = True
                self.note(
                    Log("file_open", {}, f"{self.path} is being written; the old rows stay until that ends")
                )
            time.sleep(_LOOK_EVERY)
        self.content = _content(self.path, stamp)
        self.streamer = self.writers.finished if self.writers.at_work else None
        if not self.writers.at_work:
            self.writers.at_work = None  # the next writer may be one that can't be seen

    def _has_appended(self, times: "Times") -> bool:
        if self._has_new_writer:  # it may have begun the file anew, with the same first rows
            return times.writing > _APPENDER_WAIT
        return times.still >= _LOOK_EVERY or times.waited > _LONGEST_WAIT

    def _has_rewritten(self, times: "Times", shrunk: bool) -> bool:
        if self.writers.at_work is None:
            return times.still >= (_UNSEEN_SHRUNK_WAIT if shrunk else _UNSEEN_WAIT)
        if self.writers.at_work:
            return self.streamer is not None and times.waited > _APPENDER_WAIT  # as when a log is rotated
        return times.still >= (_SHRUNK_WAIT if shrunk else _LOOK_EVERY) or times.waited > _PATIENCE


class Times(NamedTuple):
    waited: float  # since the first change
    still: float  # since the last
    writing: float  # since the present writer began, at most
