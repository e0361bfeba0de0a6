"""Hands trials to worker processes, and gives back their results as they come."""

import contextlib
import json
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator
from typing import Any

from daeron.lab.study.trial import Result, Trial
from daeron.local.bootstrap import python_arguments
from daeron_node.errors import DaeronError, InputError

_Worker = subprocess.Popen[str]
_DIED: dict[str, Any] = {"error": "its process died", "status": 1, "notices": ""}


def run_trials(
    trials: list[Trial],
    worker_module: str,
    workers: int,
    folder_of: Callable[[Trial], str],
    notify: Callable[[str], None],
) -> Generator[tuple[Trial, Result], None, None]:
    """A trial with a folder runs on processes, from a fresh worker, which is safe to fork."""
    command = [sys.executable, *python_arguments(worker_module)]
    waiting = sorted(trials, key=lambda trial: (trial.case, trial.seed), reverse=True)
    answers: queue.SimpleQueue[tuple[_Worker, Trial, str]] = queue.SimpleQueue()
    running: list[_Worker] = []
    told: set[str] = set()

    def assign(worker: _Worker | None) -> None:
        trial = waiting.pop()
        if worker is None:
            running.append(
                worker := subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            )
        order = {"case": trial.case, "flags": trial.flags, "files": trial.files, "seed": trial.seed}
        line = json.dumps(order | {"folder": folder_of(trial)})
        threading.Thread(target=lambda: answers.put((worker, trial, _ask(worker, line))), daemon=True).start()

    try:
        for _ in range(min(workers, len(trials))):
            assign(None)
        for _ in trials:
            worker, trial, line = answers.get()
            answer = json.loads(line) if line else _DIED
            for notice in answer["notices"].splitlines():
                if notice not in told:
                    told.add(notice)
                    notify(notice)
            yield trial, _result(trial, answer)
            if folder_of(trial):
                running.remove(worker)
                _end(worker)
            if waiting:
                assign(None if folder_of(trial) else worker)
    finally:
        for worker in running:
            _end(worker)


def _ask(worker: _Worker, line: str) -> str:
    assert worker.stdin and worker.stdout
    with contextlib.suppress(OSError, ValueError):
        print(line, file=worker.stdin, flush=True)
        return worker.stdout.readline()
    return ""


def _result(trial: Trial, answer: dict[str, Any]) -> Result:
    if "error" in answer:
        kind = InputError if answer["status"] == InputError.exit_status else DaeronError
        raise kind(f"{trial.title}: {answer['error']}")
    result: Result = answer["result"]
    return result


def _end(worker: _Worker) -> None:
    worker.kill()
    worker.wait()
