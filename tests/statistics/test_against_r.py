"""Cox and negative binomial regression on R's own data sets, against survival and MASS."""

import io
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import daeron
from tests.programs.sites import model_of
from tests.statistics.trials import follow_up, unevenly

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with survival and MASS")


class Case(NamedTuple):
    data: str
    call: str
    sites: str  # the column that gives the sites, if there are several
    options: dict


def cox(data, formula, sites="", extra="", **options):
    call = f"coxph({formula}, d, control=coxph.control(eps=1e-11){extra})"
    return Case(data, call, sites, {"loss": "cox", "time": "time", "target": "status"} | options)


def negbin(data, formula, sites, **options):
    call = f"glm.nb({formula}, d, control=glm.control(epsilon=1e-11, maxit=100))"
    return Case(data, call, sites, {"loss": "negbin"} | options)


TRIAL = {"target": "died", "columns": ["age", "dose", "arm"]}
LATE = "Surv(start, time, died) ~ age + dose + arm + strata(ward)"
CASES = {
    "lung": cox("lung", "Surv(time, status) ~ age + sex", columns=["age", "sex"]),
    "veteran by site": cox(
        "veteran", "Surv(time, status) ~ trt + karno + strata(celltype)", "celltype", columns=["trt", "karno"]
    ),
    "heart, late entry": cox(
        "heart",
        "Surv(start, stop, event) ~ age + year + surgery + transplant",
        entry="start",
        time="stop",
        target="event",
        columns=["age", "year", "surgery", "transplant"],
    ),
    "rats, matched": cox(
        "rats", "Surv(time, status) ~ rx + strata(litter)", "litter", strata="litter", columns=["rx"]
    ),
    "kidney, clusters": cox(
        "kidney",
        "Surv(time, status) ~ age + sex + disease",
        extra=", cluster=id",
        cluster="id",
        columns=["age", "sex", "disease"],
    ),
    "colon, robust": cox(
        "colon",
        "Surv(time, status) ~ rx + nodes + strata(extent)",
        "extent",
        ", robust=TRUE",
        errors="robust",
        columns=["rx", "nodes"],
    ),
    "frequencies": cox("trial", LATE, "ward", ", weights=copies", entry="start", weights="copies", **TRIAL),
    "sampling": cox(
        "trial",
        LATE,
        "",
        ", weights=share, id=seq_len(nrow(d))",
        entry="start",
        strata="ward",
        weights="share",
        **TRIAL,
    ),
    "quine": negbin("quine", "Days ~ Eth + Sex + Age + Lrn", "Days", target="Days"),
    "epil": negbin("epil", "y ~ trt + lbase + lage", "lbase", target="y", columns=["trt", "lbase", "lage"]),
    "Traffic": negbin("Traffic", "y ~ limit + year", "day", target="y", columns=["limit", "year"]),
}
SCRIPT = """
library(survival); library(MASS)
trial <- read.csv("trial.csv")
fit <- function(name, data, call) {
  write.csv(get(data), paste0(data, ".csv"), row.names=FALSE)
  d <- read.csv(paste0(data, ".csv"))
  m <- eval(parse(text=call))
  found <- data.frame(name, term=names(coef(m)), coef=coef(m), error=sqrt(diag(vcov(m))))
  found <- cbind(found, loglik=c(logLik(m)), theta=c(m$theta, NA)[1], theta_error=c(m$SE.theta, NA)[1])
  write.table(format(found, digits=15), sep="\\t", row.names=FALSE, col.names=name == "lung", quote=FALSE)
}
"""


@pytest.fixture(scope="module")
def by_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    follow_up().to_csv(folder / "trial.csv", index=False)
    calls = "".join(f'fit("{name}", "{case.data}", "{case.call}")\n' for name, case in CASES.items())
    (folder / "fit.R").write_text(SCRIPT + calls)
    printed = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True, check=True)
    return folder, pd.read_csv(io.StringIO(printed.stdout), sep="\t", skipinitialspace=True)


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_likelihood(by_r, name):
    case, (folder, found) = CASES[name], by_r
    theirs = found[found.name == name]
    frame = pd.read_csv(folder / f"{case.data}.csv")
    model = model_of(unevenly(frame, case.sites) if case.sites else [frame], **case.options)
    table = model.to_frame().rename(lambda it: it.replace("=", "").replace("(i", "(I"))
    ours = table.loc[theirs.term.str.strip()]
    errors = theirs.error.to_numpy()
    if "cluster" in case.options:  # R has no small-sample factor
        clusters, rows = frame[case.options["cluster"]].nunique(), len(frame)
        errors = errors * np.sqrt(clusters / (clusters - 1) * (rows - 1) / (rows - len(errors)))
    assert model.converged and model.gap_proven
    assert np.abs((ours.estimate.to_numpy() - theirs.coef) / errors).max() < 1e-4
    np.testing.assert_allclose(ours.std_error, errors, rtol=2e-5)
    if name != "sampling":
        assert model.statistics["log_likelihood"] == pytest.approx(theirs.loglik.iloc[0], rel=1e-9)
    if case.options["loss"] == "negbin":
        details = model._record.details
        assert details["theta"] == pytest.approx(theirs.theta.iloc[0], rel=1e-5)
        assert details["theta_std_error"] == pytest.approx(theirs.theta_error.iloc[0], rel=1e-3)


CURVES = {
    "lung": "Surv(time, status) ~ sex",
    "veteran": "Surv(time, status) ~ celltype + trt",
    "heart": "Surv(start, stop, event) ~ surgery",
}
CURVE_SCRIPT = """
library(survival)
curves <- function(data, formula) {
  d <- get(data); if (data == "veteran") d$celltype <- as.character(d$celltype)
  fit <- survfit(formula, d); s <- summary(fit)
  write.csv(d, paste0(data, ".csv"), row.names=FALSE)
  steps <- s[c("time", "n.risk", "n.event", "surv", "std.err", "lower", "upper")]
  write.csv(steps, paste0(data, "-curves.csv"))
  chisq <- if (data == "heart") coxph(formula, d, ties="exact")$score else survdiff(formula, d)$chisq
  write.csv(cbind(s$table[, c("median", "0.95LCL", "0.95UCL")], chisq), paste0(data, "-groups.csv"))
}
"""


def test_curves_medians_and_the_log_rank_test(tmp_path):
    calls = "".join(f'curves("{data}", {formula})\n' for data, formula in CURVES.items())
    (tmp_path / "curves.R").write_text(CURVE_SCRIPT + calls)
    subprocess.run(["Rscript", "curves.R"], cwd=tmp_path, capture_output=True, check=True)
    for data, formula in CURVES.items():
        frame, curves, groups = (
            pd.read_csv(tmp_path / f"{data}{end}.csv") for end in ("", "-curves", "-groups")
        )
        ours = daeron.survival(unevenly(frame, "age"), formula=formula)
        steps = ours.to_frame().query("events > 0").drop(columns=["group", "censored"])
        np.testing.assert_allclose(steps, curves.iloc[:, 1:], rtol=1e-10)
        np.testing.assert_allclose(ours.to_frame("groups").filter(like="median"), groups.iloc[:, 1:4])
        assert ours.log_rank.statistic == pytest.approx(groups.chisq[0], rel=1e-9)


def test_lung_as_one_file_on_real_nodes(by_r):
    model = daeron.fit(by_r[0] / "lung.csv", formula="Surv(time, status) ~ age + sex", nodes=4)
    np.testing.assert_allclose(
        [model.coef, model.std_error], [[0.017045, -0.513219], [0.009223, 0.167458]], atol=6e-7
    )
