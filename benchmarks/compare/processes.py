"""Starts a contender's processes, times them from launch to exit, and leaves none behind."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
ONE_BLAS_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
MOST_SECONDS = 300.0

Command = Sequence[object]


class RunFailed(Exception):
    pass


class Span(NamedTuple):
    launched: float
    exited: float


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_together(commands: Sequence[Command], folder: Path, environment: Mapping[str, str]) -> Span:
    """Runs all the commands at once from the repository's root. Their output goes to `folder`/output.log."""
    log_path = folder / "output.log"
    processes: list[subprocess.Popen] = []
    with log_path.open("ab") as log, ThreadPoolExecutor(len(commands)) as waiters:
        try:
            launched = time.time()
            for command in commands:
                process = subprocess.Popen(
                    [str(word) for word in command],
                    cwd=ROOT,
                    env={**os.environ, **environment},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    process_group=0,
                )
                processes.append(process)
            # Threads, because a wait with a timeout polls, and would add up to 50 ms.
            for status in as_completed([waiters.submit(process.wait) for process in processes], MOST_SECONDS):
                if status.result():
                    raise RunFailed(f"exit status {status.result()}\n{_tail(log_path)}")
            return Span(launched, time.time())
        except TimeoutError:
            raise RunFailed(f"still running after {MOST_SECONDS:.0f} s\n{_tail(log_path)}") from None
        finally:
            for process in processes:
                if process.returncode != 0:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)


def _tail(log_path: Path) -> str:
    return "\n".join(log_path.read_text(errors="replace").splitlines()[-15:])
