"""How long real processes take to get over each fault. Needs the `test` extra.

    python -m benchmarks.recovery

A job has recovered when `status` counts exactly the live nodes, and its model has a true gap under 1e-3
on their rows, by SciPy. Each time includes the start-up of any process that is started again.
"""

import argparse
import os
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict

from daeron.environment.threads import ONE_THREAD
from tests.processes.helpers import COLUMNS, Run, Sites, after_last_start, leader_of
from tests.support.processes import Job, daeron, is_running, wait_until
from tests.support.reference import model_vector, objective, optimum

NAMES = "abcdef"


class Scene:
    def __init__(self, job, times):
        self.job, self.times, self.sites = job, times, Sites(job.folder, NAMES)

    def timed(self, title, limit, cause, effect):
        began = time.monotonic()
        cause()
        wait_until(effect, 60, title)
        self.times[title, limit].append(time.monotonic() - began)

    def recover(self, title, cause, names):
        rows = self.sites.pooled(names)
        least = optimum(*rows)

        def is_right():
            status = self.job.status()
            counted = (
                status and status["model"] and {node["name"] for node in status["nodes"] if node["in_model"]}
            )
            if counted != set(names):
                return False
            return objective(*rows, model_vector(status["model"], COLUMNS)) < 1.001 * least

        self.timed(title, 10, cause, is_right)
        self.job.converged(names)

    def start(self, *names):
        for name in names:
            self.job.start(name)

    def roles(self):
        leader = leader_of(self.job.status())
        return leader, [name for name in NAMES if name != leader]

    def begin(self):
        self.job.coordinator("--min-nodes", len(NAMES))
        for name in NAMES:
            self.job.node(name, self.sites.path(name))
        self.job.converged(NAMES)

    def lose_nodes(self):
        job = self.job
        victims = self.roles()[1][-2:]
        self.recover("2 of 6 nodes killed", lambda: job.end(*victims), sorted(set(NAMES) - set(victims)))
        self.recover("both started again", lambda: self.start(*victims), NAMES)
        for verb, number in (
            ("leaves", signal.SIGTERM),
            ("killed", signal.SIGKILL),
            ("frozen", signal.SIGSTOP),
        ):
            leader, rest = self.roles()
            process = job.processes[leader]
            self.recover(
                f"leader {verb}", lambda process=process, number=number: process.send_signal(number), rest
            )
            if number == signal.SIGSTOP:
                self.recover("it thaws", lambda process=process: process.send_signal(signal.SIGCONT), NAMES)
            else:
                process.wait()
                job.start(leader)
                job.converged(NAMES)

    def lose_coordinator(self):
        job, (leader, rest) = self.job, self.roles()
        job.end("coordinator", leader)
        self.recover(
            "coordinator and leader killed; coordinator started again", lambda: job.start("coordinator"), rest
        )
        job.end("coordinator")
        self.recover(
            "coordinator back with an empty folder", lambda: job.coordinator(out=job.folder / "new"), rest
        )
        job.start(leader)
        job.converged(NAMES)

    def black_out(self):
        """Returns how far the first losses after it are from the last one before."""
        job = self.job
        last = job.status()["model"]["objective"]
        job.end(*job.processes)
        self.recover("all killed; nodes started first", lambda: self.start(*NAMES, "coordinator"), NAMES)
        return max(abs(after_last_start(job, name, "loss")[0]["network_loss"] / last - 1) for name in NAMES)

    def endings(self):
        job, secret = self.job, self.job.folder / "secret"
        daeron("secret", secret)
        stranger = job.node("stranger", self.sites.path("a"), "--secret-file", secret)
        self.timed("a node with a secret that the job lacks exits", 15, list, lambda: stranger.poll() == 2)
        job.end("coordinator", *NAMES[1:])
        time.sleep(0.5)
        last = job.processes["a"]
        self.timed("a node with only dead peers exits", 2, last.terminate, lambda: last.poll() == 0)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
            self.end_run(number)

    def end_run(self, number):
        job = self.job
        job.out = job.folder / number.name
        (job.folder / "run.output").unlink(missing_ok=True)
        run = Run(
            job, "--tol", 0, "--seconds", 60, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        wait_until((job.out / "model.json").exists)
        self.timed(
            f"no process left after {number.name} of run",
            5,
            lambda: run.process.send_signal(number),
            lambda: run.process.poll() is not None and not any(map(is_running, run.pids.values())),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    os.environ.update(ONE_THREAD)
    times, jumps = defaultdict(list), []
    for _ in range(parser.parse_args().repeats):
        with tempfile.TemporaryDirectory() as folder:
            scene = Scene(Job(folder), times)
            try:
                scene.begin()
                scene.lose_nodes()
                scene.lose_coordinator()
                jumps.append(scene.black_out())
                scene.endings()
            finally:
                scene.job.close()
    print(f"{'seconds':58}{'median':>8}{'worst':>8}{'limit':>8}")
    for (title, limit), seconds in times.items():
        print(f"{title:58}{statistics.median(seconds):8.2f}{max(seconds):8.2f}{limit:8}")
    print(f"after a blackout, the first logged loss is within {max(jumps):.1e} of the last one before it")
    return any(max(seconds) > limit for (_, limit), seconds in times.items())


if __name__ == "__main__":
    sys.exit(main())
