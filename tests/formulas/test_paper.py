"""The example that makes a whole paper, against pandas and statsmodels on the pooled rows."""

import json
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from tests.api.test_examples import EXAMPLES
from tests.formulas.test_describe import check_against_pandas

FIGURES = (
    "survival/figures/survival",
    "crude/figures/by-site",
    "adjusted/figures/forest",
    "adjusted/figures/curve-1",
)


def cox(rows, side):
    features = formulaic.model_matrix(f"I(arm == 'drug') + {side}", rows).drop(columns="Intercept")
    return PHReg(rows.months, features.astype(float), rows.died, strata=rows.site, ties="efron").fit()


@pytest.mark.timeout(300)
def test_four_sites_give_a_papers_tables_and_figures(tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLES / "whole_paper.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    folder, names = tmp_path / "whole-paper", ("north", "south", "east", "west")
    assert [done.stdout.count(f"\n{name}$ daeron") for name in names] == [1] * 4
    pooled = pd.concat((pd.read_csv(folder / f"{it}.csv").assign(site=it) for it in names), ignore_index=True)
    check_against_pandas(
        pd.read_csv(folder / "baseline/description.csv").fillna({"level": ""}), pooled, "arm"
    )

    models = {path.parent.name: json.loads(path.read_text()) for path in folder.glob("*/model.json")}
    lowest, *inner, highest = models["adjusted"]["basis"]["ns(age, 3)"]["knots"]
    knots = f"knots={inner}, lower_bound={lowest}, upper_bound={highest}"
    spline = f"cr(age, {knots}, constraints='center', extrapolation='extend')"
    expected = {
        "crude": cox(pooled, "1"),
        "adjusted": cox(pooled.dropna(), f"{spline} + sex + stage + np.log2(crp)"),
        "elderly": cox(pooled[pooled.age >= 70], "age + stage"),
    }
    for name, theirs in expected.items():
        assert models[name]["coef"]["arm=drug"] == pytest.approx(theirs.params[0], abs=1e-4 * theirs.bse[0])
        assert models[name]["std_error"]["arm=drug"] == pytest.approx(theirs.bse[0], rel=1e-5)

    curve = pd.read_csv(folder / "survival/tables/survival_curves.csv").query(
        "group == 'arm=drug' and time <= 40"
    )
    exact = SurvfuncRight(*(pooled[pooled.arm == "drug"][it] for it in ("months", "died")))
    at_grid = exact.surv_prob[np.searchsorted(exact.surv_times, curve.time, "right") - 1]
    assert len(curve) > 10 and curve.survival.to_numpy() == pytest.approx(at_grid, abs=0.005)
    assert len(pd.read_csv(folder / "interaction/test.csv")) == 1 and models["admissions"]["converged"]
    assert all((folder / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in FIGURES)
