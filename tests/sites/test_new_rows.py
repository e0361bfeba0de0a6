"""Rows that change while a node is in the job."""

import json
import os
import time

import numpy as np
import pytest

import daeron as api
from daeron.lab.simulator.auditor import Auditor
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.world import World
from daeron_node.protocol.settings import Settings
from tests.processes.helpers import Sites, one_message, start_job
from tests.simulator.worlds import fitted, shard_of
from tests.support.processes import daeron, read_log, wait_until
from tests.support.reference import gap


def test_a_followed_file_may_grow_be_half_written_turn_bad_and_be_replaced(job):
    sites = start_job(job, "ab")
    sites.write("c", 2)
    node = job.node("c", path := sites.path("c"), "--follow")
    job.converged("abc")

    def expect_rows():
        def look():
            status = job.status()
            model = status and status["converged"] and status["model"]
            return model and model["rows"] == len(sites.pooled("abc")[1]) and model

        assert sites.gap(wait_until(look, what="a model of the new rows"), "abc") < 1e-8

    def append(text, *rows):
        with open(path, "a") as file:
            file.write(text)
        X, y = sites.rows["c"]
        sites.rows["c"] = np.vstack([X, *(row[:3] for row in rows)]), np.append(y, [row[3] for row in rows])

    append("1,2,3,4\n" * 50 + "5,6,7,8", *[(1, 2, 3, 4)] * 50)
    expect_rows()
    append("00\n", (5, 6, 7, 800))
    expect_rows()
    for text, words in (("x0,x1,x2,y\n", "no"), ("x0,x9,x2,y\n1,2,3,4\n", "lacks 'x1'")):
        told = len(job.log("c", "rows_refused"))
        path.write_text(text)
        wait_until(lambda told=told: job.output("c").count("the old rows stay: ") > told)
        assert words in job.output("c").rpartition("the old rows stay: ")[2]
        expect_rows()
    sites.write("c", 9)
    expect_rows()

    assert node.poll() is None and job.output("c").count("the old rows stay") == 2
    assert job.output("c").count("the target is the last column") == 1
    counts = [line["nodes"] for line in read_log(job.out / "coordinator.jsonl", "model")]
    assert set(counts[counts.index(3) :]) == {3}

    for seed in (3, 4):
        sites.write("a", seed)
        wait_until(lambda: "--follow" in job.output("a"))
    assert job.output("a").count("has changed") == 1 and job.status()["nodes"][0]["rows"] == 100
    flags = ["--join", job.join, "--name", "d", "--out", job.out, "--synthetic", 0, "--follow"]
    one_message(daeron("node", *flags), "--follow needs --data")


def test_no_model_is_of_half_a_file(job):
    """As `DataFrame.to_csv` writes: in pieces that end with a line, and with pauses to spell the next."""
    sites, whole = Sites(job.folder, "a"), set()
    path, header = sites.path("a"), "x0,x1,x2,y\n"
    chance = np.random.default_rng(0)

    def lines(count):
        return ["{:.4f},{:.4f},{:.4f},{:.4f}\n".format(*row) for row in chance.normal(size=(count, 4))]

    def expect(rows):
        whole.add(rows)
        wait_until(lambda: (it := job.status()) and it["converged"] and it["model"]["rows"] == rows)

    def write_slowly(rows, *cuts):
        with open(path, "w") as file:
            file.write(header)
            for start, end in zip((0, *cuts), (*cuts, None), strict=True):
                time.sleep(0.8 * bool(start))
                file.writelines(rows[start:end])
                file.flush()
        expect(len(rows))

    job.coordinator()
    job.node("a", path, "--follow")
    expect(100)
    write_slowly(rows := lines(200), 50, 150)
    write_slowly(rows + lines(100), 250)  # looks like appending, if the moment of the truncation is missed
    os.unlink(path)
    write_slowly(lines(400), 390)
    with open(path, "a", buffering=1) as logger:  # which never closes the file
        for rows in (401, 402):
            logger.writelines(lines(1))
            expect(rows)
    assert {line["rows"] for line in read_log(job.out / "coordinator.jsonl", "model")} == whole
    assert {json.loads(kept.read_text())["rows"] for kept in job.out.glob("models/*.json")} == whole


def test_a_cluster_gives_a_node_new_rows(tmp_path):
    sites = Sites(tmp_path, "ab")

    def expect_optimum():
        model = cluster.wait(60)
        assert gap(*sites.pooled("ab"), [model.intercept, *model.coef]) < 1e-8

    with api.Cluster() as cluster:
        for name in "ab":
            cluster.add(*sites.rows[name], name=name)
        pids = cluster.nodes
        for seeds in ([5], [10, 15]):  # as many rows as before; the first come before the job has begun
            for seed in seeds:
                sites.write("a", seed)
                cluster.update("a", *sites.rows["a"])
            expect_optimum()
        assert cluster.nodes == pids
        cluster.kill("b")
        sites.write("b", 7)
        cluster.update("b", *sites.rows["b"])
        cluster.restart("b")
        expect_optimum()
        with pytest.raises(api.InputError, match="columns"):
            cluster.update("a", np.ones((5, 2)), np.ones(5))
        with pytest.raises(api.InputError, match="no node 'c'"):
            cluster.update("c", *sites.rows["a"])


class Members(Auditor):
    def __init__(self):
        super().__init__()
        self.counts = []

    def published(self, snapshot, now):
        self.counts.append(len(snapshot.members))


@pytest.mark.parametrize(("seed", "levels"), [(0, False), (1, False), (2, False), (7, True), (10, True)])
def test_no_model_lacks_a_leader_member_or_edge_whose_rows_change(seed, levels):
    chance, settings, tables = np.random.default_rng(seed), Settings(min_nodes=4, target="y"), {}
    world = World(settings, seed, members := Members())

    def draw(name):
        x, wards = chance.normal(size=40), chance.choice(list("pqrstu"), 2) if levels else ["p"]
        y = chance.normal() * x + chance.laplace(size=40)
        tables[name] = {"x": x, "ward": chance.choice(wards, 40), "y": y}
        return shard_of(tables[name], None, settings)

    world.start_coordinator(grace=0)
    for name, step_time in zip("abcd", chance.permutation([1e-4, 1e-4, 2e-3, 3e-2]), strict=True):
        world.add(name, draw(name), step_time, edge=name == "d")
    fitted(world)
    world.network, members.counts = Network(delay=0.003, jitter=0.005, duplication=0.1), []
    for name in chance.permutation(list("abcd" * 2)).tolist():
        shard = draw(name)
        assert world.run(20, lambda name=name: world.hosts[name].node.takes_rows)
        assert world.replace_rows(name, shard)
        world.run(chance.choice([0.001, 0.05, 1.0]))
    fitted(world)
    world.run(3)  # levels that nobody has any more are dropped
    best, (_, ward) = fitted(world).best, world.stored.snapshot.schema.columns
    x, wards, y = (np.concatenate([table[key] for table in tables.values()]) for key in ("x", "ward", "y"))
    assert ward.levels == tuple(np.unique(wards))
    assert gap(np.column_stack((x, wards[:, None] == ward.levels)), y, best) < 1e-8
    assert set(members.counts) == {4}
