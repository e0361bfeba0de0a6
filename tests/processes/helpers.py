"""Sites with known rows, and a `daeron run` that is watched from outside."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np

from tests.support.processes import read_log, wait_until, write_csv
from tests.support.reference import gap, model_vector

COLUMNS = ["x0", "x1", "x2"]


class Sites:
    """One file for each name. Unless they are `alike`, every subset of them has its own optimum."""

    def __init__(self, folder, names, alike=False):
        self.folder, self.alike, self.rows, self.names = folder, alike, {}, list(names)
        for seed, name in enumerate(names):
            self.write(name, seed)

    def write(self, name, seed):
        chance = np.random.default_rng(seed)
        spread = 0 if self.alike else 1
        X = chance.normal(
            spread * chance.normal(size=3), [1, 10, 0.1], (400 if self.alike else 100 + 20 * (seed % 5), 3)
        )
        model = np.array([20, 5, -1, 30]) + spread * chance.normal(size=4) * [3, 2, 0.2, 10]
        self.rows[name] = X, model[0] + X @ model[1:] + chance.laplace(size=len(X))
        write_csv(self.path(name), *self.rows[name])

    def path(self, name):
        return self.folder / f"{name}.csv"

    def pooled(self, names):
        return [np.concatenate(parts) for parts in zip(*(self.rows[name] for name in names), strict=True)]

    def gap(self, model, names):
        return gap(*self.pooled(names), model_vector(model, COLUMNS))


def start_job(job, names, *flags, alike=False, shared=(), out=None):
    """A converged job. `flags` are the coordinator's, and `shared` are everyone's."""
    sites = Sites(job.folder, names, alike)
    job.coordinator("--min-nodes", len(names), *flags, *shared, out=out)
    for name in names:
        job.node(name, sites.path(name), *shared)
    expect_optimum(job, sites, names, secret_file=shared[1] if "--secret-file" in shared else "")
    return sites


def expect_optimum(job, sites, names, **options):
    status = job.converged(names, seconds=60, **options)
    assert sites.gap(status["model"], names) < 1e-3
    return status


def leader_of(status):
    return next(node["name"] for node in status["nodes"] if node["role"] == "leader")


def states(job):
    return {node["name"]: node["state"] for node in (job.status() or {"nodes": []})["nodes"]}


def stored_model(out):
    return json.loads((out / "model.json").read_text())


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def one_message(done, *words, status=2):
    assert done.returncode == status, done.stderr
    errors = [line for line in done.stderr.splitlines() if line.startswith("daeron: ")]
    assert len(errors) == 1 and not done.stdout, done.stderr
    assert all(str(word) in errors[0] for word in words), errors[0]


class Run:
    def __init__(self, job, *words, **options):
        self.job = job
        self.process = job.start("run", "run", "--bind", job.join, "--out", job.out, *words, **options)
        self.expect("one more node joins with: ")
        self.pids = {name: int(pid) for name, pid in re.findall(r"^(\S+)  pid (\d+)", self.output, re.M)}

    @property
    def output(self):
        return self.job.output("run")

    def expect(self, pattern):
        return wait_until(lambda: re.search(pattern, self.output, re.M), what=pattern)

    def type(self, name, command, **options):
        """Runs a printed command as a user would: in a shell, from another folder."""
        with open(self.job.folder / f"{name}.output", "a") as output:
            process = subprocess.Popen(f"exec {command}", shell=True, cwd="/", stderr=output, **options)
        self.job.started.append(process)
        return process


def after_last_start(job, name, event):
    records = read_log(job.out / "logs" / f"{name}.jsonl")
    start = max((place for place, record in enumerate(records) if record["event"] == "start"), default=0)
    return [record for record in records[start:] if record["event"] == event]


def with_prelude(code):
    """A prefix for `job.start`, which runs `code` in the process before daeron's command."""
    program = f"{code}\nimport sys\ndel sys.argv[1:4]\nfrom daeron.cli import main\nmain()"
    return [sys.executable, "-c", program]


def freeze_often(pid, done, seconds=90):
    """Freezes a process for 20 ms of every 25, until `done()` or until it has gone."""
    deadline = time.monotonic() + seconds
    with contextlib.suppress(ProcessLookupError):
        while not done():
            assert time.monotonic() < deadline
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.02)
            os.kill(pid, signal.SIGCONT)
            time.sleep(0.005)
