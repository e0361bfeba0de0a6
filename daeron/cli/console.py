"""Text for people. Messages go to standard error, and results to standard output."""

import contextlib
import sys

from daeron.text.terminal import printable


def say(message: str) -> None:
    with contextlib.suppress(OSError):
        sys.stderr.write(printable(message) + "\n")
        sys.stderr.flush()


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))
