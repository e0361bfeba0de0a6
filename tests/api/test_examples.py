import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from tests.support.processes import daeron

EXAMPLES = Path(__file__).parents[2] / "examples"


def lines_printed(name, folder):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], cwd=folder, capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return [line.split() for line in done.stdout.splitlines()]


def test_geometric_median(tmp_path):
    spec = importlib.util.spec_from_file_location("example", EXAMPLES / "geometric_median.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    points = np.vstack(example.make_sites())
    best = minimize(lambda x: np.linalg.norm(points - x, axis=1).mean(), [0, 0], method="Nelder-Mead").x
    word, *found = lines_printed("geometric_median.py", tmp_path)[-1]
    assert word == "median" and list(map(float, found)) == pytest.approx(best, abs=0.1)


def test_churn_study(tmp_path):
    changes = lines_printed("churn_study.py", tmp_path)[1:-1]
    assert [words[-4] for words in changes] == ["abcde", "abcd", "abc", "abce", "abcef"]
    assert all(abs(float(words[-1])) < 1e-3 for words in changes)


def test_three_sites_from_python_and_from_the_job_file(tmp_path):
    folder = EXAMPLES / "three_sites"
    tables = [
        pd.read_csv(folder / "leeds.csv"),
        pd.read_csv(folder / "lyon.csv", sep=";", decimal=",", skiprows=2, encoding="cp1252"),
        pd.read_csv(folder / "malmo.txt", sep="\t", encoding="utf-16"),
    ]
    clean = pd.concat(
        table.rename(columns=str.lower)[["age", "dose", "ward", "stay"]] for table in tables
    ).dropna()
    design = pd.get_dummies(clean.drop(columns="stay"), prefix_sep="=", dtype=float)
    best = dict(zip(design, np.linalg.lstsq(design, clean.stay, rcond=None)[0], strict=True))

    assert daeron("run", "--job", folder / "job.toml", "--out", tmp_path / "out").returncode == 0
    saved = json.loads((tmp_path / "out" / "model.json").read_text())
    printed = {name: float(value) for name, value in lines_printed("three_sites.py", tmp_path)[:-1]}
    assert saved["rows"] == len(clean) == 89
    for intercept, coef in (saved["intercept"], saved["coef"]), (printed.pop("(intercept)"), printed):
        # A level's coefficient is settled only together with the intercept.
        assert {name: value + intercept * ("=" in name) for name, value in coef.items()} == pytest.approx(
            best, abs=0.01
        )
