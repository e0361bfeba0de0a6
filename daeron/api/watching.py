"""Tells the caller of `fit` about each new model: by a callback, and on long work by a line of progress."""

import time
from collections.abc import Callable

from daeron.api.messages import notify
from daeron.api.model import Model
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.records.result import to_model

_PROGRESS_EVERY = 5.0


class Watcher:
    def __init__(self, settings: Settings, callback: Callable[[Model], object] | None = None) -> None:
        self.settings = settings
        self.callback = callback
        self.last: object = None
        self.begin()

    def begin(self) -> None:
        self.began = self.told_at = time.monotonic()

    def __call__(self, snapshot: Snapshot) -> None:
        incumbent, now = snapshot.incumbent, time.monotonic()
        key = incumbent.loss, incumbent.gap, incumbent.verdict, snapshot.members
        if incumbent.loss is None or key == self.last:
            return
        self.last = key
        if self.callback is not None:
            self.callback(Model(to_model(self.settings, snapshot)))
        if now >= self.told_at + _PROGRESS_EVERY and not incumbent.verdict:
            self.told_at = now
            gap = "" if incumbent.gap is None else f", and the gap about {incumbent.gap:.1e}"
            notify(f"after {now - self.began:.0f} s the loss is {incumbent.loss:.8g}{gap}")
