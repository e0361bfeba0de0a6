"""Writes that are owed. One that fails, as on a full disk, is tried until it succeeds or is replaced."""

import threading
import time
from collections.abc import Callable, Hashable

from daeron_node.records.files import Warn

RETRY_PAUSE = 0.25
_MOST_OWED = 100  # for one place
_LAST_PATIENCE = 0.5

Write = Callable[[], None]


class Backlog:
    """A place is a file or a folder, as the user is told of it. Its writes are made in order."""

    def __init__(self, warn: Warn) -> None:
        self.warn = warn
        self.owed: dict[str, dict[Hashable, Write]] = {}
        self.errors: dict[str, str] = {}  # by place
        self.lock = threading.Lock()

    def put(self, place: str, write: Write, key: Hashable = None) -> None:
        """It replaces a write that is owed under the same place and key."""
        with self.lock:
            writes = self.owed.setdefault(place, {})
            if key not in writes and len(writes) >= _MOST_OWED:
                writes.popitem()
            writes[key] = write

    def owes(self, place: str, key: Hashable = None) -> bool:
        return key in self.owed.get(place, ())

    def failure(self, *spared: str) -> str:
        """Why something is not stored, or "". The places that are `spared` don't count."""
        failing = [(place, error) for place, error in self.errors.copy().items() if place not in spared]
        return "; ".join(f"can't write {place} ({error})" for place, error in failing[:3])

    def attempt(self, place: str) -> None:
        for key, write in self.owed.get(place, {}).copy().items():
            try:
                write()
            except OSError as error:
                another_is_writing = isinstance(error, BlockingIOError)
                if not (self.errors or another_is_writing):
                    self.warn(f"warning: can't write {place} ({error.strerror}); trying again until it works")
                self.errors[place] = error.strerror or str(error)
                return
            with self.lock:
                writes = self.owed[place]
                if writes.get(key) is write:
                    del writes[key]
                if not writes:
                    del self.owed[place]
        self.errors.pop(place, None)

    def attempt_all(self) -> None:
        for place in list(self.owed):
            self.attempt(place)


def last_attempts(backlog: Backlog) -> None:
    """For a process that is about to end."""
    deadline = time.monotonic() + _LAST_PATIENCE
    backlog.attempt_all()
    while backlog.owed and time.monotonic() < deadline:
        time.sleep(RETRY_PAUSE / 5)
        backlog.attempt_all()


class Writer:
    """Works off a backlog from a thread, since others wait for a loop while the disk syncs."""

    def __init__(self, warn: Warn) -> None:
        self.backlog = Backlog(warn)
        self.news = threading.Event()
        self.working = threading.Lock()
        self.finishing = False
        self.thread = threading.Thread(target=self._work, daemon=True)

    def put(self, place: str, write: Write, key: Hashable = None) -> None:
        self.backlog.put(place, write, key)
        self.news.set()
        if self.thread.ident is None:
            self.thread.start()

    def _work(self) -> None:
        pause = RETRY_PAUSE
        while not self.finishing:
            self.news.wait(pause if self.backlog.owed else None)
            self.news.clear()
            began = time.monotonic()
            self.flush()
            pause = RETRY_PAUSE + 5 * (time.monotonic() - began)  # a wide model takes seconds to spell

    def flush(self) -> None:
        """Returns once each write that is owed has been tried."""
        with self.working:
            self.backlog.attempt_all()

    def finish(self) -> None:
        self.finishing = True
        self.news.set()
        if self.thread.ident is not None:
            self.thread.join()
        last_attempts(self.backlog)
