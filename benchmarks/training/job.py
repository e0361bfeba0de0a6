"""One contender's processes: started, watched through the workers' files, killed and started again."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits

from daeron_node.runtime.security import write_secret
from tests.support.processes import DAERON, free_port, wait_until

WORKERS = 4
_WORKER = str(Path(__file__).with_name("worker.py"))
_LIGHTHOUSE = """
import sys, threading
from torchft.coordination import LighthouseServer
server = LighthouseServer(sys.argv[1], 1, join_timeout_ms=100, quorum_tick_ms=10, heartbeat_timeout_ms=500)
threading.Event().wait()
"""


class Line(NamedTuple):
    pid: int
    time: float
    steps: int
    accuracy: float


def write_digits(folder: Path, by_label: bool) -> None:
    pixels, labels = load_digits(return_X_y=True)
    pixels = (pixels / 16).astype(np.float32)
    test, train = np.split(np.random.default_rng(0).permutation(len(labels)), [450])
    if by_label:
        train = train[np.argsort(labels[train], kind="stable")]
    arrays = {"pixels": pixels[train], "labels": labels[train]}
    np.savez(folder / "digits.npz", **arrays, test_pixels=pixels[test], test_labels=labels[test])


def coordinator_command(folder: Path, join: str) -> list[str]:
    write_secret(folder / "secret")
    places = ["--bind", join, "--out", str(folder / "out"), "--secret-file", str(folder / "secret")]
    return [*DAERON, "coordinator", "--loss", "external", *places]


class Job:
    def __init__(self, contender: str, folder: Path, flags: list[str], peers_python: str = "") -> None:
        self.contender, self.folder = contender, folder
        self.python = peers_python if contender == "torchft" else sys.executable
        join = f"127.0.0.1:{free_port()}"
        self.worker = [_WORKER, contender, str(folder), "--join", join, *flags]
        self.started: list[subprocess.Popen] = []
        self.killed: set[int] = set()
        if contender == "ddp":
            restarts = ["--max-restarts=100", "--monitor-interval=0.1", "--local-addr=127.0.0.1"]
            meeting = ["--rdzv-backend=c10d", f"--rdzv-endpoint={join}", f"--nproc-per-node={WORKERS}"]
            self._start([self.python, "-m", "torch.distributed.run", *restarts, *meeting, *self.worker])
            return
        is_ours = contender == "daeron"
        self._start(coordinator_command(folder, join) if is_ours else [self.python, "-c", _LIGHTHOUSE, join])
        for rank in range(WORKERS):
            self._start_worker(rank)

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, kind, *_) -> None:
        for process in self.started:
            process.terminate()  # torchrun ends its own workers
        for process in self.started:
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
        if kind is not None:
            print((self.folder / "output").read_text()[-3000:], file=sys.stderr)

    def _start(self, command: list[str]) -> None:
        with open(self.folder / "output", "a") as output:
            self.started.append(subprocess.Popen(command, stdout=output, stderr=output))

    def _start_worker(self, rank: int) -> None:
        self._start([self.python, *self.worker, "--rank", str(rank)])

    def lines(self, rank: int) -> list[Line]:
        path = self.folder / f"worker-{rank}.txt"
        rows = map(str.split, path.read_text().split("\n")[:-1] if path.exists() else [])
        return [Line(int(pid), float(at), int(steps), float(share)) for pid, at, steps, share in rows]

    def latest(self) -> list[Line]:
        """Of the workers that have taken a step, and have not been killed since."""
        last = [lines[-1] for rank in range(WORKERS) if (lines := self.lines(rank))]
        return [line for line in last if line.pid not in self.killed]

    def wait_for_start(self) -> float:
        def have_stepped() -> bool:
            assert all(process.poll() is None for process in self.started), f"{self.contender} has failed"
            return len(self.latest()) == WORKERS

        wait_until(have_stepped, 180, f"{self.contender}'s first steps")
        return min(self.lines(rank)[0].time for rank in range(WORKERS))

    def kill_one(self) -> bool:
        """Each in turn. False while one is still on its way back."""
        latest = self.latest()
        if len(latest) < WORKERS or min(line.time for line in latest) < time.monotonic() - 1:
            return False
        rank = (len(self.killed) + 1) % WORKERS
        os.kill(latest[rank].pid, signal.SIGKILL)
        self.killed.add(latest[rank].pid)
        if self.contender != "ddp":
            self._start_worker(rank)
        return True

    def steps(self) -> int:
        """Of all processes, the killed ones too."""
        return sum({line.pid: line.steps for rank in range(WORKERS) for line in self.lines(rank)}.values())
