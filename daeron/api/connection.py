"""A look at a job that runs elsewhere."""

import os
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any, Self

from daeron.api.conclusion import TIME_WAS_UP, conclude
from daeron.api.job import patience
from daeron.api.messages import flags_explained, warn_caller
from daeron.api.model import Model
from daeron.remote.client import Client, NoAnswer, model_of, status_json
from daeron.remote.job_end import has_ended
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.messages import Overview

_LOOK_EVERY = 0.1
_ANSWER_PATIENCE = 1.0


def connect(
    join: str, secret_file: str | os.PathLike[str] | None = None, *, socks: str = "", insecure: bool = False
) -> "Connection":
    """The job whose coordinator is at `join`. Raises DaeronError if none answers there."""
    if not isinstance(join, str):
        raise InputError(f"join must be text, such as '127.0.0.1:7000', not {join!r}")
    with flags_explained():
        return Connection(Client(join, os.fspath(secret_file or ""), socks, insecure))


class Connection:
    """It only looks: closing it leaves the job running."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._lock = threading.Lock()  # a socket serves one thread at a time
        self._finalizer = weakref.finalize(self, client.close)
        try:
            self._last = client.overview()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._finalizer()

    def status(self) -> dict[str, Any]:
        """What `daeron status --json` prints."""
        return status_json(self._look(), self._client.address)

    def model(self) -> Model | None:
        """The present model, converged or not. None until there is one."""
        record = model_of(self._look())
        return None if record is None else Model(record)

    def wait(self, seconds: float | None = None) -> Model:
        """The model of the live nodes, once it has converged.

        After `seconds`, or if the job is stopped first, it is the last one, with a `ConvergenceWarning`.
        """
        if seconds is None and self._last.settings.loss == "external":
            raise InputError("a job of agents has no end to wait for; give seconds, or use model or models")
        began = time.monotonic()
        for overview in self._looks(seconds):
            if overview.settled:
                break
        last = self._last
        reason = TIME_WAS_UP if time.monotonic() >= began + patience(seconds) else "the job has ended"
        if model_of(last) is None:
            raise DaeronError(f"{reason} before there was a model")
        record, doubts = conclude(last.settings, last.snapshot, "" if last.settled else reason)
        for doubt in doubts * (last.settings.loss != "external"):
            warn_caller(doubt)
        return Model(record)

    def models(self, seconds: float | None = None, *, follow: bool = False) -> Iterator[Model]:
        """The present model and then each new one, up to ten a second, until the fit or the job has ended.

        With `follow`, it goes on after a fit has ended, since the nodes may change again.
        """
        shown: object = None
        for overview in self._looks(seconds):
            if (snapshot := overview.snapshot) is not None:
                incumbent = snapshot.incumbent
                key = incumbent.best.tobytes(), incumbent.loss, incumbent.verdict, snapshot.members
                if key != shown and (record := model_of(overview)) is not None:
                    shown = key
                    yield Model(record)
            if overview.settled and not follow:
                return

    def _look(self, **limits: float) -> Overview:
        with self._lock:
            if not self._finalizer.alive:
                raise DaeronError("the connection is closed")
            self._last = self._client.overview(**limits)
            return self._last

    def _looks(self, seconds: float | None) -> Iterator[Overview]:
        """They outlast a coordinator that is away, as the nodes do."""
        deadline = time.monotonic() + patience(seconds)
        while True:
            try:
                yield self._look(patience=_ANSWER_PATIENCE)
            except NoAnswer:
                if has_ended(self._last, self._client):
                    return
            if (left := deadline - time.monotonic()) <= 0:
                return
            time.sleep(min(_LOOK_EVERY, left))
