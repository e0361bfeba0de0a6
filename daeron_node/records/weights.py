"""A training job's checkpoint. In any checkpoint's frame: a header's length, the header, and the numbers.

The numbers are each parameter in float32, and then for Adam each mean squared gradient in bfloat16.
"""

import struct
from pathlib import Path
from typing import NamedTuple

from daeron_node.arrays import Counters
from daeron_node.errors import InputError
from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.records.checkpoint import framed, unframed
from daeron_node.records.files import Warn, make_private_folder, write_atomically

FORMAT = 1
_MAGIC = b"DAERONWT"
_LENGTH = struct.Struct("<I")


class Header(NamedTuple):
    model: str
    anchor: int
    steps: int
    held: Counters  # rows: the writers, and the last change of each that the numbers include


def to_bytes(header: Header, numbers: bytes) -> bytes:
    packed = pack(header)
    return framed(b"".join((_LENGTH.pack(len(packed)), packed, numbers)), _MAGIC, FORMAT)


def from_bytes(data: bytes) -> tuple[Header, bytes]:
    body = unframed(data, _MAGIC, FORMAT)
    if len(body) < _LENGTH.size:
        raise BadMessage("cut short")
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    return unpack(Header, body[_LENGTH.size : end]), body[end:]


class WeightsFile:
    def __init__(self, checkpoint: Path, warn: Warn) -> None:
        """Beside the node's `checkpoint`, under its lock."""
        self.path = checkpoint.with_suffix(".weights")
        self.previous = checkpoint.with_suffix(".weights-prev")
        self.warn = warn
        self.is_whole = True

    def load(self, model: str) -> tuple[Header, bytes] | None:
        for path, fallback in ((self.path, "the one before it"), (self.previous, "the other workers")):
            try:
                header, numbers = from_bytes(path.read_bytes())
            except FileNotFoundError:
                continue
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            except (BadMessage, OSError) as error:
                self.is_whole = False
                self.warn(f"warning: the checkpoint {path} is damaged ({error}); falling back to {fallback}")
                continue
            if header.model != model:
                raise InputError(f"{path} is of another model: {header.model}, where this is {model}")
            return header, numbers
        return None

    def save(self, header: Header, numbers: bytes) -> None:
        """Raises OSError."""
        make_private_folder(self.path.parent)
        # A damaged file must not push the last whole one out.
        keep_as = self.previous if self.is_whole else None
        write_atomically(self.path, to_bytes(header, numbers), durable=True, keep_as=keep_as, writer="new")
        self.is_whole = True
