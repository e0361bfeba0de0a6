"""Statistics that are true, or none: ties, the two kinds of weights, and corner cases of counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from daeron import InputError
from daeron_node.programs import errors
from tests.programs.sites import model_of
from tests.support.null_effects import KINDS, p_values


def halves(frame):
    return [frame.iloc[: len(frame) // 3], frame.iloc[len(frame) // 3 :]]


def trial(rows=300, seed=0):
    chance = np.random.default_rng(seed)
    x = chance.normal(size=(rows, 2))
    frame = pd.DataFrame(x, columns=["a", "b"])
    return frame.assign(y=x[:, 0] + chance.logistic(size=rows), w=chance.lognormal(size=rows))


def test_ties_give_no_false_p_values(monkeypatch):
    tails = [p_values(KINDS[seed % len(KINDS)], seed) for seed in range(60)]
    assert np.mean([tail < 0.05 for tail, _ in tails]) <= 0.07
    assert all("same target" in summary for tail, summary in tails if np.isnan(tail))
    monkeypatch.setattr(errors, "_LARGEST_TIE", np.inf)
    assert np.mean([p_values(KINDS[seed % len(KINDS)], seed)[0] < 0.05 for seed in range(60)]) > 0.07


@pytest.mark.parametrize("seed", range(10))
def test_a_rounded_measurement_keeps_its_errors(seed):
    frame = trial(seed=seed).drop(columns="w")
    assert (model_of(halves(frame.assign(y=(10 * frame.y).round())), target="y").std_error > 0).all()


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_sampling_weights_have_the_sandwich_at_any_scale(loss, scale):
    frame = trial()
    y = {"squared": frame.y, "logistic": 1 * (frame.y > 0), "poisson": np.floor(np.exp(frame.y / 3))}[loss]
    family = {"squared": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}[loss]
    theirs = sm.GLM(
        y, sm.add_constant(frame[["a", "b"]]), getattr(sm.families, family)(), var_weights=frame.w
    )
    theirs = theirs.fit(cov_type="HC0", tol=1e-13)
    model = model_of(halves(frame.assign(y=y, w=scale * frame.w)), target="y", loss=loss, weights="w")
    assert model.to_frame().std_error.to_numpy() == pytest.approx(theirs.bse.to_numpy(), rel=1e-5)
    assert "sampling weights" in model.summary() and "aic" not in model.statistics


def test_whole_weights_are_frequencies_unless_told_otherwise():
    frame = trial()
    whole, options = frame.assign(w=np.ceil(frame.w)), {"target": "y", "loss": "squared", "weights": "w"}
    assert "frequency weights" in model_of([whole], **options).summary()
    told = model_of([whole], weight_type="sampling", **options)
    assert told.std_error == pytest.approx(model_of([whole.assign(w=whole.w / 7)], **options).std_error)
    with pytest.raises(InputError, match="not whole numbers"):
        model_of([frame], weight_type="frequency", **options)


@pytest.mark.parametrize("options", [{"l2": "auto"}, {"l1": "auto"}, {"holdout": 0.2}], ids=str)
def test_a_frequency_is_split_as_that_many_rows(options):
    counts = pd.DataFrame({"arm": list("aabbcc"), "y": [0, 1] * 3, "n": [700, 300, 640, 360, 480, 520]})
    rows = counts.loc[counts.index.repeat(counts.n)].drop(columns="n")
    ours = model_of([counts], target="y", loss="logistic", weights="n", **options)
    repeated = model_of([rows], target="y", loss="logistic", **options)
    assert ours.coef == pytest.approx(repeated.coef, abs=1e-6)
    if "holdout" in options:
        scores = [
            [it.statistics["holdout"][key] for key in ("rows", "loss", "auc")] for it in (ours, repeated)
        ]
        assert scores[0] == pytest.approx(scores[1])


def test_the_path_of_a_penalty_ignores_the_scale_of_sampling_weights():
    frame = trial().assign(y=lambda it: 1 * (it.y > 0))
    options = {"target": "y", "loss": "logistic", "weights": "w", "l2": "auto"}
    one, other = (model_of([frame.assign(w=scale * frame.w)], **options) for scale in (1e-6, 1e3))
    assert one.statistics["cross_validation"]["values"] == pytest.approx(
        other.statistics["cross_validation"]["values"]
    )
    assert one.coef == pytest.approx(other.coef)


def test_a_saturated_poisson_fit_has_its_rate_ratio():
    frame = pd.DataFrame({"treated": [0, 1], "years": [1000.0, 800.0], "events": [20, 31]})
    model = model_of([frame], target="events", loss="poisson", exposure="years")
    assert model.coef == pytest.approx([np.log(31 / 800 / (20 / 1000))])
    assert model.std_error == pytest.approx([np.sqrt(1 / 20 + 1 / 31)])
    assert "separating" not in model.statistics


def test_a_level_that_only_held_out_rows_have_does_not_spoil_the_reference():
    frame = trial(60).drop(columns=["b", "w"]).assign(g=["b", "a", *["b", "c"] * 29])
    model = model_of([frame], target="y", loss="squared", holdout=0.3)
    kept = frame[np.arange(1, 61) * (5**0.5 - 1) / 2 % 1 >= 0.3]
    assert "a" not in set(kept.g)
    theirs = sm.OLS(kept.y, sm.add_constant(kept[["a"]].assign(c=1.0 * (kept.g == "c")))).fit()
    found = model.to_frame()
    assert (found.estimate["g=c"], found.std_error["g=c"]) == pytest.approx((theirs.params.c, theirs.bse.c))
    assert found.note["g=b"] == "reference" and found.note["g=a"].startswith("not identified")


def test_few_held_out_rows_are_not_given_by_site_nor_by_subtraction():
    frame = trial(400).drop(columns="w")
    sites = [frame.iloc[:20], frame.iloc[20:100], frame.iloc[100:240], frame.iloc[240:]]
    found = model_of(sites, target="y", loss="squared", holdout=0.2).statistics["holdout"]
    assert list(found["sites"]) == ["site-2", "site-3"]
