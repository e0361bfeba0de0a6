"""The folder of finished models, so that sites which go home after a fit don't take it with them."""

import contextlib
import re
from datetime import UTC, datetime
from pathlib import Path

from daeron_node.errors import InputError
from daeron_node.protocol.finished import fit_key, key_of
from daeron_node.protocol.messages import KeptModel
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.records import layout
from daeron_node.records.files import Warn, locked, make_private_folder, write_atomically
from daeron_node.records.model import Model, model_pieces, model_to_json, read_model
from daeron_node.records.result import to_model

MOST_MODELS = 100
_NAME = re.compile(r"([0-9]{6,18})-[0-9]+-nodes-[0-9]+-rows\.json")


class ModelHistory:
    """Nodes that share the folder add to it while the coordinator is away, so each change takes a lock."""

    def __init__(self, out: Path, settings: Settings, say: Warn) -> None:
        self.folder, self.settings, self.say = layout.models_folder(out), settings, say
        self.place, self.lock = str(self.folder), layout.models_lock(out)
        self.kept: list[KeptModel] = []  # the oldest first
        self.keys: dict[str, int] = {}  # by file
        self.number = 0
        self.latest: Model | None = None

    def refresh(self) -> None:
        """Takes in what other processes have added or dropped."""
        found = list(filter(None, (_NAME.fullmatch(path.name) for path in self.folder.glob("*.json"))))
        files = {f"{self.folder.name}/{name[0]}" for name in found}
        self.kept = [kept for kept in self.kept if kept.file in files]
        self.keys = {file: key for file, key in self.keys.items() if file in files}
        for number, name in sorted((int(name[1]), name[0]) for name in found):
            if number > self.number:
                self.number = number
                try:
                    self._note(name, read_model(self.folder / name))
                except InputError as error:
                    self.say(f"warning: {error}; it is left as it is")

    def _note(self, name: str, model: Model) -> None:
        members, rows, made = (model.details.get(key) for key in ("members", "rows", "time"))
        named = isinstance(members, list) and all(isinstance(member, str) for member in members)
        if not (named and type(rows) is int and 0 < rows < 2**60 and isinstance(made, str)):
            raise InputError(f"{self.folder / name} lacks its members, rows or time")
        kept = KeptModel(f"{self.folder.name}/{name}", tuple(members or ()), rows, made[:40])
        self.kept.append(kept)
        self.keys[kept.file] = fit_key(kept.members, rows, model.details.get("objective"))
        self.latest = model

    def holds(self, key: int) -> bool:
        return key in self.keys.values()

    @property
    def fullest(self) -> KeptModel | None:
        """The latest of those that have the most rows."""
        return max(reversed(self.kept), key=lambda kept: kept.rows, default=None)

    def has_finished(self, snapshot: Snapshot) -> bool:
        """Whether some model here is of the same members and as many rows."""
        return any((kept.members, kept.rows) == (snapshot.members, snapshot.rows) for kept in self.kept)

    def add(self, snapshot: Snapshot, unless_held: bool = False) -> None:
        """Makes it the last model, or with `unless_held` is content to find it anywhere. Raises OSError."""
        with locked(self.lock):
            self.refresh()
            if unless_held and self.holds(key_of(snapshot)):
                return
            model = to_model(self.settings, snapshot)
            if self.latest and self.has_finished(snapshot) and _numbers(self.latest) == _numbers(model):
                self.keys[self.kept[-1].file] = key_of(snapshot)  # its loss may differ by rounding
                return
            model.details["time"] = datetime.now(UTC).isoformat(timespec="seconds")
            name = f"{self.number + 1:06}-{snapshot.process_count}-nodes-{snapshot.rows}-rows.json"
            make_private_folder(self.folder)
            write_atomically(self.folder / name, b"".join(model_pieces(model)), durable=True, writer="new")
            self.number += 1
            self._note(name, model)
            while len(self.kept) > MOST_MODELS and (spare := self._most_spare()):
                self.kept.remove(spare)
                with contextlib.suppress(OSError):
                    (self.folder.parent / spare.file).unlink()

    def _most_spare(self) -> KeptModel | None:
        """The oldest that has a successor of the same members, or else the oldest that no site needs.

        A site needs the last model that counts its rows, since it may have gone for good.
        """
        newest = {kept.members: kept for kept in self.kept}
        last_of_site = {member: kept.file for kept in self.kept for member in kept.members}
        needed = {*last_of_site.values(), self.fullest and self.fullest.file}
        spare = (kept for kept in self.kept if kept.file not in needed)
        return min(spare, key=lambda kept: newest[kept.members] is kept, default=None)


def _numbers(model: Model) -> tuple[object, ...]:
    record = model_to_json(model)
    return record["intercept"], record["coef"], record["members"]
