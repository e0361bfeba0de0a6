"""Classifiers and sites' files, through `daeron run` and `daeron predict`."""

import csv
import json

import numpy as np
import pandas as pd
import pytest

from tests.support.processes import daeron
from tests.support.reference import gap, model_vector

NAMES = ["a", "b", "c"]


@pytest.fixture
def run(tmp_path):
    def run(*words):
        done = daeron("run", *words, "--out", tmp_path / "out")
        assert done.returncode == 0, done.stderr
        return json.loads((tmp_path / "out" / "model.json").read_text()), done.stderr

    return run


def save(path, X, y):
    pd.DataFrame(X, columns=NAMES).assign(y=y).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("loss", "labels", "printed"),
    [
        ("logistic", ("0", "1"), ("0", "1")),
        ("hinge", ("-1", "+1"), ("-1", "1")),
        ("hinge", ("benign", "malignant"), ("benign", "malignant")),
        ("logistic", ("=1+1", "@SUM(A1)"), ("'=1+1", "'@SUM(A1)")),
    ],
)
def test_labels_with_one_class_at_each_site(rows, run, tmp_path, loss, labels, printed):
    X, y = rows
    positive = y + 3 * np.sin(np.arange(len(y))) > 5
    sites = [save(tmp_path / f"{k}.csv", X[positive == k], labels[k]) for k in (1, 0)]
    model = model_vector(run(*sites, "--loss", loss)[0], NAMES)
    assert gap(X, positive, model, loss=loss) < 1e-3

    lines = list(
        csv.DictReader(daeron("predict", tmp_path / "out", save(sites[0], X, "")).stdout.splitlines())
    )
    scores = X @ model[1:] + model[0]
    assert [line.pop("prediction") for line in lines] == [printed[int(score > 0)] for score in scores]
    if loss == "logistic":
        assert [float(line.pop("probability")) for line in lines] == pytest.approx(1 / (1 + np.exp(-scores)))
    assert not any(lines)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_separable_classes_end_with_a_finite_model_and_advice(rows, run, tmp_path, loss):
    X, _ = rows
    record, messages = run(save(tmp_path / "a.csv", X, X[:, 0] > 0), "--loss", loss, "--nodes", 3)
    model = model_vector(record, NAMES)
    assert "--l2" in messages and np.isfinite(model).all()
    assert ((X @ model[1:] + model[0] > 0) == (X[:, 0] > 0)).all()


def test_three_sites_saved_three_ways_give_the_clean_tables_model(rows, run, tmp_path):
    X, y = rows
    town = np.array(["Évry", "Köln", "Leeds"])[np.arange(120) // 30 % 3]
    table = pd.DataFrame(X, columns=NAMES).assign(town=town, y=y + 3 * (town == "Köln"))
    paths = [tmp_path / name for name in ("a.csv.gz", "b.csv", "c.txt")]
    table[:40].to_csv(paths[0])
    second = table[40:70].iloc[:, ::-1].rename(columns=str.upper)
    text = second.to_csv(sep=";", decimal=",", index=False, lineterminator=";\r\n")
    paths[1].write_bytes(f"Export März\r\n\r\n{text};;;;;\r\n".encode("cp1252"))
    table[70:][["town", "c", "y", "a", "b"]].to_csv(paths[2], sep="\t", index=False, encoding="utf-16")

    record, _ = run(*paths, "--target", "y")
    design = pd.get_dummies(table.drop(columns="y"), prefix_sep="=", dtype=float)
    assert record["rows"] == 120 and set(record["coef"]) == set(design)
    assert gap(design.to_numpy(), table.y.to_numpy(), model_vector(record, design)) < 1e-3


def test_a_node_with_a_level_in_another_letter_case_is_refused(job, tmp_path):
    for name, level in ("a", "male"), ("b", "Male"):
        (tmp_path / name).write_text(f"sex,y\n{level},1\nfemale,2\n")
    job.coordinator()
    job.node("a", tmp_path / "a")
    job.converged("a")
    assert job.node("b", tmp_path / "b").wait(60) == 2
    assert "'Male' on the node but 'male' in the job" in job.output("b")
