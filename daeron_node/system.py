"""All that differs between Linux, macOS and Windows. Imports are late, since most modules import this one."""

import contextlib
import os
import signal
import socket
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from daeron_node.errors import InputError

if sys.platform != "win32":  # here, or each forked node would load them for itself
    import fcntl
    import resource

if TYPE_CHECKING:
    from subprocess import Popen

# Windows has no such signals. There they are only names for what `signal_process` is to do.
KILL: int = getattr(signal, "SIGKILL", 9)
FREEZE: int = getattr(signal, "SIGSTOP", 19)
THAW: int = getattr(signal, "SIGCONT", 18)
BINARY: int = getattr(os, "O_BINARY", 0)
# How long TCP retransmits to a vanished address; left alone, Linux goes on for a quarter of an hour.
# Windows gives up soon by itself, and Wine fails every connection that has the option.
UNACKNOWLEDGED_MS = 0 if sys.platform == "win32" else 4000

_MOST_DESCRIPTORS = 16384
_MOST_DESCRIPTORS_ON_MACOS = 10240  # OPEN_MAX, above which setrlimit fails whatever the hard limit says
_REPLACE_PAUSES = (0.001, 0.004, 0.015, 0.03, 0.05, 0.1)


# Processes


def can_fork() -> bool:
    """On macOS, Accelerate, which NumPy computes with, is not safe in a forked process."""
    method = os.environ.get("DAERON_START_METHOD", "")
    if method not in ("", "spawn"):
        raise InputError(f"DAERON_START_METHOD can only be 'spawn', not {method!r}")
    return not method and sys.platform != "darwin" and hasattr(os, "fork")


def ending_signals() -> list[int]:
    """Those that ask a process to end: `kill`, Ctrl-C, and a closed terminal or Ctrl-Break."""
    numbers: list[int] = [signal.SIGTERM, signal.SIGINT]
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    return numbers


def spawn_python(arguments: list[str], descriptor: int, environment: dict[str, str]) -> "Popen[bytes]":
    """Starts Python out of Ctrl-C's reach, with a pipe as its input. Its last argument is for `adopt`."""
    import subprocess

    if sys.platform == "win32":
        import msvcrt

        handle = msvcrt.get_osfhandle(descriptor)
        os.set_handle_inheritable(handle, True)
        # A virtual environment's python.exe only starts the real one, which we could then not kill.
        return subprocess.Popen(
            [getattr(sys, "_base_executable", sys.executable), *arguments, str(handle)],
            bufsize=0,
            stdin=subprocess.PIPE,
            env=environment | {"__PYVENV_LAUNCHER__": sys.executable},
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]}),
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )
    else:
        return subprocess.Popen(
            [sys.executable, *arguments, str(descriptor)],
            bufsize=0,
            stdin=subprocess.PIPE,
            env=environment,
            pass_fds=[descriptor],
            process_group=0,
        )


def adopt(argument: str) -> int:
    """In a process that `spawn_python` started, the descriptor that it was given."""
    descriptor = int(argument)
    if sys.platform == "win32":
        import msvcrt

        descriptor = msvcrt.open_osfhandle(descriptor, BINARY)
    else:
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # its process group is not the terminal's
    os.set_inheritable(descriptor, False)
    return descriptor


def signal_process(process: "Popen[bytes]", number: int) -> None:
    """Windows can't ask a process to end, so there the end of its input stands for any other signal."""
    if sys.platform != "win32":
        process.send_signal(number)
    elif number == KILL:
        process.kill()
    elif number in (FREEZE, THAW):
        import ctypes

        ntdll = ctypes.windll.ntdll
        call = ntdll.NtSuspendProcess if number == FREEZE else ntdll.NtResumeProcess
        call(ctypes.c_void_p(int(vars(process)["_handle"])))
    elif process.stdin is not None:
        process.stdin.close()


def unexplained_status(status: int) -> int:
    """For a process that ended without a word. On Windows, whoever kills a process chooses its status."""
    return -KILL if sys.platform == "win32" and status else status


def command_line(words: Sequence[str]) -> str:
    """As a user would type it into this system's shell."""
    import shlex
    import subprocess

    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def prepare_console() -> None:
    """A Windows console shows escape sequences as text until it is told to obey them."""
    if sys.platform == "win32":
        import ctypes

        kernel, mode, obey_escapes = ctypes.windll.kernel32, ctypes.c_ulong(), 0x4
        for stream in (-11, -12):  # standard output and error
            handle = ctypes.c_void_p(kernel.GetStdHandle(stream))
            if kernel.GetConsoleMode(handle, ctypes.byref(mode)):
                kernel.SetConsoleMode(handle, mode.value | obey_escapes)


# Files


def config_home() -> Path:
    """The user's folder for configuration. Raises RuntimeError for a user without a home."""
    named = os.environ.get("XDG_CONFIG_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    if sys.platform == "win32":
        return Path(os.environ.get("APPDATA") or Path.home() / "AppData" / "Roaming")
    return Path.home() / ("Library/Application Support" if sys.platform == "darwin" else ".config")


def try_lock(descriptor: int) -> bool:
    """False if another process has the lock. Raises OSError where the file system has no locks."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        # msvcrt.locking would do, but under Wine it doesn't say why it failed.
        kernel, lock_violation = ctypes.WinDLL("kernel32", use_last_error=True), 33
        if not kernel.LockFile(ctypes.c_void_p(msvcrt.get_osfhandle(descriptor)), 0, 0, 1, 0):
            if ctypes.get_last_error() != lock_violation:
                raise ctypes.WinError(ctypes.get_last_error())
            return False
    else:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def replace(source: Path, target: Path) -> None:
    """Windows refuses while anyone has either file open, as readers and virus scanners briefly do."""
    for pause in _REPLACE_PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


# Sockets


def local_listener() -> tuple[socket.socket, str]:
    """A socket that only this machine reaches, and its name for ZeroMQ. On Linux it takes no port."""
    if sys.platform == "linux":
        name = f"daeron-{os.urandom(8).hex()}"
        return socket.create_server(f"\0{name}", family=socket.AF_UNIX), f"ipc://@{name}"
    else:
        listener = socket.create_server(("127.0.0.1", 0))
        return listener, f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def notice_dead_peers(connection: socket.socket) -> None:
    """A peer whose machine has vanished never closes its connection."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "linux":
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 20)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 5)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKNOWLEDGED_MS)


# Limits


def descriptor_limit() -> int:
    """Raises this process's limit as far as is useful and allowed, and returns it."""
    if sys.platform == "win32":
        return _MOST_DESCRIPTORS  # sockets count against no limit there
    else:
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = _MOST_DESCRIPTORS_ON_MACOS if sys.platform == "darwin" else _MOST_DESCRIPTORS
        wanted = most if hard == resource.RLIM_INFINITY else min(hard, most)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            try:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            except (OSError, ValueError):
                return soft
        return wanted


def memory_limits() -> Iterator[int]:
    """In bytes: the machine's memory, and each cap on this process. One that is not set may be negative."""
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX begins with its own size
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        with contextlib.suppress(OSError, ValueError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        yield resource.getrlimit(resource.RLIMIT_AS)[0]
        yield from cgroup_limits(Path("/"))


def cgroup_limits(root: Path) -> Iterator[int]:
    """Those of this process's cgroup and of each one above it, since systemd and Slurm set them anywhere."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        lines = ["0::/"]
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        group = PurePosixPath(path.lstrip("/"))
        # A container may see only its own cgroup, at the top, and then the longer paths are not there.
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_bytes())
