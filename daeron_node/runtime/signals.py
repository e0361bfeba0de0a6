"""Requests to end: SIGTERM, Ctrl-C, a closed terminal, and the death of the launcher."""

import os
import signal
from types import FrameType


class Ending(BaseException):
    """Raised at once by a signal that arrives before there is anything to wind up."""


class Signals:
    """`descriptors` become readable on a request, since a signal alone would not end a poll."""

    def __init__(self, lifeline: int | None) -> None:
        self.requested = self.orderly = False
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        self.descriptors = [reader] if lifeline is None else [reader, lifeline]
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self._handle)

    def _handle(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C ends a process that is stuck in its work
        first, self.requested = not self.requested, True
        if first and not self.orderly:
            raise Ending

    def woke(self, descriptor: int) -> None:
        """Call when one of `descriptors` is readable."""
        if not os.read(descriptor, 64):
            self.requested = True
