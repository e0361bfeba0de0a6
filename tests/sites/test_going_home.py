"""A finished model outlasts the sites that it is of."""

import json
import signal
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import daeron as api
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.records import history
from tests.processes.helpers import Sites, expect_optimum, one_message, start_job, stored_model
from tests.support.processes import daeron, wait_until


def expect_partial(job, sites, names):
    """A script that trusts `converged` or `model` never gets the model of whoever is left."""

    def look():
        status = job.status()
        left = status and status["partial_model"]
        return status and status["verdict"] == "partial" and left["members"] == list(names) and status

    status = wait_until(look)
    assert (status["converged"], status["model"], status["partial_model"]["converged"]) == (
        False,
        None,
        False,
    )
    assert status["missing"] == sorted(set(sites.names) - set(names))
    assert sites.gap(status["partial_model"], names) < 1e-3


def go_home(job, sites, expect=expect_optimum):
    for gone, rest, number in (
        ("a", "bcd", signal.SIGTERM),
        ("b", "cd", signal.SIGKILL),
        ("c", "d", signal.SIGTERM),
    ):
        job.end(gone, number=number)
        expect(job, sites, rest)


def test_the_model_of_all_sites_is_kept_and_status_names_it(job):
    sites = start_job(job, "abcd")
    go_home(job, sites)
    job.end("coordinator")
    job.start("coordinator")
    fullest = job.converged("d")["fullest_model"]
    assert stored_model(job.out)["members"] == ["d"]
    kept = json.loads((path := job.out / fullest["file"]).read_text())
    assert kept["members"] == list("abcd") and sites.gap(kept, "abcd") < 1e-8
    assert abs(datetime.now(UTC) - datetime.fromisoformat(kept["time"])) < timedelta(hours=1)
    assert api.load(path).intercept == kept["intercept"]
    assert daeron("predict", path, sites.path("a")).stdout.count("\n") == 101
    shown = " ".join(daeron("status", "--join", job.join).stdout.split())
    assert f"covers less than an earlier one: {fullest['file']}" in shown and "'a', 'b', 'c'" in shown


def test_with_require_the_model_stays_that_of_the_cohort(job):
    sites, own = Sites(job.folder, "abcd"), job.folder / "own"
    job.coordinator("--require", "a,b,c,d")
    for name in "abc":
        job.node(name, sites.path(name))
    expect_partial(job, sites, "abc")
    assert not (job.out / "model.json").exists()
    job.node("d", sites.path("d"), out=own)
    assert expect_optimum(job, sites, "abcd")["missing"] == []
    wait_until(lambda: (own / "model.json").exists() and stored_model(own)["converged"])
    go_home(job, sites, expect_partial)
    assert "missing: 'a', 'b', 'c'" in daeron("status", "--join", job.join).stdout
    job.end("d", "coordinator", number=signal.SIGTERM)
    for model in map(stored_model, (job.out, own)):
        assert model["members"] == list("abcd") and sites.gap(model, "abcd") < 1e-8
    assert stored_model(job.out)["converged"]
    for folder in (job.out, own):
        assert [path.name[7:14] for path in folder.glob("models/*.json")] == ["4-nodes"]


def test_run_exits_3_only_if_it_never_had_the_cohort(tmp_path):
    sites, out = Sites(tmp_path, "ab"), tmp_path / "out"
    run = ["run", "--out", out, "--resume", "--require", "node-0,node-1", sites.path("a")]
    one_message(daeron(*run, "--nodes", 1), "never had", "'node-1'", status=3)
    assert not (out / "model.json").exists()
    assert daeron(*run, sites.path("b")).returncode == 0
    done = daeron(*run, "--nodes", 1)
    assert done.returncode == 0 and "stays an earlier one" in done.stderr
    assert sites.gap(stored_model(out), "ab") < 1e-8
    one_message(daeron("run", "--require", "a/b"), "--require", "'a/b'")


def finished(members, rows, slope):
    schema, incumbent = Schema("y", (Column("x"),)), Incumbent(np.array([0.0, slope]), 1.0, 0.0, "converged")
    return Snapshot(1, 1, 1, schema, incumbent, (), len(members), rows, 1, members=tuple(members))


def test_the_folder_is_bounded_and_keeps_the_most_rows_and_each_sites_last_model(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MOST_MODELS", 4)
    warnings = []

    def add(*models):
        folder = history.ModelHistory(tmp_path, Settings(), warnings.append)  # as after a restart
        for model in models:
            folder.add(finished(*model))
        paths = sorted(tmp_path.glob("models/*-rows.json"))
        return [json.loads(text)["coef"]["x"] for path in paths if (text := path.read_text())]

    assert add(("abc", 30, 1), ("ab", 20, 2), ("ab", 20, 2)) == [1, 2]
    assert add(("ab", 20, 2), *(("a", 10, slope) for slope in range(3, 9))) == [1, 2, 7, 8]
    assert add(*((name, 5, 9 + at) for at, name in enumerate("defg"))) == [1, 2, 8, 9, 10, 11, 12]
    assert not warnings
    (damaged := tmp_path / "models/000099-1-nodes-999-rows.json").touch()
    assert add(("abc", 29, 13)) == [1, 9, 10, 11, 12, 13]
    assert damaged.exists() and damaged.name in warnings[0]


def test_python_warns_of_a_missing_node(tmp_path):
    with pytest.warns(api.ConvergenceWarning, match="lacks 'north'"):
        api.fit(Sites(tmp_path, "a").path("a"), nodes=1, require=["north"], out=tmp_path / "out")
    assert not (tmp_path / "out/model.json").exists()
