"""Whether some program is in the midst of writing a file, by Linux's inotify.

A file's size and time can't tell a writer that pauses from one that has finished.
"""

import contextlib
import os
import struct
import sys
from collections.abc import Iterator

_MODIFIED, _CLOSED, _MOVED_HERE, _OVERFLOW = 0x2, 0x8, 0x80, 0x4000
_EVENT = struct.Struct("iIII")  # the watch, the mask, a cookie, and the length of the name that follows


class Writers:
    def __init__(self, path: str) -> None:
        self.path = path
        # None until something is seen, as on other systems and for a writer on another machine.
        self.at_work: bool | None = None
        self.finished = 0  # writers so far
        self.name = b""
        self.descriptor = self.watch = -1
        if sys.platform == "linux":
            import ctypes

            self.libc = ctypes.CDLL(None)
            self.descriptor = self.libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self.look()

    def look(self) -> None:
        if self.descriptor < 0:
            return
        for watch, mask, name in self._events():
            if mask & _OVERFLOW:
                self.at_work = None
            elif (watch, name) == (self.watch, self.name):
                self.at_work = bool(mask & _MODIFIED)
                self.finished += not self.at_work
        # The folder is watched, so that a new file of the same name is seen. A link may have changed.
        folder, name = os.path.split(os.fsencode(os.path.realpath(self.path)))
        watch = self.libc.inotify_add_watch(self.descriptor, folder, _MODIFIED | _CLOSED | _MOVED_HERE)
        if (watch, name) != (self.watch, self.name):
            if watch != self.watch:
                self.libc.inotify_rm_watch(self.descriptor, self.watch)
            self.watch, self.name, self.at_work = watch, name, None

    def _events(self) -> Iterator[tuple[int, int, bytes]]:
        with contextlib.suppress(BlockingIOError):
            data, start = os.read(self.descriptor, 2**20), 0
            while start < len(data):
                watch, mask, _, length = _EVENT.unpack_from(data, start)
                start += _EVENT.size + length
                yield watch, mask, data[start - length : start].rstrip(b"\0")
