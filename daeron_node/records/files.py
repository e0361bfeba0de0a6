"""Writing to an output folder without losing what is there, and without stopping when the disk is full."""

import contextlib
import fcntl
import os
from collections.abc import Callable
from pathlib import Path

from daeron_node.errors import InputError

Warn = Callable[[str], None]


def write_atomically(path: Path, content: bytes, durable: bool = False, keep_as: Path | None = None) -> None:
    """A reader sees the old content or the new. The old file becomes `keep_as`."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if keep_as is not None:
            with contextlib.suppress(FileNotFoundError):
                os.replace(path, keep_as)
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


class WriteGuard:
    """A context in which a failed write is a warning, given once until a write succeeds again."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self.warn, self.failing = path, warn, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if isinstance(error, OSError) and not self.failing:
            self.warn(f"warning: can't write {self.path} ({error.strerror}); the fit goes on without it")
        self.failing = isinstance(error, OSError)
        return self.failing


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make the folder {path}: {error.strerror}; choose another --out") from None


def hold_lock(path: Path, taken: str) -> int:
    """Keeps other processes from `path` until this one ends, however it ends. `taken` is the error."""
    make_folder(path.parent)
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        raise InputError(f"can't write in {path.parent}: {error.strerror}; choose another --out") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(taken) from None
    except OSError:
        pass  # some network file systems have no locks; the coordinator still refuses a name in use
    return descriptor
