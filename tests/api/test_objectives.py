import json
import shutil
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

import daeron
from daeron_node.protocol.merging import merge
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.objectives import make_objective
from daeron_node.shards.shard import Shard
from tests.api import objectives
from tests.support import reference
from tests.support.processes import daeron as command
from tests.support.processes import wait_until, write_csv

FILE = Path(objectives.__file__)


@pytest.fixture
def table(rows, tmp_path):
    return write_csv(tmp_path / "rows.csv", *rows)


def assert_is_centre(found, X):
    spread = X.var(axis=0).sum()
    assert ((np.array(list(found)) - X.mean(axis=0)) ** 2).sum() < 1e-8 * spread


def test_a_class_with_a_target_its_own_dimension_and_negative_values(rows):
    X, y = rows[0] / rows[0].std(axis=0), rows[1]
    model = daeron.fit(X, y, objective=objectives.Line, nodes=3)
    assert model.converged and model.features == ["x0", "x1", "x2", "x3"]
    assert model.loss == pytest.approx(reference.objective(X, y, model.coef) - 2)
    assert model.loss == pytest.approx(reference.optimum(X, y) - 2, rel=1e-7)
    with pytest.raises(daeron.InputError, match="no predictions"):
        model.predict(X)


def test_run_takes_a_module_from_the_working_folder_even_if_it_has_our_name(rows, table, tmp_path):
    shutil.copy(FILE, tmp_path / "coordinator.py")
    done = command(
        "run", table, "--drop", "y", "--objective", "coordinator:Centre", "--nodes", 2, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert_is_centre(daeron.load(tmp_path / "daeron-out").coef, rows[0])


def test_nodes_name_it_by_flag_or_by_job_file_and_never_learn_it_from_the_coordinator(rows, job, tmp_path):
    X, y = rows
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "my objective.py").write_text(
        f"{FILE.read_text()}\nprint('imported', file=open({str(tmp_path / 'imports')!r}, 'a'))\n"
    )
    job_file = tmp_path / "site" / "job.toml"
    job_file.write_text('objective = "my objective.py:Centre"\ndrop = ["y"]\n')
    job.coordinator("--job", job_file)
    bare = job.node("bare", write_csv(tmp_path / "a.csv", X[:40], y[:40]))
    assert bare.wait(60) == 2 and "name it on this node with --objective" in job.output("bare")
    assert not (tmp_path / "imports").exists()

    job.node("a", tmp_path / "a.csv", "--job", job_file)
    job.node("b", write_csv(tmp_path / "b.csv", X[40:], y[40:]), "--objective", "tests.api.objectives:Centre")
    assert_is_centre(job.converged("ab", 60)["model"]["coef"].values(), X)
    assert (tmp_path / "imports").read_text() == "imported\n"
    assert "my objective" not in json.dumps(job.status())


def test_no_setting_that_a_coordinator_sends_names_code(tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise AssertionError('imported')")
    monkeypatch.chdir(tmp_path)
    texts = {key: "trap.py:Trap" for key, value in Settings._field_defaults.items() if isinstance(value, str)}
    shard = Shard(np.ones((1, 1)), np.ones(1), Schema("y", (Column("x"),)))
    with pytest.raises(daeron.InputError, match="name it on this node"):
        make_objective(shard, Settings(**texts | {"loss": "custom"}))


def test_an_exception_shows_the_users_frames_and_not_ours(table, tmp_path):
    flags = ["--objective", f"{FILE}:Raises", "--nodes", 2, "--out", tmp_path / "out"]
    done = command("run", table, *flags, users_tracebacks=1)
    report = done.stderr[done.stderr.index("the objective Raises failed") :]
    assert done.returncode == 1 and report.endswith("KeyError: 'weight'\n")
    assert report.count("File ") == report.count(f'File "{FILE}"') == 2 and "in look_up" in report


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (objectives.Exits, "SystemExit: no licence"),
        (objectives.NotFinite, "NaN or infinity as its value, at x ="),
        (objectives.NoReturn, "the subgradient None"),
        (objectives.WrongShape, r"shape \(3, 2\), not \(3,\)"),
        (objectives.ValuePerRow, "not one number"),
        (objectives.NoMethod, "no method subgradient"),
        (objectives.NoDimension, "the dimension 0"),
        (f"{FILE}:Absent", "has no class 'Absent'"),
        ("absent.py:Centre", "no file .*absent.py"),
        ("absent.module:Centre", "no module 'absent.module'"),
        ("Centre", "not module:name"),
    ],
)
def test_a_broken_objective_is_named(rows, objective, message):
    with pytest.raises(daeron.DaeronError, match=message):
        daeron.fit(rows[0], objective=objective, nodes=2, seconds=60)


def test_a_call_longer_than_the_timeout_is_survived(rows):
    model = daeron.fit(rows[0], objective=objectives.SlowAtFirst, nodes=2, timeout=0.3, seconds=60)
    assert model.converged
    assert_is_centre(model.coef, rows[0])


def test_a_node_in_a_long_call_is_busy_and_stays_in_the_job(rows, job, tmp_path):
    X, pause = rows[0], tmp_path / "pause"
    pause.touch()
    job.coordinator("--loss", "custom", "--min-nodes", 2, "--timeout", 0.5)
    for name, part in {"large": X[3:], "small": X[:3]}.items():
        np.save(tmp_path / f"{name}.npy", part)
        words = ["--join", job.join, "--name", name, "--data", f"{name}.npy", "--out", job.out]
        job.start(name, "node", *words, "--objective", f"{FILE}:SlowWhereLarge", cwd=tmp_path)

    def is_busy():
        return any(node["busy"] and node["name"] == "large" for node in (job.status() or {}).get("nodes", []))

    wait_until(is_busy)
    until = time.monotonic() + 2  # four timeouts
    while time.monotonic() < until:
        assert is_busy() and not job.status()["converged"]
    assert "busy" in command("status", "--join", job.join).stdout
    pause.unlink()
    model = job.converged(["large", "small"])["model"]
    assert model["members"] == ["large", "small"]
    assert_is_centre(model["coef"].values(), X)


def test_unknowns_get_the_columns_names_only_if_they_are_the_columns(rows):
    frame = pd.DataFrame(rows[0], columns=list("abc"))
    assert daeron.fit(frame, objective=objectives.Centre, nodes=2).features == ["a", "b", "c"]
    assert daeron.fit(frame, objective=objectives.Moments, nodes=2).features == ["x0", "x1", "x2"]


def test_a_site_at_the_origin_is_like_any_other():
    points = [[[0.0, 0.0]], [[1.0, 2.0]], [[4.0, 3.0]]]
    model = daeron.fit([np.array(point) for point in points], objective=objectives.Moments)
    assert model.converged and model.coef == pytest.approx([5 / 3, 17 / 3])


def test_sites_in_another_column_order(rows):
    X, y = rows
    sites = [{"a": X[:60, 0], "b": X[:60, 1]}, {"B": X[60:, 1], "A": X[60:, 0]}]
    model = daeron.fit(sites, [y[:60], y[60:]], objective=objectives.Line)
    assert reference.objective(X[:, :2], y, model.coef) - 2 == pytest.approx(model.loss)


def test_nodes_by_hand_in_another_column_order(rows, job, tmp_path):
    X, _ = rows
    pd.DataFrame({"a": X[:60, 0], "b": X[:60, 1]}).to_csv(tmp_path / "a.csv")
    pd.DataFrame({"b": X[60:, 1], "a": X[60:, 0]}).to_csv(tmp_path / "b.csv")
    job.coordinator("--loss", "custom")
    for name in "ab":
        job.node(name, tmp_path / f"{name}.csv", "--objective", f"{FILE}:Centre")
    coef = job.converged("ab", 60)["model"]["coef"]
    assert_is_centre([coef["a"], coef["b"]], X[:, :2])


def test_an_own_dimension_tells_the_job_the_order_of_its_columns():
    def schema(*names):
        shard = Shard(np.ones((1, 2)), np.ones(1), Schema("y", tuple(map(Column, names))))
        return make_objective(shard, Settings(loss="custom"), "any:Line")[1]

    with mock.patch("daeron_node.runtime.user_code.load_factory", return_value=objectives.Line):
        assert merge(schema("a", "b"), schema("A", "B")) == schema("a", "b")
        with pytest.raises(daeron.InputError, match=r"same order at every site.*--columns"):
            merge(schema("a", "b"), schema("b", "a"))


@pytest.mark.parametrize("constraint", ["", "nonnegative"])
def test_unknowns_of_very_different_scales(rows, constraint):
    X, y = rows
    X = np.column_stack((X * [1e-3, 1, 1e4] + [0, 2000, 0], X[:, 0] > 0, X[:, 0] <= 0))
    model = daeron.fit(X, y, objective=objectives.Squares, constraint=constraint, nodes=3, max_rounds=20_000)
    problem = {"loss": "squared", "intercept": False, "constraint": constraint}
    assert model.converged and reference.gap(X, y, [0, *model.coef], **problem) < 1e-7


def test_a_function_that_has_no_value_off_its_simplex(rows):
    returns = np.exp(rows[0] / rows[0].std(axis=0) / 2)
    model = daeron.fit(returns, objective=objectives.Growth, constraint="simplex", nodes=2)
    best = minimize(lambda z: objectives.Growth(returns, None).value(softmax(z)), np.zeros(3), tol=1e-10)
    assert model.loss == pytest.approx(best.fun, rel=1e-6)


def test_a_class_that_nodes_cannot_import_gets_advice(python):
    script = f"""{FILE.read_text()}
import daeron
for objective in (Centre, "script.py:Centre"):
    try:
        daeron.fit([[1.0]], objective=objective)
    except daeron.DaeronError as error:
        print(error)
        if __name__ != "__main__" and objective != Centre:
            raise
"""
    printed = python(script).stdout
    assert "%%writefile my_objective.py" in printed and "that started another fit" in printed
