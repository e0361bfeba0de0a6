"""Constraint sets on real files and real processes, in the user's units, against CVXPY."""

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

from daeron_node.protocol.settings import Settings
from tests.paper.networks import logged_models, paper_gap, saved_model, settle, start_world
from tests.support import reference
from tests.support.processes import daeron, write_csv

SETS = {
    "diabetes": ["box:-2,4", "nonnegative", "ball:3", "simplex"],
    "winequality-red.csv": ["box:-0.1,0.2", "nonnegative", "ball:0.3", "simplex"],
    "stackloss.csv": ["box:0.1,0.5", "ball:0.5", "simplex"],
}


def feasible(models, constraint):
    coefficients = np.atleast_2d(models)[:, 1:]
    kind, _, arguments = constraint.partition(":")
    numbers = [float(number) for number in arguments.split(",") if number]
    if kind == "ball":
        return np.linalg.norm(coefficients, axis=1).max() <= numbers[0] * (1 + 1e-14)
    if kind == "box":
        return numbers[0] <= coefficients.min() and coefficients.max() <= numbers[1]
    adds_up = kind != "simplex" or np.abs(coefficients.sum(axis=1) - (numbers or [1])[0]).max() < 1e-13
    return adds_up and coefficients.min() >= 0


def real_file(name, folder):
    """The path, the target's name, the features' names, X and y."""
    if name == "diabetes":
        X, y = load_diabetes(return_X_y=True, scaled=False)
        path = write_csv(folder / "diabetes.csv", X, y)
    else:
        path = reference.public_file(name)
    delimiter = ";" if name.startswith("wine") else ","
    names = [cell.strip('"') for cell in path.read_text().splitlines()[0].split(delimiter)]
    cells, at = np.loadtxt(path, delimiter=delimiter, skiprows=1), 0 if name.startswith("stack") else -1
    return path, names.pop(at), names, np.delete(cells, at, axis=1), cells[:, at]


@pytest.mark.parametrize(("name", "constraint"), [(name, one) for name in SETS for one in SETS[name]])
def test_a_set_matches_an_independent_solver_and_no_logged_model_leaves_it(name, constraint, tmp_path):
    path, target, names, X, y = real_file(name, tmp_path)
    out = tmp_path / "out"
    done = daeron("run", path, "--target", target, "--nodes", 4, "--constraint", constraint, "--out", out)
    assert done.returncode == 0, done.stderr
    model, least = saved_model(out, names), reference.optimum(X, y, constraint=constraint)
    assert least > 1.005 * reference.optimum(X, y), "the constraint must bind"
    assert -1e-6 < reference.objective(X, y, model) / least - 1 < 1e-3
    assert feasible(model, constraint) and feasible(logged_models(out), constraint)


@pytest.mark.parametrize("constraint", ["box:1,3", "nonnegative", "ball:4", "simplex:5"])
@pytest.mark.parametrize("method", ["plain", "dgd"])
def test_the_papers_methods_play_only_feasible_models(method, constraint):
    step = 0.1 if method == "dgd" else 0.1 / 3
    problem = {"intercept": False, "constraint": constraint}
    world = start_world(Settings(method=method, step=step, tol=0, max_rounds=400, **problem), 3)
    model = settle(world)
    assert feasible(model, constraint) and feasible(world.observer.points, constraint)
    assert paper_gap(range(3), model, **problem) < 0.01
