"""The coordinator's stored summaries: one file for each site, framed as a checkpoint is."""

from pathlib import Path
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.limits import MAX_MESSAGE_BYTES
from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.protocol.profiles import Profile
from daeron_node.protocol.settings import Settings, differences
from daeron_node.protocol.shapes import check_profile, require
from daeron_node.protocol.state import is_valid_name
from daeron_node.protocol.summaries import Summary
from daeron_node.protocol.summary_checks import check_summary
from daeron_node.records import layout
from daeron_node.records.checkpoint import framed, unframed
from daeron_node.records.files import Warn, make_private_folder, write_atomically
from daeron_node.records.first_summaries import FirstKept, upgraded

FORMAT = 2
_MAGIC = b"DAERONSM"


class Kept(NamedTuple):
    name: str
    time: float  # of the wall clock
    summary: Summary
    settings: Settings
    profile: Profile = Profile()
    replicas: tuple[str, ...] = ()  # the other names under which these rows have visited


def _from_bytes(data: bytes) -> Kept:
    body = unframed(data, _MAGIC, FORMAT)
    if data[len(_MAGIC)] > 1:  # the format, which follows the magic
        return unpack(Kept, body)
    first = unpack(FirstKept, body)
    return Kept(first.name, first.time, upgraded(first.summary), first.settings)


class SummaryFiles:
    def __init__(self, out: Path, warn: Warn) -> None:
        self.folder, self.warn = layout.summaries_folder(out), warn

    def _path(self, name: str) -> Path:
        # Some file systems take North and north for one name.
        return self.folder / ("".join("+" * letter.isupper() + letter for letter in name) + ".summary")

    def place_of(self, name: str) -> str:
        return str(self._path(name))

    def load(self, settings: Settings) -> list[Kept]:
        found = []
        for path in sorted(self.folder.glob("*.summary")):
            try:
                with open(path, "rb") as file:
                    kept = _from_bytes(file.read(MAX_MESSAGE_BYTES))
                check_summary(kept.summary)
                check_profile(kept.profile, kept.summary.schema)
                require(is_valid_name(kept.name) and self._path(kept.name) == path, "it is another site's")
                require(not differences(settings, kept.settings), "it is another job's")
                found.append(kept)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            except (BadMessage, OSError) as error:
                self.warn(
                    f"warning: {path} is of no use ({error}); that site counts again from its next visit"
                )
        return found

    def save(self, name: str, kept: Kept | None) -> None:
        """None deletes it. Raises OSError."""
        if kept is None:
            self._path(name).unlink(missing_ok=True)
        else:
            make_private_folder(self.folder)
            write_atomically(self._path(name), framed(pack(kept), _MAGIC, FORMAT), durable=True, writer="new")
