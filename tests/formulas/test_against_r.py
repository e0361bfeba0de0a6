"""Formulas of each kind on R's own data sets, sorted and split unevenly, against lm, glm and coxph."""

import io
import os
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import daeron
from tests.statistics.trials import unevenly

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with survival and MASS")

CALLS = {
    "squared": "lm({}, d)",
    "logistic": "glm({}, binomial, d, control = exact)",
    "poisson": "glm({}, poisson, d, control = exact)",
    "gamma": "glm({}, Gamma('log'), d, control = exact)",
    "negbin": "glm.nb({}, d, control = exact)",
    "cox": "coxph({}, d, control = coxph.control(eps = 1e-11))",
}


class Case(NamedTuple):
    data: str
    sorted_by: str  # none for one table
    loss: str
    formula: str  # the same text goes to R
    where: str = ""


CASES = [
    Case("mtcars", "wt", "squared", "mpg ~ wt * factor(cyl, levels = c(8, 4, 6)) + log(hp)"),
    Case("warpbreaks", "tension", "poisson", "breaks ~ wool * tension"),
    Case("warpbreaks", "tension", "squared", "sqrt(breaks) ~ wool / tension - 1"),
    Case("Boston", "lstat", "squared", "log(medv) ~ ns(lstat, 4) + poly(rm, 3) + I(nox^2) + chas:I(dis / 2)"),
    Case(
        "Boston",
        "medv",
        "squared",
        "medv ~ . - age + scale(age):I(crim > 1)",
        "tax < 700 & !(rad %in% c(7, 8))",
    ),
    Case(
        "Boston",
        "dis",
        "gamma",
        "medv ~ ns(dis, knots = c(3, 5), Boundary.knots = c(2, 9)) "
        "+ ns(rm, df = 3, Boundary.knots = c(5, 8))",
    ),
    Case("birthwt", "race", "logistic", "low ~ (age + factor(race) + smoke)^2 + I(lwt - mean(lwt))"),
    Case(
        "birthwt",
        "age",
        "logistic",
        "I(bwt < 3000) ~ relevel(factor(race), ref = '3') + cut(age, c(0, 20, 30, Inf))",
    ),
    Case(
        "Pima.tr",
        "glu",
        "logistic",
        "type ~ ns(age, df = 3) * I(bmi > 30) + ifelse(npreg > 0, log(npreg), 0) + pmin(glu, 150)",
    ),
    Case(
        "Insurance", "District", "poisson", "Claims ~ factor(District) + Group + Age + offset(log(Holders))"
    ),
    Case(
        "airquality",
        "Month",
        "gamma",
        "Ozone ~ poly(Temp, 2) + Wind:factor(Month)",
        "Solar.R > 20 | Day == 5",
    ),
    Case("quine", "Age", "negbin", "Days ~ Eth * Age + Sex / Lrn"),
    Case("lung", "", "cox", "Surv(time, status) ~ age + sex"),
    Case("lung", "", "cox", "Surv(time, status == 2) ~ ns(age, 2) * factor(sex) + strata(ph.ecog)"),
    Case("veteran", "celltype", "cox", "Surv(time, status) ~ factor(trt) * karno + strata(celltype, prior)"),
    Case("heart", "", "cox", "Surv(start, stop, event) ~ (age + surgery) * factor(transplant)"),
]
PREAMBLE = """
suppressMessages({library(MASS); library(splines); library(survival)})
exact <- glm.control(epsilon = 1e-13, maxit = 200)
tell <- function(table) { write.csv(format(table, digits = 17), row.names = FALSE); cat('\\f') }
"""


def script(case):
    """R takes knots from rows that it then drops, so it gets only those that are fitted."""
    return f"""
    d <- as.data.frame(lapply({case.data}, function(x) if (is.factor(x)) as.character(x) else x))
    write.csv(d, row.names = FALSE); cat('\\f')
    d <- subset(d, {case.where or "TRUE"})
    d <- as.data.frame(lapply(d, function(x) if (is.character(x)) factor(x) else x))
    d <- d[complete.cases(d[intersect(names(d), all.vars({case.formula}))]), ]
    fit <- suppressWarnings({CALLS[case.loss].format(case.formula)})
    tell(data.frame(estimate = coef(fit), error = sqrt(diag(vcov(fit)))))
    """


@pytest.fixture(scope="module")
def answers():
    program = PREAMBLE + "".join(map(script, CASES))
    done = subprocess.run(
        ["Rscript", "-"], input=program, capture_output=True, text=True, env=os.environ | {"LC_ALL": "C"}
    )
    assert done.returncode == 0, done.stderr
    tables = [pd.read_csv(io.StringIO(text)) for text in done.stdout.split("\f")[:-1]]
    return dict(zip(CASES, zip(tables[::2], tables[1::2], strict=True), strict=True))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.data} {case.formula[:40]}")
def test_coefficients_and_errors_are_those_of_r(case, answers):
    frame, expected = answers[case]
    data = unevenly(frame, case.sorted_by) if case.sorted_by else frame
    model = daeron.fit(data, formula=case.formula, where=case.where, loss=case.loss)
    found = model.to_frame().dropna(subset="std_error").sort_values("estimate")
    expected = expected.dropna().sort_values("estimate")
    assert len(found) == len(expected)
    assert np.abs((found.estimate.to_numpy() - expected.estimate) / expected.error).max() < 1e-4
    assert found.std_error.to_numpy() == pytest.approx(expected.error.to_numpy(), rel=2e-5)
