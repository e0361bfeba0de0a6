"""What a consortium's parties keep on disk: keys, and a site's ledger and log."""

import datetime
import json
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from daeron_node.consortium.keys import KEY_BYTES, PrivateKey
from daeron_node.decoding import decoded
from daeron_node.errors import InputError
from daeron_node.records.files import make_private_folder, write_atomically

AUDIT_FORMAT = 1
_KEY_FORMAT = "daeron-private-key-1"


def write_key(path: Path) -> PrivateKey:
    seed = os.urandom(KEY_BYTES)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists already; --public prints its public key again") from None
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None
    try:
        with open(descriptor, "w") as file:
            file.write(f"{_KEY_FORMAT} {seed.hex()}\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise InputError(f"can't write {path}: {error.strerror}") from None
    return PrivateKey(seed)


def read_key(path: str | os.PathLike[str]) -> PrivateKey:
    try:
        with open(path, "rb") as file:
            text = decoded(file.read(1024)) or ""
    except OSError as error:
        raise InputError(f"can't read the key file {path}: {error.strerror}") from None
    if not (found := re.fullmatch(rf"{_KEY_FORMAT}\s+([0-9a-f]{{{2 * KEY_BYTES}}})", text.strip())):
        raise InputError(f"{path} holds no private key; make one with `daeron key FILE`")
    return PrivateKey(bytes.fromhex(found[1]))


class Folder:
    """A ledger's store."""

    def __init__(self, path: Path) -> None:
        make_private_folder(path)
        self.path = path

    def __iter__(self) -> Iterator[str]:
        return iter(os.listdir(self.path))

    def __getitem__(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            raise KeyError(name) from None

    def __setitem__(self, name: str, content: bytes) -> None:
        write_atomically(self.path / name, content, durable=True, writer="draft")


def append_to_audit(path: Path, event: str, fields: dict[str, Any]) -> None:
    """Unlike a job's logs it is never cut, and a failed write raises OSError: no line, no answer."""
    now = time.time()
    when = datetime.datetime.fromtimestamp(now, datetime.UTC).isoformat(timespec="seconds")
    record = {"when": when, "event": event, **fields, "time": round(now, 3), "format": AUDIT_FORMAT}
    with open(path, "a+b") as file:
        file.seek(max(file.tell() - 1, 0))
        was_cut_off = file.read(1) not in (b"", b"\n")
        file.write(b"\n" * was_cut_off + json.dumps(record).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
