import json
import signal
import time

import numpy as np
import pytest

from tests.processes.helpers import COLUMNS, expect_optimum, leader_of, start_job, states, stored_model
from tests.support.processes import daeron, read_log, wait_until, write_csv
from tests.support.reference import gap, model_vector, objective


def test_the_model_follows_the_nodes_that_are_live(job):
    sites = start_job(job, "abcdef")
    before = job.status()
    assert sites.gap(before["model"], "abcd") > 1e-2  # or the test could not tell the two optima apart
    job.end("e", "f")
    expect_optimum(job, sites, "abcd")
    printed = json.loads(daeron("status", "--join", job.join, "--json").stdout)
    assert sites.gap(printed["model"], "abcd") < 1e-3
    assert [node["state"] for node in printed["nodes"]] == ["live"] * 4 + ["dead"] * 2
    job.start("e")
    job.start("f")
    after = expect_optimum(job, sites, "abcdef")
    assert after["table_rows"] == before["table_rows"] == 6
    assert after["nodes"][5]["incarnation"] > before["nodes"][5]["incarnation"]


def test_a_newcomer_starts_from_a_peers_state(job):
    sites = start_job(job, "abc", alike=True)
    peers_model = model_vector(job.status()["model"], COLUMNS)
    sites.write("new", 9)
    job.node("new", sites.path("new"))
    expect_optimum(job, sites, ["a", "b", "c", "new"])
    first, peers_loss = job.log("new", "loss")[0], objective(*sites.pooled("abc"), peers_model)
    assert job.log("new", "joined")[0]["state_from"] in "abc"
    assert objective(*sites.pooled("abc"), first["model"]) < 1.05 * peers_loss
    assert first["local_loss"] < 1.05 * objective(*sites.rows["new"], peers_model)
    assert objective(*sites.pooled("abc"), np.zeros(4)) > 5 * peers_loss
    wait_until(lambda: "converged, with the network's loss" in job.output("new"))
    assert "joined a group of 4 nodes" in job.output("new") and "own loss" in job.output("new")
    assert "members changed: 4 nodes" in job.output("a")


@pytest.mark.parametrize(
    ("number", "state", "event"),
    [(signal.SIGTERM, "left", "leave"), (signal.SIGKILL, "dead", "death"), (signal.SIGSTOP, "hung", "hang")],
    ids=["leaves", "dies", "hangs"],
)
def test_the_leader_goes_and_comes_back(job, number, state, event):
    sites = start_job(job, "abc", "--timeout", 1)
    leader = leader_of(job.status())
    job.processes[leader].send_signal(number)
    expect_optimum(job, sites, sorted(set("abc") - {leader}))
    wait_until(lambda: states(job)[leader] == state)
    events = {line["event"] for line in read_log(job.out / "coordinator.jsonl") if line.get("node") == leader}
    assert event in events and not events & ({"leave", "death"} - {event})
    if number == signal.SIGSTOP:
        job.processes[leader].send_signal(signal.SIGCONT)  # wrongly given up, it must return by itself
    else:
        assert job.processes[leader].wait(30) == (0 if number == signal.SIGTERM else -number)
        job.start(leader)
    assert expect_optimum(job, sites, "abc")["table_rows"] == 3


def test_a_member_that_was_wrongly_given_up_comes_back(job):
    sites = start_job(job, "abc", "--timeout", 0.5)
    member = max(set("abc") - {leader_of(job.status())})
    job.processes[member].send_signal(signal.SIGSTOP)
    expect_optimum(job, sites, sorted(set("abc") - {member}))
    job.processes[member].send_signal(signal.SIGCONT)
    expect_optimum(job, sites, "abc")


def test_a_node_with_unsent_messages_to_dead_peers_exits(job):
    sites = start_job(job, "abc", "--timeout", 3600)
    job.end("coordinator", "a")
    job.processes["b"].send_signal(signal.SIGSTOP)
    time.sleep(0.5)  # a beat, which nobody takes
    assert job.end("c", number=signal.SIGINT) == [0]
    assert job.log("c")[-1]["event"] == "exit"
    assert sites.gap(stored_model(job.out), "abc") < 1e-3


def test_stop_ends_every_process_and_keeps_the_model_of_all(job):
    sites = start_job(job, "abc")
    assert daeron("stop", "--join", job.join).returncode == 0
    assert [process.wait(30) for process in job.processes.values()] == [0] * 4
    assert sites.gap(stored_model(job.out), "abc") < 1e-3


LOSS = """
import numpy as np

class Good:
    def __init__(self, X, y):
        self.X, self.y, self.calls = X, y, 0
    def value(self, x):
        return np.abs(self.X @ x - self.y).mean()
    def subgradient(self, x):
        return np.sign(self.X @ x - self.y) @ self.X / len(self.y)

class Bad(Good):
    def subgradient(self, x):
        self.calls += 1
        return super().subgradient(x) * (np.nan if self.calls > 8 else 1)
"""


def test_a_node_that_computes_nan_stops_and_poisons_no_one(job):
    (job.folder / "mine.py").write_text(LOSS)
    chance = np.random.default_rng(0)
    X = chance.normal(size=(300, 3))
    y = X @ [1, 2, 3] + chance.normal(size=300)
    job.coordinator("--loss", "custom", "--target", "y", "--min-nodes", 3)
    for part, (name, kind) in enumerate([("a", "Good"), ("b", "Good"), ("c", "Bad")]):
        path = write_csv(job.folder / f"{name}.csv", X[part::3], y[part::3])
        job.node(name, path, "--objective", f"{job.folder}/mine.py:{kind}")
    assert job.processes["c"].wait(60) == 1 and "NaN" in job.output("c")
    status = job.converged("ab")
    assert "NaN" in status["nodes"][2]["trouble"]
    kept = np.arange(300) % 3 < 2
    assert gap(X[kept], y[kept], model_vector(status["model"], COLUMNS), intercept=False) < 1e-3
