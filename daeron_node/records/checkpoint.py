"""Stored state: 8 bytes of magic, the format, a CRC-32 of the rest, and a msgpack record."""

import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.limits import MAX_MESSAGE_BYTES
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_snapshot
from daeron_node.protocol.state import Snapshot
from daeron_node.records.files import Warn, make_private_folder, write_atomically

FORMAT = 3  # each format's records have more fields at their ends, which in older ones read as the defaults
_MAGIC = b"DAERONCK"
_HEADER = struct.Struct("<8sII")


class Checkpoint(NamedTuple):
    job: str
    settings: Settings
    snapshot: Snapshot | None
    incarnation: int = 0
    public: bool = False


def _checksum(version: int, body: bytes) -> int:
    return zlib.crc32(body, version)


def framed(body: bytes, magic: bytes, version: int) -> bytes:
    return _HEADER.pack(magic, version, _checksum(version, body)) + body


def unframed(data: bytes, magic: bytes, latest: int) -> bytes:
    """Raises BadMessage for a damaged file, and InputError for a whole one from a later daeron."""
    if len(data) < _HEADER.size or not data.startswith(magic):
        raise BadMessage("it is no checkpoint")
    _, version, checksum = _HEADER.unpack_from(data)
    body = data[_HEADER.size :]
    if checksum != _checksum(version, body):
        raise BadMessage("its checksum is wrong")
    if version > latest:
        raise InputError(f"it has format {version}, and this daeron reads format {latest}; upgrade daeron")
    return body


def to_bytes(checkpoint: Checkpoint) -> bytes:
    return framed(pack(checkpoint), _MAGIC, FORMAT)


def from_bytes(data: bytes) -> Checkpoint:
    checkpoint = unpack(Checkpoint, unframed(data, _MAGIC, FORMAT))
    check_snapshot(checkpoint.snapshot)
    try:
        check_settings(checkpoint.settings)
    except InputError as error:
        raise BadMessage(str(error)) from None
    return checkpoint


class CheckpointFile:
    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self.previous = path, path.with_suffix(".prev")
        self.warn = warn
        self.whole = True

    def load(self) -> Checkpoint | None:
        for path, fallback in ((self.path, "the one before it"), (self.previous, "the other nodes")):
            try:
                with open(path, "rb") as file:
                    return from_bytes(file.read(MAX_MESSAGE_BYTES + _HEADER.size + 1))
            except FileNotFoundError:
                pass
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            except (BadMessage, OSError) as error:
                self.whole = False
                self.warn(f"warning: the checkpoint {path} is damaged ({error}); falling back to {fallback}")
        return None

    def save(self, checkpoint: Checkpoint, durable: bool = True) -> None:
        """Raises OSError."""
        make_private_folder(self.path.parent)
        # A damaged file must not push the last whole one out.
        keep_as = self.previous if self.whole else None
        write_atomically(self.path, to_bytes(checkpoint), durable, keep_as, writer="new")
        self.whole = True
