"""Statistics on real processes: the manual's study, the report, and what is refused."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daeron as api
from tests.api.test_readme import ROOT, run_block
from tests.processes.helpers import one_message, stored_model, with_prelude
from tests.support.processes import daeron, read_log


def test_the_manuals_study(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    commands, shown, code = re.findall(
        r"```(\w+)\n(.*?)```", (ROOT / "docs/statistics.md").read_text(), re.DOTALL
    )
    printed = [line.split() for line in run_block(*commands, tmp_path).splitlines()]
    for name, estimate, *rest in (line.split() for line in shown[1].splitlines()[1:5]):
        ours = next(words for words in printed if words[:1] == [name])
        assert float(ours[1]) == pytest.approx(float(estimate), rel=1e-4) and ours[2:] == rest
    sites = [pd.read_csv(tmp_path / f"{name}.csv") for name in ("north", "south", "coast")]
    fitted = pd.concat(site[(site.index + 1) * (5**0.5 - 1) / 2 % 1 >= 0.2] for site in sites)
    theirs = smf.logit("relapse ~ age + smoker + I(arm == 'drug')", fitted).fit(disp=0)
    assert float(run_block(*code, tmp_path).split()[-1]) == pytest.approx(
        np.exp(theirs.params.iloc[1]), rel=1e-5
    )
    errors = stored_model(tmp_path / "trial")["std_error"]
    assert errors["age"] == pytest.approx(theirs.bse["age"], rel=1e-5) and errors["arm=placebo"] is None


@pytest.fixture
def rows(tmp_path):
    chance = np.random.default_rng(0)
    frame = pd.DataFrame({"<i>x": chance.normal(size=300), "ward": chance.choice(list("ab"), 300)})
    frame["kind"] = np.array(list("pqr"))[np.digitize(frame["<i>x"] + chance.logistic(size=300), [-1, 1])]
    frame.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_many_classes_from_a_job_file_to_predictions_and_the_report(rows, tmp_path):
    (tmp_path / "job.toml").write_text(
        'files = ["rows.csv"]\nloss = "multinomial"\nl2 = "auto"\nholdout = 0.2\n'
    )
    done = daeron("run", "--job", tmp_path / "job.toml", "--nodes", 2, "--out", tmp_path / "out")
    assert done.returncode == 0 and "chosen by 5-fold cross-validation" in done.stdout, done.stderr
    record = stored_model(tmp_path / "out")
    assert record["format"] == 2 and list(record["coef"]) == list(record["std_error"]) == list("pqr")
    assert record["coef"]["p"]["<i>x"] < 0 < record["coef"]["r"]["<i>x"]
    assert api.load(tmp_path / "out").probability(rows).sum(axis=1) == pytest.approx(1)
    assert daeron("report", tmp_path / "out").returncode == 0
    page = (tmp_path / "out/report.html").read_text()
    assert 'aria-label="Cross-validation"' in page and "all sites" in page and "<i>x" not in page


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--loss logistic", ["third label", "multinomial"]),
        ("--loss multinomial --reference ward=c", ["no level 'c'", "'a', 'b'"]),
        ("--loss multinomial --reference wards=a", ["no text column", "'ward'"]),
        ("--loss multinomial --reference ward=a --l2 1", ["--reference", "no penalty"]),
        ("--l1 auto --l2 auto", ["only one"]),
        ("--holdout 0.9", ["--holdout", "0.5"]),
        ("--holdout 0.1 --keep-departed", ["--holdout", "--keep-departed"]),
    ],
)
def test_a_refusal_names_the_cause_and_the_way_out(rows, tmp_path, flags, words):
    one_message(daeron("run", rows, *flags.split(), "--out", tmp_path / "out"), *words)


DIES_AT_THE_THIRD_FOLD = """
import os
from daeron_node.questions.expand import Expand
answer = Expand.answer
Expand.answer = lambda self, rows: os.kill(os.getpid(), 9) if self.fold == 3 else answer(self, rows)
"""


def test_a_node_that_is_killed_during_cross_validation_is_in_no_score(job, rows):
    frame = pd.read_csv(rows)
    job.coordinator("--loss", "multinomial", "--l2", "auto", "--holdout", 0.2, "--min-nodes", 3)
    for at, name in enumerate("abc"):
        frame[at::3].to_csv(job.folder / f"{name}.csv", index=False)
        prefix = with_prelude(DIES_AT_THE_THIRD_FOLD) if name == "c" else ()
        job.node(name, job.folder / f"{name}.csv", prefix=prefix)
    assert job.processes["c"].wait(60) == -9
    model = job.converged("ab")["model"]
    models = read_log(job.out / "coordinator.jsonl", "model")
    assert not [line for line in models if line["verdict"] and line["nodes"] == 3]
    assert list(model["holdout"]["sites"]) == model["members"] == ["a", "b"]


def test_an_edited_model_still_has_a_summary(rows, tmp_path):
    api.fit(rows, target="<i>x", loss="squared", holdout=0.2, nodes=1).save(tmp_path / "model.json")
    record = json.loads((tmp_path / "model.json").read_text())
    for key in record.keys() - {"format", "loss", "target", "intercept", "coef", "levels"}:
        for value in (None, "text", [1], {"a": []}, -1, 10**400):
            (tmp_path / "model.json").write_text(json.dumps(record | {key: value}))
            assert "ward=b" in api.load(tmp_path / "model.json").summary()
