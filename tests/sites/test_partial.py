"""No partial answer passes for the whole."""

import json
import signal
from unittest.mock import Mock

import numpy as np
import pytest

import daeron as api
from coordinator.quorum import Quorum
from daeron.lab.simulator.world import World
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity, Incumbent, Snapshot
from tests.processes.helpers import stored_model
from tests.simulator.worlds import regression, shard_of
from tests.sites.wards import LOGISTIC, gap_over, patients, saved
from tests.support.processes import daeron, wait_until
from tests.support.reference import gap


def status_where(job, condition):
    return wait_until(lambda: (status := job.status()) and condition(status) and status)


def model_where(folder, condition):
    path = folder / "model.json"
    return wait_until(lambda: path.exists() and condition(model := stored_model(folder)) and model)


def words(done):
    return " ".join(done.stdout.split())


def test_refusals_dropped_rows_replicas_and_disagreements_reach_every_reader(job):
    north, south = patients(200, 0), patients(120, 1)
    north.loc[:6, "age"] = np.nan
    south["kg"] = (south.kg * 2.2046).round()
    lettered = patients(45, 2).assign(sex=lambda table: table.sex.map({0: "F", 1: "M"}))
    own = job.folder / "own"
    job.coordinator(*LOGISTIC)
    job.node("north", saved(job.folder, "north", north), out=own)
    job.node("south", saved(job.folder, "south", south))
    job.converged(["north", "south"])
    job.node("twin", saved(job.folder, "twin", north[::-1][north.columns[::-1]]))
    assert job.node("west", saved(job.folder, "west", lettered)).wait(30) == 2

    def is_told(record):
        return record["converged"] and record["replicas"] == {"twin": "north"} and "west" in record["refused"]

    status = status_where(job, is_told)
    for record in (status, status["model"], model_where(job.out, is_told), model_where(own, is_told)):
        assert record["dropped_rows"] == {"north": 7, "south": 0}
        assert "'sex'" in record["refused"]["west"]
        assert [(each["site"], each["column"]) for each in record["disagreements"]] == [("south", "kg")]
    assert status["model"]["rows"] == 313 and gap_over(status["model"], north, south) < 1e-8
    for shown in (words(daeron("status", "--join", job.join)), api.load(job.out).summary()):
        assert "site 'south' may code the column 'kg' differently" in shown
        assert "'west' was refused" in shown and "7 at 'north'" in shown
        assert "'twin' is a replica of 'north'" in shown
    assert "site 'south' may code" in daeron("predict", job.out, job.folder / "south.csv").stderr

    # The replica stands in for its twin, and a coordinator that is started again remembers the refusal.
    job.end("north", "coordinator")
    job.start("coordinator")
    status = job.converged(["south", "twin"])
    assert status["model"]["rows"] == 313 and gap_over(status["model"], north, south) < 1e-8
    assert (status["replicas"], list(status["refused"])) == ({}, ["west"])
    assert daeron("forget", "--join", job.join, "west").returncode == 0
    job.end("south")
    assert not model_where(job.out, lambda model: model["members"] == ["twin"])["disagreements"]
    model_where(job.out, lambda model: not model["refused"])


def test_after_a_blackout_the_job_waits_for_min_nodes(job):
    tables = {name: patients(60, seed) for seed, name in enumerate("ab")}
    job.coordinator(*LOGISTIC, "--min-nodes", 2, "--timeout", 1)
    for name, table in tables.items():
        job.node(name, saved(job.folder, name, table))
    for down in (["coordinator"], []):
        job.converged("ab")
        for name in "ab":
            job.processes[name].send_signal(signal.SIGSTOP)  # so that neither outlives the other
        job.end(*down, "a", "b")
        for name in (*down, "a"):
            job.start(name)
        pid = job.processes["a"].pid
        status_where(job, lambda status, pid=pid: any(node["pid"] == pid for node in status["nodes"]))
        with pytest.raises(AssertionError, match="still waiting"):
            job.converged("a", seconds=2)
        assert "waiting for nodes: 1 of 2" in words(daeron("status", "--join", job.join))
        job.start("b")
    assert gap_over(job.converged("ab")["model"], *tables.values()) < 1e-8


def test_the_same_rows_count_once_when_they_visit_under_two_names(job):
    north, south = patients(200, 0), patients(120, 1)
    north.loc[:2, "kg"] = np.nan
    south["sex"] += 1
    job.coordinator("--keep-departed", "--target", "died", "--loss", "squared")
    for name, table in (("north", north), ("south", south), ("again", north)):
        assert job.node(name, saved(job.folder, name, table), "--once", out=job.folder / name).wait(60) == 0
    job.end("coordinator")
    job.start("coordinator")
    status = job.converged(["again", "south"])
    for model in (status["model"], stored_model(job.folder / "again")):
        assert (model["rows"], model["replicas"]) == (317, {"north": "again"})
        assert model["dropped_rows"] == {"again": 3, "south": 0}
        assert [(each["site"], each["column"]) for each in model["disagreements"]] == [("south", "sex")]


def test_run_and_fit_count_a_file_once_and_say_what_they_dropped(tmp_path, caplog):
    north, south = patients(200, 0), patients(120, 1)
    north.loc[:4, "age"] = np.nan
    files = [saved(tmp_path, "north", north), saved(tmp_path, "south", south.assign(died=1))]
    done = daeron("run", *files, files[0], *LOGISTIC, "--out", tmp_path / "out")
    assert done.returncode == 0 and "of the 3 nodes" not in done.stderr, done.stderr
    assert (
        "'node-2' is a replica of 'node-0'" in done.stdout
        and "'node-1' may code the column 'died'" in done.stdout
    )
    model = stored_model(tmp_path / "out")
    assert model["rows"] == 315 and gap_over(model, north, south.assign(died=1)) < 1e-8

    api.fit(files[0], target="died", loss="logistic", nodes=2, out=tmp_path / "dealt")
    assert sum(json.loads((tmp_path / "dealt/model.json").read_text())["dropped_rows"].values()) == 5
    api.fit([north, south.assign(kg=south.kg * 1000)], target="died", loss="logistic")
    assert "'node-1' may code the column 'kg'" in caplog.text


@pytest.mark.parametrize("edges", ["", "ac", "b"])
def test_a_replica_adds_nothing_as_leader_member_or_edge_and_follows_new_rows(edges):
    X, y = regression(300, 3)
    settings, parts = Settings(min_nodes=3), np.array_split(np.argsort(y), 3)
    world = World(settings, 0)
    world.start_coordinator(grace=0)

    def expect(members, held):
        rows = np.concatenate([parts[part] for part in held])

        def is_there():
            snapshot = world.stored.snapshot
            return world.is_settled() and (snapshot.members, snapshot.rows) == (tuple(members), len(rows))

        assert world.run(30, is_there)
        assert gap(X[rows], y[rows], world.stored.snapshot.incumbent.best) < 1e-8

    def rows_of(part):
        return shard_of(X[parts[part]], y[parts[part]], settings)

    for name, part in (("c", 0), ("a", 0), ("b", 1)):
        world.add(name, rows_of(part), edge=name in edges)
    expect("ab", [0, 1])
    world.replace_rows("c", rows_of(2))
    expect("abc", [0, 1, 2])
    world.replace_rows("c", rows_of(1))
    expect("ab", [0, 1])


def test_min_nodes_is_not_met_by_a_founder_that_nobody_can_reach():
    X, y = regression()
    world = World(Settings(min_nodes=3, timeout=1.0), 0)
    world.start_coordinator(grace=0)
    world.network.cuts = {link for name in "ab" for link in ((name, "c"), ("c", name))}
    for at, name in enumerate("abc"):
        world.add(name, shard_of(X[at::3], y[at::3], world.settings))

    def has_verdict():
        return world.stored.snapshot is not None and bool(world.stored.snapshot.incumbent.verdict)

    assert not world.run(10, has_verdict)
    assert world.stored.snapshot.members == ("a", "b")
    world.network.cuts = set()
    assert world.run(20, has_verdict) and world.stored.snapshot.members == ("a", "b", "c")


@pytest.mark.parametrize("verdict", ["", "converged"])
def test_only_a_fit_that_has_ended_on_enough_nodes_lets_a_job_shrink(verdict):
    records = [Mock(identity=Identity(name, 0, 0, ""), status=Mock(trouble="")) for name in "abc"]
    quorum = Quorum(3, Mock(live=lambda: records), has_model=False, gathers_again=False)

    def model_of(members, verdict):
        incumbent = Incumbent(np.zeros(1), 1.0, verdict=verdict)
        return Snapshot(1, 1, 1, Schema("y", ()), incumbent, (), len(members), 9, 1, members=tuple(members))

    assert quorum.accepts(model_of("abc", verdict))
    assert quorum.accepts(model_of("ab", "converged")) == bool(verdict)
