"""--keep-departed: sites that are never online together."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import daeron as api
from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.host import Host
from daeron.lab.simulator.visits import VisitStory
from daeron.lab.simulator.world import World
from daeron_node.protocol.settings import Settings
from daeron_node.records import summaries
from daeron_node.visits import claims
from daeron_node.visits.cohort import Cohort
from tests.processes.helpers import COLUMNS, Sites, one_message, stored_model
from tests.simulator.worlds import regression, shard_of
from tests.support.processes import daeron, wait_until, write_csv
from tests.support.reference import gap, model_vector

FORMATS = Path(__file__).parents[1] / "formats"


def test_sites_of_one_class_visit_in_turn_while_the_coordinator_is_killed(job):
    chance = np.random.default_rng(0)
    X = chance.normal(50, [1, 10, 0.1], (300, 3))
    y = (X - 50) @ [1, 0.1, 5] + chance.logistic(size=300) > 0
    for name, rows in (("a", ~y), ("b", y)):
        write_csv(job.folder / f"{name}.csv", X[rows], y[rows])

    job.coordinator("--keep-departed", "--loss", "logistic")
    for name in "abababab":
        assert job.node(name, job.folder / f"{name}.csv", "--once", out=job.folder / name).wait(60) == 0
        if name == "a":
            job.end("coordinator")
            job.start("coordinator")
    for model in map(stored_model, (job.out, job.folder / "b")):
        assert gap(X, y, model_vector(model, COLUMNS), loss="logistic") < 1e-3
        assert (model["members"], model["rows"], model["gap_proven"]) == (["a", "b"], 300, True)
        assert all(model["std_error"][name] > 0 for name in COLUMNS)
    nodes = job.status()["nodes"]
    assert all(node["in_model"] for node in nodes) and nodes[0]["summary_age"] > nodes[1]["summary_age"]
    assert daeron("status", "--join", job.join).stdout.count(" s old") == 2


@pytest.mark.parametrize("version", range(1, summaries.FORMAT + 1))
def test_stored_summaries_count_until_they_are_forgotten(job, version):
    """The sample is of `Sites(folder, "abc")`, after one visit each."""
    sites = Sites(job.folder, "abc")
    folder = shutil.copytree(FORMATS / f"summaries-{version}", job.out / "state" / "summaries")
    assert (folder / "a.summary").read_bytes()[8] == version
    (folder / "d.summary").write_bytes((folder / "a.summary").read_bytes())  # must not count twice
    (folder / "e.summary").write_bytes((folder / "a.summary").read_bytes()[:-1])

    def expect(names):
        model = model_vector(job.converged(names)["model"], COLUMNS)
        assert gap(*sites.pooled(names), model, loss="squared") < 1e-10

    job.coordinator("--keep-departed", "--loss", "squared")
    expect("abc")
    assert job.output("coordinator").count("is of no use") == 2
    assert daeron("forget", "--join", job.join, "b").returncode == 0
    expect("ac")
    assert not (folder / "b.summary").exists()

    sites.write("a", 11)
    job.node("a", sites.path("a"))
    (job.folder / "odd.csv").write_text("x0,z,y\n1,2,3\n")
    assert job.node("odd", job.folder / "odd.csv").wait(60) == 2
    wait_until(lambda: job.log("a", "pooled"))
    expect("ac")
    one_message(daeron("forget", "--join", job.join, "a"), "is live")
    one_message(daeron("forget", "--join", job.join, "b"), "no site 'b'", "'a', 'c'")


def test_an_exact_model_stays_when_its_sites_go(tmp_path):
    sites = Sites(tmp_path, "abc")
    with api.Cluster(keep_departed=True, min_nodes=3) as cluster:
        for name in "abc":
            cluster.add(sites.path(name), name=name)
        exact = cluster.wait(60)
        cluster.kill("a")
        cluster.stop("b")
        later = cluster.wait(60)
    assert exact.gap_proven and gap(*sites.pooled("abc"), [exact.intercept, *exact.coef]) < 1e-8
    assert later.converged and later.gap_proven and list(later.members) == list("abc")
    assert later.coef.tolist() == exact.coef.tolist()


def visited(tables, laps, until_converged=False, **problem):
    settings = Settings(keep_departed=True, **problem)
    world = World(settings, 0)
    for number, table in enumerate(tables):
        world.hosts[f"s{number}"] = Host(f"s{number}", shard_of(*table, settings), 1e-4, False, "")
    for _ in range(laps):
        world.start_coordinator(grace=0)
        for name in world.hosts:
            world.start(name)
            assert world.run(60, world.is_settled)
            world.kill(name)
        if world.stored.snapshot.incumbent.verdict == "converged" and until_converged:
            break
    return world


@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "lad"},
        {"loss": "quantile", "quantile": 0.9},
        {"loss": "huber", "intercept": False},
        {"loss": "lad", "l1": 0.05},
        {"loss": "squared", "constraint": "nonnegative"},
        {"loss": "logistic"},
        {"loss": "hinge", "l2": 0.001},
    ],
    ids=str,
)
def test_eight_sites_sorted_by_target_reach_the_optimum_and_prove_it(problem):
    X, y = regression(800)
    if problem["loss"] in ("logistic", "hinge"):
        y = 1.0 * (y > 0)
    elif problem == {"loss": "lad"}:
        y[0] = 999999
    parts = np.array_split(np.argsort(y, kind="stable"), 8)
    tables = [(X[rows], y[rows]) for rows in parts]
    incumbent = visited(tables, 9, until_converged=True, **problem).stored.snapshot.incumbent
    assert incumbent.verdict == "converged" and incumbent.proven
    assert gap(X, y, incumbent.best, **problem) < min(1e-3, incumbent.gap + 1e-8)


def test_sites_bring_their_own_levels_and_the_first_takes_its_class_for_the_other():
    chance = np.random.default_rng(0)
    x, ward = chance.normal(size=600), chance.choice(list("pqr"), 600)
    y = x + (ward == "q") + chance.logistic(size=600) > 0
    parts = (~y & (ward == "r"), y & (ward != "p"), ~y & (ward != "r"), y & (ward == "p"))
    tables = [({"x": x[at], "ward": ward[at]}, np.where(y[at], "yes", "no")) for at in parts]
    best = visited(tables, 5, loss="logistic").stored.snapshot.incumbent.best
    assert gap(np.column_stack((x, ward[:, None] == list("pqr"))), y, best, loss="logistic") < 1e-6


def test_sites_that_cannot_reach_each_other_are_pooled_and_take_new_rows():
    (X, y), settings = regression(), Settings(keep_departed=True, loss="squared")
    world = World(settings, 0)
    world.network.cuts = {("a", "b"), ("b", "a")}
    world.start_coordinator(grace=0)
    for name, rows in (("a", slice(100)), ("b", slice(100, 200))):
        world.add(name, shard_of(X[rows], y[rows], settings))
        assert world.run(30, world.is_settled)
    assert world.run(30, lambda: world.hosts["b"].node.takes_rows)
    world.replace_rows("b", shard_of(X[100:], y[100:], settings))
    assert world.run(30, world.is_settled)
    assert gap(X, y, world.stored.snapshot.incumbent.best, loss="squared") < 1e-10


def test_one_visit_each_is_provisional():
    X, y = regression()
    world = visited([(X[y > 0], y[y > 0]), (X[y <= 0], y[y <= 0])], 1)
    assert world.stored.snapshot.incumbent.verdict == "provisional"


def test_what_has_no_summary_is_refused():
    with pytest.raises(api.InputError, match="can't be combined"):
        api.Cluster(keep_departed=True, objective="a:b")
    settings = Settings(keep_departed=True)
    world = World(settings, 0)
    world.start_coordinator()
    world.add("wide", shard_of(np.ones((2, 512)), np.ones(2), settings))
    world.run(1)
    assert "limit of 511 features" in world.hosts["wide"].exit.message


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_schedule_of_visits_counts_no_site_twice(seed):
    assert VisitStory(seed).play().gap < 1e-3


def count_the_first_twice(self, settings, summaries, make=Cohort.__init__):
    name, first = next(iter(summaries.items()))
    make(self, settings, summaries | {name: first._replace(weight=2 * first.weight)})


@pytest.mark.parametrize(
    ("owner", "method", "bug", "complaint"),
    [
        (Cohort, "__init__", count_the_first_twice, "has the gap"),
        (claims, "proven_gap", lambda problem, here: 0.0, "has the gap"),
    ],
)
def test_a_deliberate_bug_is_caught(monkeypatch, owner, method, bug, complaint):
    monkeypatch.setattr(owner, method, bug)
    with pytest.raises(Violation, match=complaint):
        for seed in range(6):
            VisitStory(seed).play()
