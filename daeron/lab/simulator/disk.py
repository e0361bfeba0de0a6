"""The coordinator's disk, which may fill up."""

import errno

from daeron_node.protocol.finished import key_of
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.records.summaries import Kept


class Disk:
    place = "models"

    def __init__(self, settings: Settings) -> None:
        self.checkpoint = Checkpoint("", settings, None)
        self.summaries: dict[str, Kept] = {}
        self.models: set[int] = set()  # the keys of the finished ones
        self.full = False

    def _need_room(self) -> None:
        if self.full:
            raise OSError(errno.ENOSPC, "No space left on device")

    def add(self, snapshot: Snapshot) -> None:
        self._need_room()
        self.models.add(key_of(snapshot))

    def holds(self, key: int) -> bool:
        return key in self.models

    def place_of(self, name: str) -> str:
        return f"{name}.summary"

    def save(self, name: str, kept: Kept | None) -> None:
        if kept is None:
            self.summaries.pop(name, None)
        else:
            self._need_room()
            self.summaries[name] = kept

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self._need_room()
        self.checkpoint = checkpoint
