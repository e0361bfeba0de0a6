"""Running the real commands, waiting on conditions, and leaving no process behind."""

import contextlib
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from daeron.remote.client import Client, NoAnswer, status_json

DAERON = [sys.executable, "-m", "daeron"]


def daeron(*words, timeout=90, users_tracebacks=0, **options):
    """Runs one command to its end. It may show no traceback but those expected of a user's own code."""
    done = subprocess.run(
        [*DAERON, *map(str, words)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.stderr.count("Traceback") <= users_tracebacks, done.stderr
    return done


def wait_until(condition, seconds=30, what=None):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"after {seconds} s, still waiting for {what or condition}"
        time.sleep(0.02)
    return value


def free_port():
    """From under the ephemeral range, where any outgoing connection could take it before it is used."""
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := 10_000 + secrets.randbelow(22_000)))
            return port


def is_running(pid):
    """False for a zombie too, which a container without an init never reaps."""
    state = subprocess.run(
        ["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True
    ).stdout.strip()
    return bool(state) and not state.startswith("Z")


def write_csv(path, X, y):
    """Columns x0, x1, ... and y."""
    header = ",".join([*(f"x{column}" for column in range(X.shape[1])), "y"])
    np.savetxt(path, np.column_stack((X, y)), delimiter=",", header=header, comments="", fmt="%.17g")
    return path


def read_log(path, event=None):
    """The whole lines of a log that may still be growing."""
    lines = Path(path).read_text().split("\n")[:-1] if Path(path).exists() else []
    return [record for record in map(json.loads, lines) if event in (None, record["event"])]


class Job:
    """A coordinator and nodes, started by hand as a user would. The `job` fixture ends them all."""

    def __init__(self, folder):
        self.folder, self.out = Path(folder), Path(folder) / "out"
        self.join = f"127.0.0.1:{free_port()}"
        self.processes, self.commands, self.started = {}, {}, []

    def start(self, name, *words, prefix=(), **options):
        """Starts `daeron WORDS`. With no words, starts again what last ran under this name."""
        if words:
            self.commands[name] = [*prefix, *DAERON, *map(str, words)], options
        command, options = self.commands[name]
        with open(self.folder / f"{name}.output", "a") as output:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options
            )
        self.processes[name] = process
        self.started.append(process)
        return process

    def coordinator(self, *words, out=None):
        return self.start("coordinator", "coordinator", "--bind", self.join, "--out", out or self.out, *words)

    def node(self, name, data, *words, out=None, prefix=()):
        flags = ["--join", self.join, "--name", name, "--data", data, "--out", out or self.out]
        return self.start(name, "node", *flags, *words, prefix=prefix)

    def end(self, *names, number=signal.SIGKILL):
        for name in names:
            self.processes[name].send_signal(number)
        return [self.processes[name].wait(30) for name in names]

    def output(self, name):
        return (self.folder / f"{name}.output").read_text()

    def log(self, name, event=None):
        return read_log(self.out / "logs" / f"{name}.jsonl", event)

    def status(self, secret_file=""):
        """What `status --json` prints, or None while no coordinator answers."""
        with Client(self.join, os.fspath(secret_file)) as client:
            try:
                return status_json(client.overview(patience=0.5), client.address)
            except NoAnswer:
                return None

    def converged(self, names, seconds=30, secret_file=""):
        """Waits until the job shows a converged model of exactly these nodes, and returns that status."""

        def look():
            status = self.status(secret_file)
            counted = status and {node["name"] for node in status["nodes"] if node["in_model"]}
            return status if status and status["converged"] and counted == set(names) else None

        return wait_until(look, seconds, f"a converged model of {sorted(names)}")

    def close(self):
        for process in self.started:
            process.kill()
        for process in self.started:
            process.wait()
