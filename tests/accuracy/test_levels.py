"""A long text column is eliminated by a Schur complement. Judges get it written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from daeron_node.programs import levels
from daeron_node.shards import design
from daeron_node.sums.vectors import answer_length
from daeron_node.sums.wire import pack_question, unpack_question
from tests.programs.sites import finish
from tests.support import reference
from tests.support.hazards import target_for


@pytest.fixture(autouse=True)
def held_as_codes(monkeypatch):
    monkeypatch.setattr(design, "_SMALL_ONE_HOT", 0)


def shops(rows, count, loss="squared"):
    """The text column stands between two numbers, one of them a timestamp."""
    chance = np.random.default_rng(0)
    codes = chance.permutation(rows) % count
    x, seconds = chance.normal(size=rows), chance.normal(size=rows)
    y = target_for(loss, x + seconds + np.sin(codes) + 3 * chance.standard_t(5, size=rows))
    shop = np.char.add("shop ", (10**5 + codes).astype(str))
    return pd.DataFrame({"x": x, "shop": shop, "time": 1.7e9 + 100 * seconds, "y": y}), codes


def written_out(frame, codes):
    return np.column_stack((frame.x, np.eye(codes.max() + 1)[codes], frame.time - 1.7e9))


def fit(frame, on_answers=None, **options):
    """Each site lacks some of the levels."""
    ordered = frame.sort_values("shop")
    sites = [ordered.iloc[rows] for rows in np.array_split(np.arange(len(frame)), 3)]
    return finish(sites, on_answers=on_answers, target="y", **options)[2]


@pytest.mark.parametrize("errors", ["classical", "robust"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_coefficients_and_errors_are_those_of_statsmodels(loss, errors):
    frame, codes = shops(3000, 70, loss)
    found = fit(frame, loss=loss, errors=errors).result
    family = {
        "squared": sm.families.Gaussian,
        "logistic": sm.families.Binomial,
        "poisson": sm.families.Poisson,
    }
    X = sm.add_constant(np.delete(written_out(frame, codes), 1, axis=1))
    judge = sm.GLM(frame.y.to_numpy(float), X, family[loss]())
    theirs = judge.fit(cov_type="HC0" if errors == "robust" else "nonrobust", tol=1e-12)
    assert found.proven and found.statistics.rank == 72
    assert np.delete(found.best, [0, 2]) == pytest.approx(theirs.params[1:], abs=1e-5)
    assert np.delete(found.statistics.errors, [0, 2]) == pytest.approx(theirs.bse[1:], rel=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "lad"},
        {"loss": "quantile", "quantile": 0.8, "l2": 1e-3},
        {"loss": "hinge", "l1": 1e-3},
        {"loss": "squared", "l1": 0.01},
        {"loss": "squared", "constraint": "nonnegative"},
        {"loss": "logistic", "constraint": "ball:2"},
    ],
    ids=str,
)
def test_kinks_penalties_and_constraints(problem):
    frame, codes = shops(500, 70, problem["loss"])
    frame["time"] -= 1.7e9
    found = fit(frame, **problem).result
    X = written_out(frame.assign(time=frame.time + 1.7e9), codes)
    assert found.verdict == "converged" and found.proven and found.gap < 1e-9
    assert reference.gap(X, frame.y.to_numpy(float), found.best, **problem) < 1e-8


@pytest.mark.parametrize("problem", [{"loss": "logistic"}, {"loss": "lad", "l2": 1e-3}], ids=str)
def test_a_second_text_column_is_summed_without_being_written_out(problem):
    frame, codes = shops(2400, 80, problem["loss"])
    towns = np.random.default_rng(1).integers(70, size=len(frame))
    frame["time"] -= 1.7e9
    frame["town"] = np.char.add("town ", (100 + towns).astype(str))
    asked = []
    found = fit(frame, lambda question, _: asked.append(getattr(question, "levels", None)), **problem).result
    X = np.column_stack((written_out(frame.assign(time=frame.time + 1.7e9), codes), np.eye(70)[towns]))
    assert found.proven and found.gap < 1e-9 and asked[3].is_plain
    if "l2" in problem:
        assert reference.gap(X, frame.y.to_numpy(float), found.best, **problem) < 1e-8
    else:
        theirs = sm.Logit(frame.y.to_numpy(float), sm.add_constant(np.delete(X, [1, 82], axis=1))).fit(disp=0)
        assert np.delete(found.best, [2, 83]) == pytest.approx(theirs.params, abs=1e-5)
        assert np.delete(found.statistics.errors, [2, 83]) == pytest.approx(theirs.bse, rel=1e-5)


def test_the_errors_of_a_median_leave_out_levels_with_no_residual_near_zero(monkeypatch):
    frame, _ = shops(280, 70)
    eliminated = fit(frame, loss="lad").result.statistics.errors
    monkeypatch.setattr(levels, "_LEAST_LEVELS", np.inf)
    whole = fit(frame, loss="lad").result.statistics.errors
    assert np.count_nonzero(whole == 0) > 1 and 0 < whole[1] < 1
    assert eliminated == pytest.approx(whole, rel=1e-4)


def test_a_column_that_the_levels_fix_is_named():
    frame, codes = shops(700, 70)
    found = fit(frame.assign(area=50 + np.cos(codes)), loss="squared").result
    assert found.proven and 73 in found.redundant and not {1, 72} & set(found.redundant)
    assert found.loss == pytest.approx(fit(frame, loss="squared").result.loss, rel=1e-10)


@pytest.mark.parametrize(("loss", "most_exchanges"), [("squared", 5), ("lad", 45)])
def test_thousands_of_levels_are_exact_and_travel_in_few_numbers(loss, most_exchanges):
    frame, codes = shops(12_000, 4000)
    lengths = []

    def note(question, _):
        lengths.append(answer_length(unpack_question(pack_question(question), 4003, 1)))

    run = fit(frame, note, loss=loss)
    found = run.result
    # The timestamp makes the intercept 1.7e7, so rounding alone moves a residual by some 4e-9.
    assert found.proven and found.gap < 1e-7 and run.exchanges <= most_exchanges
    assert max(lengths) < 8 * 4000
    # Given the slopes, each level's best value is the mean or the median of what they leave.
    rest = frame.y - found.best[1] * frame.x - found.best[-1] * (frame.time - 1.7e9)
    residuals = rest - rest.groupby(codes).transform("mean" if loss == "squared" else "median")
    assert found.loss == pytest.approx((residuals**2 / 2 if loss == "squared" else abs(residuals)).mean())
    if loss == "squared":
        within = frame[["x", "time", "y"]] - frame[["x", "time", "y"]].groupby(codes).transform("mean")
        slopes = np.linalg.lstsq(within[["x", "time"]], within.y, rcond=None)[0]
        assert found.best[[1, -1]] == pytest.approx(slopes, rel=1e-6)
