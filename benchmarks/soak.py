"""Kills, passing nodes and blackouts on real, encrypted processes. Needs Linux and the `test` extra.

    python -m benchmarks.soak

The coordinator and one node are spared until the blackouts, so that a leak in either has time to show.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

from daeron.environment.threads import ONE_THREAD
from tests.processes.helpers import Sites
from tests.support.processes import Job, daeron, wait_until

WITNESS = "witness"
VICTIMS = [f"node-{number}" for number in range(7)]
NAMES = [*VICTIMS, WITNESS]
PATIENCE = 120
MOST_GROWTH = 1.1  # of memory, from the first sample to any later one
SPARE_DESCRIPTORS = 3 * len(NAMES)  # a leader talks to every member, and the witness may become one


class Soak:
    def __init__(self, job, seed):
        self.job, self.chance = job, random.Random(seed)
        self.sites, self.secret = Sites(job.folder, [*NAMES, "guest"]), job.folder / "secret"
        self.gaps, self.table_rows, self.samples = [], [], []
        self.leaders_killed = 0
        daeron("secret", self.secret)
        job.coordinator("--secret-file", self.secret, "--min-nodes", len(NAMES))
        for name in NAMES:
            job.node(name, self.sites.path(name), "--secret-file", self.secret)
        self.judge()

    def judge(self):
        status = self.job.converged(NAMES, PATIENCE, self.secret)
        self.gaps.append(self.sites.gap(status["model"], NAMES))
        self.table_rows.append(status["table_rows"])

    def working(self, names):
        """The roles of those of `names` whose present process is in the group."""
        status, processes = self.job.status(self.secret) or {"nodes": []}, self.job.processes
        return {
            node["name"]: node["role"]
            for node in status["nodes"]
            if node["name"] in names and node["in_model"] and node["pid"] == processes[node["name"]].pid
        }

    def sample(self, after):
        self.judge()
        time.sleep(4)  # sockets to departed peers close after 3 s
        sample = []
        for name in ("coordinator", WITNESS):
            process = Path(f"/proc/{self.job.processes[name].pid}")
            pages = int((process / "statm").read_text().split()[1])
            sample.append((pages * os.sysconf("SC_PAGESIZE") / 2**20, len(os.listdir(process / "fd"))))
        self.samples.append(sample)
        usage = "".join(f"{memory:14.1f} MiB{descriptors:4} fds" for memory, descriptors in sample)
        print(f"{after:12}{usage}{self.gaps[-1]:10.1e}{self.table_rows[-1]:7}", flush=True)

    def depose_witness(self):
        """It may have founded the group. Frozen, it loses the lead, and comes back as a member."""
        if self.working([WITNESS]).get(WITNESS) == "leader":
            self.job.processes[WITNESS].send_signal(signal.SIGSTOP)
            self.job.converged(VICTIMS, PATIENCE, self.secret)
            self.job.processes[WITNESS].send_signal(signal.SIGCONT)
            self.judge()

    def kill(self, count):
        for done in range(1, count + 1):
            # With too few others at work the witness would lead, and then no leader is killed.
            roles = wait_until(lambda: len(found := self.working(VICTIMS)) > 3 and found, PATIENCE, "victims")
            victim = self.chance.choice(sorted(roles))
            self.leaders_killed += roles[victim] == "leader"
            self.job.end(victim)
            time.sleep(self.chance.uniform(0, 0.2))
            self.job.start(victim)
            if done % 50 == 0 or done == count:
                self.sample(f"{done} kills")
            elif done % 10 == 0:
                self.judge()
                self.depose_witness()

    def pass_guests(self, count):
        for done in range(1, count + 1):
            name = f"guest-{done}"
            self.job.node(name, self.sites.path("guest"), "--secret-file", self.secret)
            wait_until(lambda name=name: self.working([name]), PATIENCE, f"{name} to join")
            self.job.end(name, number=self.chance.choice([signal.SIGKILL, signal.SIGTERM]))
            if done % 50 == 0 or done == count:
                self.sample(f"{done} names")

    def black_out(self, count):
        everyone = ["coordinator", *NAMES]
        for _ in range(count):
            # One goes first, so that the rest die in the middle of a fit and of their writes.
            self.chance.shuffle(everyone)
            self.job.end(everyone[0])
            time.sleep(self.chance.uniform(0, 0.4))
            self.job.end(*everyone[1:])
            self.chance.shuffle(everyone)
            for name in everyone:
                self.job.start(name)
                time.sleep(self.chance.uniform(0, 0.1))
            self.judge()

    def failures(self):
        found = []
        for sample in self.samples:
            for (memory, descriptors), (first_memory, first_descriptors) in zip(
                sample, self.samples[0], strict=True
            ):
                found += ["memory grew"] * (memory > MOST_GROWTH * first_memory)
                found += ["descriptors grew"] * (descriptors > first_descriptors + SPARE_DESCRIPTORS)
        found += ["a gap was over 1e-8"] * (max(self.gaps) >= 1e-8)
        found += ["the table grew"] * (max(self.table_rows) > 3 * len(NAMES))
        found += ["a process failed"] * any((process.poll() or 0) > 0 for process in self.job.started)
        return sorted(set(found))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for flag, default in (("--kills", 300), ("--names", 100), ("--blackouts", 20), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--keep", metavar="DIR", help="a folder in which the logs stay")
    args = parser.parse_args()
    os.environ.update(ONE_THREAD)
    with tempfile.TemporaryDirectory() as scratch:
        os.makedirs(args.keep or scratch, exist_ok=True)
        job = Job(args.keep or scratch)
        try:
            print(f"{'after':12}{'coordinator':>26}{WITNESS:>26}{'gap':>10}{'table':>7}")
            soak = Soak(job, args.seed)
            soak.kill(args.kills)
            soak.pass_guests(args.names)
            soak.black_out(args.blackouts)
            failures = soak.failures()
        finally:
            job.close()
    kills = f"{args.kills} kills ({soak.leaders_killed} of a leader)"
    print(f"{kills}, {args.names} names, {args.blackouts} blackouts")
    print(f"final gap {soak.gaps[-1]:.1e}; worst of {len(soak.gaps)} checks {max(soak.gaps):.1e}")
    print("; ".join(failures) or "passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
