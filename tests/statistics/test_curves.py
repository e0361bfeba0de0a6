"""Kaplan-Meier curves, the log-rank test, and the report's pictures and tables."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.image import imread

import daeron
from daeron.api.curves import Survival
from daeron.cli import run_command
from daeron.report.canvas import NARROW, PHONE, to_svg
from daeron.report.effect_plots import effect_plots
from daeron_node.consortium.messages import Order
from daeron_node.protocol.formula_settings import with_formula
from daeron_node.protocol.settings import Settings
from daeron_node.records.survival import curves_from_json
from tests.consortium.world import World
from tests.statistics.trials import follow_up, unevenly

FRAME = follow_up(rounding=2)
BY_ARM = "Surv(time, died) ~ arm"


def test_curves_and_the_test_are_those_of_the_pooled_rows():
    found = daeron.survival(unevenly(FRAME, "time"), formula=BY_ARM)
    for arm, rows in FRAME.groupby("arm"):
        theirs = sm.SurvfuncRight(rows.time, rows.died).summary().reset_index()
        ours = found.to_frame().query(f"group == 'arm={arm}' and events > 0")
        np.testing.assert_allclose(ours[["time", "survival", "std_error", "at_risk", "events"]], theirs)
    statistic, tail = sm.duration.survdiff(FRAME.time, FRAME.died, FRAME.arm)
    assert found.log_rank[1:] == pytest.approx((statistic, 2, tail))


def test_frequencies_count_as_rows_and_numbers_are_groups():
    formula = "Surv(start, time, died) ~ ward"
    repeated = daeron.survival(FRAME.loc[FRAME.index.repeat(FRAME.copies)], formula=formula)
    weighted = daeron.survival(FRAME, formula=formula, weights="copies")
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame())
    assert weighted.log_rank.df == 3 and weighted.log_rank == pytest.approx(repeated.log_rank)


def test_a_grid_gives_the_life_table():
    rows = {"time": [1, 3, 4, 5, 7, 12, 20], "died": [1, 0, 1, 0, 1, 0, 1]}
    found = daeron.survival(rows, formula="Surv(time, died) ~ 1", times=[5, 10]).to_frame()
    assert list(found.at_risk) == [4, 2] and list(found.survival) == pytest.approx(
        [4.5 / 6.5, 4.5 / 6.5 * 2 / 3]
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"formula": "time ~ arm"}, "Surv"),
        ({"formula": BY_ARM + " + strata(ward)"}, "no strata"),
        ({"formula": BY_ARM + " + family"}, "limit of 64"),
        ({"formula": BY_ARM + " + log(age)"}, "need levels"),
        ({"formula": BY_ARM, "weights": "share"}, "whole numbers"),
        ({"formula": BY_ARM, "times": [1, "x"]}, "list of numbers"),
    ],
)
def test_refusals(options, complaint):
    with pytest.raises(daeron.InputError, match=complaint):
        daeron.survival(FRAME, **options)


def test_a_consortium_shows_no_small_count_and_stays_near_the_exact_curves():
    frame = follow_up(1200, rounding=3)[["time", "died", "arm", "ward"]]
    columns = {"time": {}, "died": {"range": [0, 1]}, "arm": {"levels": ["a", "b", "c"]}}
    world = World({f"site{ward}": rows for ward, rows in frame.groupby("ward")}, columns)
    answer = world.ask(Order("survival", Settings(**with_formula({"formula": BY_ARM}))))
    curves, exact = curves_from_json(json.dumps(answer).encode()), daeron.survival(frame, formula=BY_ARM)
    left = curves.rows[:, None] - np.cumsum(curves.events + curves.censored, axis=1)
    counts = np.array([curves.events, curves.censored, left, curves.at_risk - left])
    assert not ((counts > 0) & (counts < 3)).any() and 8 < len(curves.times) < 40
    both = pd.merge_asof(
        *(it.to_frame().sort_values("time") for it in (Survival(curves), exact)), on="time", by="group"
    )
    assert (both.survival_x - both.survival_y)[both.at_risk_x >= 10].abs().max() < 0.01
    tail = both[both.survival_x.notna()]  # whose last interval is wide
    assert tail.survival_y.between(tail.lower_x, tail.upper_x).all()
    medians = (it.to_frame("groups")["median"] for it in (Survival(curves), exact))
    np.testing.assert_allclose(*medians, rtol=0.05)
    assert curves.log_rank == pytest.approx(exact.log_rank.statistic, rel=0.1)


def test_the_command_and_its_report(tmp_path, capsys):
    FRAME.assign(arm=FRAME.arm.replace("a", "<b>$x$")).to_csv(tmp_path / "rows.csv", index=False)
    out = str(tmp_path / "out")
    assert run_command(["survival", str(tmp_path / "rows.csv"), "--formula", BY_ARM, "--out", out]) == 0
    assert "log-rank test" in capsys.readouterr().out
    assert run_command(["report", out, "--png", out, "--csv", str(tmp_path / "csv")]) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "at risk" in page and "&lt;b&gt;$x$" in page and "<b>$x$" not in page
    assert imread(tmp_path / "out" / "survival.png")[..., :3].std() > 0.02
    assert pd.read_csv(tmp_path / "csv" / "survival_groups.csv").rows.sum() == len(FRAME)
    (tmp_path / "out" / "survival.json").write_text('{"format": 1, "groups": ["a"], "times": [1]}')
    assert run_command(["report", out]) == 2


def test_a_splines_band_is_that_of_its_contrast_with_the_mean_row():
    formula = "Surv(time, died) ~ ns(age, df=3) + arm"
    model = daeron.fit(unevenly(FRAME, "ward"), formula=formula, by_site=True)
    band = model.to_frame("curves")
    logs = np.log(model.predict({"age": band.x.to_numpy(), "arm": ["a"] * len(band)}))
    mean = np.log(model.predict(FRAME.assign(arm="a"))).mean()
    np.testing.assert_allclose(np.log(band.effect), logs - mean, atol=1e-9)
    same_span = sm.PHReg.from_formula("time ~ age", FRAME, status=FRAME.died, strata=FRAME.ward, ties="efron")
    straight = daeron.fit(unevenly(FRAME, "ward"), formula="Surv(time, died) ~ poly(age, 1)").to_frame(
        "curves"
    )
    width = 1.959964 * same_span.fit().bse[0] * np.abs(straight.x - FRAME.age.mean())
    np.testing.assert_allclose(np.log(straight.upper / straight.effect), width, rtol=1e-4, atol=1e-9)
    assert model.test("ns(age,df=3)").df == 3
    plots = effect_plots(model._record)
    assert [plot.key for plot in plots] == ["forest", "by-site", "curve-1"]
    assert all("hazard ratio" in to_svg(plot, width, {}) for plot in plots for width in (NARROW, PHONE))
