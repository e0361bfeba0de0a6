"""Writing to an output folder without losing what is there, and without stopping when the disk is full."""

import contextlib
import errno
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from daeron_node.errors import InputError
from daeron_node.system import replace, try_lock

Warn = Callable[[str], None]

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_WARN_EVERY = 60.0
OWNER_ONLY = 0o700


def write_atomically(
    path: Path, content: bytes, durable: bool = False, keep_as: Path | None = None, writer: str = ""
) -> None:
    """A reader sees the old content or the new. The old file becomes `keep_as`.

    A `writer` that keeps its name across restarts reuses its draft, so kills leave no litter.
    """
    draft = path.with_name(f".{path.name}.{writer or os.getpid()}")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if keep_as is not None:
            with contextlib.suppress(FileNotFoundError):
                replace(path, keep_as)
        replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


class WriteGuard:
    """A context in which a failed write is a warning, given at most once a minute."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self.warn = path, warn
        self.failing, self.warned_at = False, -math.inf

    def __enter__(self) -> None:
        if self.failing:
            with contextlib.suppress(OSError):  # the disk may have been too full for the folder itself
                make_private_folder(self.path.parent)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if (
            isinstance(error, OSError)
            and not self.failing
            and time.monotonic() > self.warned_at + _WARN_EVERY
        ):
            self.warned_at = time.monotonic()
            self.warn(f"warning: can't write {self.path} ({error.strerror}); the fit goes on without it")
        self.failing = isinstance(error, OSError)
        return self.failing


def make_private_folder(path: Path) -> None:
    """It and each missing parent are for their owner alone. A folder that exists stays as it is."""
    try:
        path.mkdir(OWNER_ONLY, exist_ok=True)
    except FileNotFoundError:
        if path.parent == path:
            raise
        make_private_folder(path.parent)
        path.mkdir(OWNER_ONLY, exist_ok=True)


def make_folder(path: Path) -> bool:
    """False if the disk is full, which the writes that follow will warn of."""
    try:
        make_private_folder(path)
    except OSError as error:
        if error.errno in _DISK_FULL:
            return False
        raise InputError(f"can't make the folder {path}: {error.strerror}; choose another --out") from None
    return True


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Raises BlockingIOError while another process is within."""
    make_private_folder(path.parent)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
    try:
        free = True
        with contextlib.suppress(OSError):  # some network file systems have no locks
            free = try_lock(descriptor)
        if not free:
            raise BlockingIOError(errno.EAGAIN, "another process is writing there")
        yield
    finally:
        os.close(descriptor)


def hold_lock(path: Path, taken: str) -> None:
    """Keeps other processes from `path` until this one ends, however it ends. `taken` is the error."""
    if not make_folder(path.parent):
        return
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
    except OSError as error:
        if error.errno in _DISK_FULL:
            return
        raise InputError(f"can't write in {path.parent}: {error.strerror}; choose another --out") from None
    try:
        free = try_lock(descriptor)
    except OSError:
        return  # some network file systems have no locks; the coordinator still refuses a name in use
    if not free:
        os.close(descriptor)
        raise InputError(taken)
