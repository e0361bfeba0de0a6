"""The progress of `daeron run`: one live line on a terminal, and a line a second in a pipe."""

import contextlib
import os
import sys
import time

from daeron.churn.trace import Change
from daeron.cli.console import say
from daeron.text.terminal import printable

_LINE_EVERY = 1.0
_MOST_NAMED = 3
_VERBS = {"kill": "killed", "leave": "stopped", "freeze": "froze", "thaw": "thawed", "join": "restarted"}


def _terminal_width() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns
    except OSError:
        return 0


class Progress:
    def __init__(self) -> None:
        self.began = self.shown_at = time.monotonic()
        self.on_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self.line = self.last_line = ""
        self.untold: dict[str, list[str]] = {}  # in a pipe, changes wait for the next line with a loss

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def show(self, line: str) -> None:
        self.line = line
        if self.on_terminal:
            # Standard output may be a file, so the width is standard error's, less room for a ^C.
            self._draw(f"{self.elapsed:6.1f} s  {line}"[: (_terminal_width() or 80) - 3])
        elif time.monotonic() > self.shown_at + _LINE_EVERY and (self.untold or line != self.last_line):
            self._write_line()

    def tell(self, change: Change, pid: int, is_new: bool) -> None:
        verb = "started" if is_new else _VERBS[change.event]
        if self.on_terminal:
            self.say(f"{verb} {change.node} (pid {pid})")
        else:
            self.untold.setdefault(verb, []).append(change.node)

    def say(self, message: str) -> None:
        if self.on_terminal:
            self._draw("")
        say(f"{self.elapsed:6.1f} s  {message}")

    def finish(self) -> None:
        if self.on_terminal:
            self._draw("")
        elif self.untold:
            self._write_line()

    def _write_line(self) -> None:
        changes = (
            f"; {verb} {', '.join(names) if len(names) <= _MOST_NAMED else len(names)}"
            for verb, names in self.untold.items()
        )
        self.say(self.line + "".join(changes))
        self.shown_at, self.last_line, self.untold = time.monotonic(), self.line, {}

    def _draw(self, line: str) -> None:
        with contextlib.suppress(OSError):
            sys.stderr.write("\r\x1b[K" + printable(line))
            sys.stderr.flush()
