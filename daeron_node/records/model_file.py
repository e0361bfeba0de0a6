"""The model.json that a running process keeps up to date."""

import threading
from itertools import takewhile
from pathlib import Path

from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import has_model
from daeron_node.protocol.state import Snapshot
from daeron_node.records.files import make_private_folder, write_atomically
from daeron_node.records.model import model_pieces
from daeron_node.records.result import to_model


class ModelFile:
    """A wide model takes seconds to spell, for which the caller's loop must not fall silent."""

    def __init__(self, path: Path, writer: str) -> None:
        self.path, self.writer, self.place = path, writer, str(path)
        self.thread: threading.Thread | None = None
        self.outdated = False  # what the thread is writing
        self.failed = False  # the thread's write

    def write(self, settings: Settings, snapshot: Snapshot | None) -> None:
        """None deletes the file. Raises OSError."""
        self._interrupt()
        if snapshot is None:
            self.path.unlink(missing_ok=True)
        else:
            self._write(settings, snapshot)

    def write_soon(self, settings: Settings, snapshot: Snapshot) -> None:
        self._interrupt()
        self.thread = threading.Thread(target=self._try_to_write, args=(settings, snapshot), daemon=True)
        self.thread.start()

    @property
    def busy(self) -> bool:
        return self.thread is not None and self.thread.is_alive()

    def flush(self) -> None:
        if self.thread is not None:
            self.thread.join()

    def _interrupt(self) -> None:
        self.outdated = True
        self.flush()
        self.outdated = self.failed = False

    def _try_to_write(self, settings: Settings, snapshot: Snapshot) -> None:
        try:
            self._write(settings, snapshot)
        except OSError:
            self.failed = True

    def _write(self, settings: Settings, snapshot: Snapshot) -> None:
        if not has_model(settings, snapshot.schema):
            return
        pieces = model_pieces(to_model(settings, snapshot))
        content = b"".join(takewhile(lambda _: not self.outdated, pieces))
        if not self.outdated:
            make_private_folder(self.path.parent)
            write_atomically(self.path, content, writer=self.writer)
