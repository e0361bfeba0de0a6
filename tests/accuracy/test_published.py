"""`daeron run` on public files, against published values."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_svmlight_file

from tests.paper.networks import paper_rows
from tests.support import reference
from tests.support.processes import daeron

# The least mean absolute error and the least mean squared error.
OPTIMA = {
    "stackloss.csv": ("STACKLOSS", 2.00386473, 8.51571246),
    "engel.csv": ("foodexp", 74.7231176, 12909.8067),
    "winequality-red.csv": ("quality", 0.493748733, 0.416767167),
    "penguins.csv": ("body_mass_g", 223.469965, 79630.685),
    "housing.csv": ("median_house_value", 48478.4535, 4.7107779e9),
}


def run(out, *words):
    done = daeron("run", *words, "--out", out)
    assert done.returncode == 0 and done.stdout.startswith("converged"), done.stderr
    return json.loads((out / "model.json").read_text())


def residuals(frame, model):
    frame = frame.dropna()
    features = pd.get_dummies(frame.drop(columns=model["target"]), prefix_sep="=").astype(float)
    return frame[model["target"]] - features @ pd.Series(model["coef"]) - model["intercept"]


@pytest.mark.parametrize("split", ["shuffle", "contiguous"])
@pytest.mark.parametrize("loss", ["lad", "squared"])
@pytest.mark.parametrize("name", OPTIMA)
def test_a_public_file(tmp_path, name, loss, split):
    path, (target, least_absolute, least_squared) = reference.public_file(name), OPTIMA[name]
    frame = pd.read_csv(path, sep=";" if name.startswith("wine") else ",")
    if split == "contiguous":
        frame.sort_values(target).to_csv(path := tmp_path / name, index=False)
    errors = residuals(
        frame, run(tmp_path / "out", path, "--target", target, "--loss", loss, "--split", split)
    )
    ratio = errors.abs().mean() / least_absolute if loss == "lad" else (errors**2).mean() / least_squared
    assert 1 - 1e-7 < ratio < 1 + 1e-3


@pytest.mark.parametrize(("level", "published"), [(0.1, 7739.864322), (0.75, 13058.5001)])
def test_engels_quantiles(tmp_path, level, published):
    path = reference.public_file("engel.csv")
    errors = residuals(pd.read_csv(path), run(tmp_path, path, "--loss", "quantile", "--quantile", level))
    assert 2 * np.maximum(level * errors, (level - 1) * errors).sum() == pytest.approx(published, rel=1e-3)


def test_heart_scale(tmp_path):
    path = reference.public_file("heart_scale")
    model = run(tmp_path, path, "--loss", "logistic", "--l2", 1 / 270, "--no-intercept")
    X, y = load_svmlight_file(str(path))
    weights = np.array([model["coef"][f"x{column}"] for column in range(1, 14)])
    assert model["intercept"] == 0
    assert weights @ weights / 2 + np.logaddexp(0, -y * (X @ weights)).sum() == pytest.approx(
        98.2268, rel=1e-3
    )


def test_the_papers_problem(tmp_path):
    model = reference.model_vector(run(tmp_path), [f"x{column}" for column in range(20)])
    X, y = paper_rows(range(8))
    assert reference.gap(X, y, model) < 1e-3
