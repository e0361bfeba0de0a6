"""The true gap, against solvers and sums that share nothing with it."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import daeron
from daeron.churn.trace import read_trace
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.logged import add_true_gap
from daeron.lab.gap.measures import Models, measure, running_loss
from daeron.report.run import load_run
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.shards.shard import Shard
from tests.processes.helpers import Sites, with_prelude
from tests.report.folders import read_csv, report
from tests.simulator.worlds import solved
from tests.support import hazards
from tests.support.processes import daeron as run_daeron
from tests.support.processes import read_log
from tests.support.reference import gap, objective, optimum

NODES = [f"node-{number}" for number in range(4)]
TRACE = [("node-1", "kill"), ("node-2", "freeze"), ("node-1", "join"), ("node-2", "thaw")]


def table_for(loss):
    chance = np.random.default_rng(0)
    X = chance.normal([0, 50, 0], [1, 10, 0.1], (150, 3))
    target = hazards.target_for(loss, X @ [2, -0.3, 10] + 15 + 2 * chance.laplace(size=150))
    labels = {"logistic": "ab", "hinge": "ab", "multinomial": "abc"}.get(loss, "")
    return X, target, Schema("y", tuple(map(Column, "abc")), tuple(labels), multiclass=loss == "multinomial")


@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "lad"},
        {"loss": "lad", "l1": 0.1, "intercept": False},
        {"loss": "quantile", "quantile": 0.1, "constraint": "nonnegative"},
        {"loss": "huber", "huber_delta": 0.5, "constraint": "ball:1"},
        {"loss": "squared", "l1": 0.3, "l2": 0.1},
        {"loss": "squared", "constraint": "simplex:2"},
        {"loss": "logistic", "constraint": "box:-0.2,0.5"},
        {"loss": "hinge", "l2": 0.01},
        {"loss": "poisson"},
        {"loss": "poisson", "constraint": "nonnegative"},
        {"loss": "gamma", "l1": 0.05},
        {"loss": "multinomial"},
        {"loss": "multinomial", "l1": 0.01, "l2": 0.01},
    ],
    ids=str,
)
def test_the_optimum_is_an_independent_solvers(problem):
    X, target, schema = table_for(problem["loss"])
    shards = {name: Shard(X[at::3], target[at::3], schema) for at, name in enumerate("pqr")}
    used = np.arange(150) % 3 != 1
    found = Judge(shards, Settings(**problem)).optimum("pr").loss
    assert found == pytest.approx(optimum(X[used], target[used], **problem), rel=1e-6)


@pytest.mark.parametrize("loss", ["lad", "huber", "poisson", "logistic"])
def test_weights_count_as_repeated_rows_and_an_offset_as_a_fixed_coefficient(loss):
    X, target, schema = table_for(loss)
    weights = np.arange(150) % 3 + 1
    shard = Shard(X, target, schema, weights.astype(float), offset=0.1 * X[:, 0])
    found = Judge({"p": shard}, Settings(loss=loss)).optimum("p")
    X, target = X.repeat(weights, axis=0), target.repeat(weights)
    assert found.loss == pytest.approx(optimum(X, target, loss=loss), rel=1e-6)
    model = found.model + np.array([0, 0.1, 0, 0])
    assert objective(X, target, model, loss=loss) == pytest.approx(found.loss, rel=1e-12)


@pytest.mark.parametrize(
    "options", [{"holdout": 0.3}, {"l2": "auto"}, {"l1": "auto", "holdout": 0.2}], ids=str
)
def test_an_exact_fit_has_no_true_gap_with_held_out_rows_or_a_chosen_penalty(options, tmp_path):
    """A node leaves for good, so that two sets of nodes each have their own rows and their own penalty."""
    chance = np.random.default_rng(0)
    X = chance.normal(size=(60, 8))
    table = np.column_stack((X, X[:, 0] - X[:, 1] + chance.normal(size=60)))
    out = tmp_path / "out"
    parts = [tmp_path / f"{name}.csv" for name in "pqr"]
    for at, path in enumerate(parts):
        np.savetxt(path, table[at::3], delimiter=",", header="a,b,c,d,e,f,g,h,y", comments="")
    with daeron.Cluster(min_nodes=3, out=out, loss="squared", **options) as cluster:
        for path in parts:
            cluster.add(path, name=path.stem)
        cluster.wait(60)
        cluster.stop("r")
        cluster.wait(60)
    for files in ({}, {path.stem: str(path) for path in parts}):
        add_true_gap(out, run := load_run(out, ""), files, 60)
        last_gaps = {len(period.members): period.published[-1] for period in run.gap.periods}
        assert last_gaps[3] < 1e-7 and last_gaps[2] < 1e-7
        assert run.gap.tracking().worst > 1e-3


def test_run_tracks_the_rows_and_the_penalty_that_it_fitted(tmp_path):
    (tmp_path / "trace").write_text("0.3,node-2,leave\n")
    flags = ["--nodes=3", "--loss=squared", "--holdout=0.4", "--l2=auto", "--churn", tmp_path / "trace"]
    done = run_daeron("run", *flags, "--out", tmp_path / "out")
    assert re.search(r"^tracking: over 1 change .* times that of a model fixed", done.stdout, re.M)
    add_true_gap(tmp_path / "out", run := load_run(tmp_path / "out", ""), {}, 60)
    model = json.loads((tmp_path / "out" / "model.json").read_text())
    assert run.gap.periods[-1].least == pytest.approx(model["objective"], rel=1e-8)


@pytest.mark.parametrize("seed", [27, 35, 44, 278])
def test_the_optimum_of_close_columns_under_a_penalty_or_a_one_sided_bound(seed):
    """Powers of the year, pairs of timestamps, and levels that the intercept can stand in for."""
    problem = hazards.generate(seed)
    columns = tuple(Column(f"x{at}") for at in range(problem.X.shape[1]))
    has_classes = problem.settings["loss"] == "multinomial"
    schema = Schema("y", columns, ("a", "b", "c") * has_classes, multiclass=has_classes)
    found = Judge({"p": Shard(problem.X, problem.y, schema)}, Settings(**problem.settings)).optimum("p")
    fit, _ = solved(problem.X, problem.y, problem.parts, **problem.settings)
    assert fit.proven and found.loss == pytest.approx(fit.loss, rel=1e-6)


def test_a_replicas_rows_count_once():
    X, y, schema = table_for("lad")
    first, second = Shard(X[:50], y[:50], schema), Shard(X[50:], y[50:], schema)
    judge = Judge({"a": first, "b": second, "c": Shard(X[49::-1], y[49::-1], schema)}, Settings())
    assert judge.row_count("abc") == 150
    assert judge.optimum("abc").loss == pytest.approx(optimum(X, y), rel=1e-9)
    both = judge.best_in_hindsight({frozenset("abc"): 1.0, frozenset("bc"): 2.0})
    assert both.loss == pytest.approx(optimum(X, y), rel=1e-9)


def test_the_measures_on_a_case_worked_by_hand():
    """Half the squared error of an intercept. a has the targets 0 and 2, and b 4 and 6. b leaves at 2 s."""
    schema = Schema("y", (Column("x"),))
    shards = {
        name: Shard(np.zeros((2, 1)), np.array([low, low + 2.0]), schema)
        for name, low in [("a", 0), ("b", 4)]
    }
    judge = Judge(shards, Settings(loss="squared"))
    models = Models(np.array([0.0, 3.0]), np.array([[3.0, 0.0], [1.0, 0.0]]))
    found = measure(judge, [(0, frozenset("ab")), (2, frozenset("a"))], models, {"a": models, "b": models}, 6)
    # From 2 s to 3 s the loss is 2.5, and the least is 0.5. A fixed model stays there for all 4 s.
    assert found.tracking()[:3] == pytest.approx((1, 4, 0.25))
    assert found.instant_gap() == pytest.approx(2 / 6)
    # Of 8 node-seconds, 6 fall to a's rows and 2 to b's, so the best fixed model is 2, with the loss 2.
    assert running_loss(judge, found) == pytest.approx((4 * 2.5 + 2.5 + 3 * 0.5) / 8 - 2)


@pytest.fixture(scope="module")
def churned(tmp_path_factory):
    """A run on a graph and a trace of its own, by a daeron that has none of its extras."""
    folder = tmp_path_factory.mktemp("churned")
    sites = Sites(folder, NODES)
    (folder / "graph").write_text("node-0 node-1\nnode-0 node-2\nnode-0 node-3\n")
    (folder / "trace").write_text(
        "".join(f"{0.4 * at:.1f},{name},{event}\n" for at, (name, event) in enumerate(TRACE, 1))
    )
    bare = with_prelude("import sys; sys.modules.update(matplotlib=None, scipy=None)")
    words = [
        "run",
        *(f"{name}.csv" for name in NODES),
        "--topology",
        "graph",
        "--churn",
        "trace",
        "--out",
        "out",
    ]
    done = subprocess.run(
        [*bare, "-", "-", "-", *words], cwd=folder, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0, done.stderr
    return sites, folder / "out", done.stdout


def test_the_reports_true_gap_is_scipys_at_moments_of_a_run_with_kills(churned, tmp_path):
    sites, out, _ = churned
    assert report(out, "--csv", tmp_path) == 0
    rows, events = read_csv(tmp_path / "gaps.csv"), read_log(out / "coordinator.jsonl")
    began = read_log(out / "run.jsonl", "began")[0]["time"]
    killed, frozen, restarted, thawed = (
        began + change.time for _, change in read_trace(str(out / "churn.csv"))
    )
    turns = [event for event in events if event["event"] in ("death", "join") and event["node"] == "node-1"]
    died, back = (event["time"] for event in turns[1:])
    checked = set()
    for owner, log in {"": events, "node-3": read_log(out / "logs/node-3.jsonl")}.items():
        models = [event for event in log if "model" in event]
        own = [row for row in rows if row["node"] == owner and row["true_gap"]]
        for row in own[:: len(own) // 25 + 1]:
            time = float(row["time"])
            if killed <= time < died or restarted <= time < back:
                continue  # the coordinator has yet to hear of it
            away = {"node-1"} if died <= time < back else set()
            members = sorted({*NODES} - away - ({"node-2"} if frozen <= time < thawed else set()))
            model = [event for event in models if event["time"] <= time][-1]["model"]
            assert float(row["true_gap"]) == pytest.approx(gap(*sites.pooled(members), model), abs=1e-8)
            checked.add((owner, len(members)))
    assert len(checked) >= 3 and max(float(row["true_gap"] or 0) for row in rows) > 1e-2
    assert "True gap" in (out / "report.html").read_text()


def test_a_run_follows_its_graph_and_trace_and_ends_without_a_dead_end(churned):
    _, out, printed = churned
    assert [change[1:] for _, change in read_trace(str(out / "churn.csv"))] == TRACE
    # Not the last line's, since a peer may leave first when the job is stopped.
    logs = [read_log(out / f"logs/{name}.jsonl", "loss") for name in ("node-0", "node-3")]
    assert [max(line["peers"] for line in log) for log in logs] == [3, 1]
    assert re.search(r"^tracking: over [34] changes .* on average \d", printed, re.M)
    assert re.search(r"^see it with: \S+ .*install .*matplotlib.* && .*report out$", printed, re.M)
    assert sys.executable in printed


def test_rows_that_have_changed_are_not_judged(churned, tmp_path):
    sites, out, _ = churned
    copy, changed = shutil.copytree(out, tmp_path / "out"), tmp_path / "changed.csv"
    changed.write_text(sites.path("node-1").read_text().replace("1", "2").replace("x2,x2", "x1,x2"))
    (copy / "run.jsonl").write_text(
        (out / "run.jsonl").read_text().replace(str(sites.path("node-1")), str(changed))
    )
    add_true_gap(copy, run := load_run(copy, ""), {}, 10)
    assert "changed.csv has changed since the run" in run.notes[-1]
    assert run.gap.periods and not any("node-1" in period.members for period in run.gap.periods)
    add_true_gap(copy, run := load_run(copy, ""), {"node-1": str(sites.path("node-1"))}, 10)
    assert run.gap.periods[-1].members == set(NODES)


def test_a_cluster_takes_a_graph_a_trace_and_bad_links(churned, tmp_path):
    sites = churned[0]
    options = {
        "topology": [("a", "b"), ("b", "c")],
        "churn": [(0.1, "c", "kill")],
        "delay_ms": 2,
        "lose": 0.05,
    }
    with daeron.Cluster(min_nodes=3, out=tmp_path, timeout=0.5, loss="squared", **options) as cluster:

        def check(model, names):
            assert gap(*sites.pooled(names), [model.intercept, *model.coef], loss="squared") < 1e-3

        for name, site in zip("abc", NODES, strict=False):
            cluster.add(sites.path(site), name=name)
        check(cluster.wait(60), NODES[:2])
        cluster.freeze("a")
        check(cluster.play([(0.05, "c", "join")], 60), NODES[1:3])
    made = [change[1:] for _, change in read_trace(str(tmp_path / "churn.csv"))]
    assert made == [("c", "kill"), ("a", "freeze"), ("c", "join")]


def test_the_stored_sample_still_has_its_true_gap():
    """It came from: daeron run --nodes 2 --loss squared --kills 1 --kill-every 0.2 --down-for 0.2"""
    folder = Path(__file__).parents[1] / "formats" / "churn-1"
    add_true_gap(folder, run := load_run(folder, ""), {}, 60)
    assert [len(period.members) for period in run.gap.periods] == [2, 1, 2]
    assert run.gap.periods[-1].published[-1] < 1e-3 < run.gap.tracking().worst
