"""What a release stored opens whole. Each numbered folder is a real run's, and is never rewritten.

It came from: daeron run rows.csv --target stay --drop patient --nodes 2 --loss squared --out out
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from daeron import Agent, load
from daeron.api.curves import Survival
from daeron.results.logs import read_events
from daeron_node.records import checkpoint, log, model
from daeron_node.records.survival import read_curves
from tests.support.processes import daeron, read_log

HERE = Path(__file__).parent
SAMPLES = sorted(HERE.glob("[0-9]*"))


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


def test_each_present_format_has_a_sample():
    out = SAMPLES[-1] / "out"
    formats = {json.loads(path.read_text())["format"] for path in HERE.rglob("model.json")}
    assert formats == set(range(1, model.FORMAT + 1))
    assert read_log(out / "coordinator.jsonl")[0]["format"] == log.FORMAT
    assert (out / "state/coordinator.ckpt").read_bytes()[8] == checkpoint.FORMAT


def test_the_model_predicts_what_its_numbers_say(sample):
    stored, rows = (
        json.loads((sample / "out/model.json").read_text()),
        pd.read_csv(sample / "rows.csv").dropna(),
    )
    design = pd.get_dummies(rows[["age", "dose", "ward"]], prefix_sep="=", dtype=float)
    expected = design @ pd.Series(stored["coef"]) + stored["intercept"]
    assert load(sample / "out").predict(rows) == pytest.approx(expected.to_numpy())


def test_models_of_format_2_predict_what_their_numbers_say():
    rows = pd.DataFrame({"age": [30, 60], "ward": ["east", "west"], "years": [2.0, 0.5]})
    means = [2 * math.exp(-1 + 0.02 * 30), 0.5 * math.exp(-1 + 0.02 * 60 + 0.5)]
    assert load(HERE / "model-2/poisson").predict(rows) == pytest.approx(means)
    classes = load(HERE / "model-2/multinomial")
    odds = np.exp([[0, -1 + 0.02 * 30, -4 + 0.1 * 30], [0, -1 + 0.02 * 60 + 0.5, -4 + 0.1 * 60 - 0.25]])
    assert classes.probability(rows) == pytest.approx(odds / odds.sum(axis=1, keepdims=True))
    assert classes.predict(rows).tolist() == ["home", "ward"]


def test_a_model_of_format_3_predicts_with_its_own_knots():
    rows = pd.DataFrame({"age": [20.0, 70.0], "sex": ["M", "F"], "dose": [math.e, 1.0]})
    spline = np.array([0.5533211477, 0.0594759821])  # R: ns(70, knots = 59.25, Boundary.knots = c(20, 89.8))
    scores = [-0.21377195 + math.e / 10, spline @ [-2.86577815, 1.45708319] + 0.1]
    assert load(HERE / "model-3").predict(rows) == pytest.approx(np.exp(1.64851613 + np.array(scores)))


def test_every_line_of_the_logs_is_read(sample):
    paths = [sample / "out/coordinator.jsonl", *sample.glob("out/logs/*.jsonl")]
    assert len(paths) == 3
    for path in paths:
        assert read_events(path) == read_log(path)
    assert daeron("report", sample / "out").returncode == 0


def test_the_checkpoints_hold_the_model_and_resume_the_job(sample):
    out, stored = sample / "out", load(sample / "out")
    states = [checkpoint.from_bytes(path.read_bytes()) for path in out.rglob("*.ckpt")]
    assert len(states) == 3 and len({state.job for state in states}) == 1
    for state in states:
        assert (state.settings.loss, state.settings.drop, state.snapshot.rows) == (
            "squared",
            ("patient",),
            29,
        )
        assert state.snapshot.incumbent.best == pytest.approx([stored.intercept, *stored.coef])

    flags = ["--target", "stay", "--drop", "patient", "--nodes", 2, "--loss", "squared"]
    done = daeron("run", "rows.csv", *flags, "--out", "out", "--resume", cwd=sample)
    assert done.returncode == 0 and "damaged" not in done.stderr, done.stderr
    for path in (out / "coordinator.jsonl", *out.glob("logs/*.jsonl")):
        assert read_log(path, "start")[-1]["resumed"]
    assert load(out).loss == pytest.approx(stored.loss)


def test_survival_curves_and_a_cox_model_open():
    curves = Survival(read_curves(HERE / "survival-1")).to_frame()
    assert curves.query("group == 'arm=a'").survival.tolist() == pytest.approx([3 / 4, 3 / 4, 3 / 8, 3 / 8])
    model = load(HERE / "survival-1")
    assert model.predict({"arm": ["a", "b"]}) == pytest.approx(np.exp(model.coef))
    assert model.test("arm").statistic == pytest.approx((model.coef[1] / model.std_error[1]) ** 2)


def test_an_agent_resumes_from_its_checkpoint(job):
    """The sample's agent started at (7, 7), and pushed the gradient of its squared distance from (2, 1)."""
    shutil.copytree(HERE / "agents-3/out", job.out, dirs_exist_ok=True)
    stored = checkpoint.from_bytes((job.out / "state/nodes/a.ckpt").read_bytes())
    assert stored.snapshot.incumbent.best[1:] == pytest.approx([2, 1], abs=1e-3)  # after the intercept
    job.coordinator("--loss", "external")
    with Agent(job.join, name="a", start=[[7, 7]], out=job.out) as agent:
        assert agent.x == pytest.approx(np.array([[2, 1]]), abs=1e-3)
