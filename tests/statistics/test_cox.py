"""Cox and negative binomial regression: against statsmodels, at their edges, and under the hazards."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import daeron
from daeron.api.inputs import read_site
from daeron.api.options import read_keywords
from daeron_node.data.options import ReadOptions
from daeron_node.model import risk_sets
from daeron_node.model.rows import FollowUp
from daeron_node.programs.proof import proven_gap
from daeron_node.shards.load import shard_from_memory
from daeron_node.shards.shard import split_shard, take_part
from daeron_node.sums.sites import placed_objectives
from tests.programs.sites import finish, model_of
from tests.statistics.trials import features, follow_up, unevenly, visits
from tests.support import coupled

COLUMNS = ["age", "dose", "arm"]
COX = {"loss": "cox", "time": "time", "target": "died", "columns": COLUMNS}


def assert_agree(model, names, estimates, errors):
    ours = model.to_frame().loc[names]
    assert model.converged and model.gap_proven
    assert np.abs((ours.estimate - np.asarray(estimates)) / np.asarray(errors)).max() < 1e-3
    np.testing.assert_allclose(ours.std_error, errors, rtol=5e-5)


def by_statsmodels(frame, **options):
    X = features(frame, COLUMNS)
    fit = sm.PHReg(frame.time, X, frame.died, ties="efron", **options).fit()
    return X.columns, fit.params, fit.bse


def test_each_site_is_its_own_stratum_and_the_table_says_so():
    frame = follow_up()
    frame["start"] = (frame.start - 0.5).clip(0)  # statsmodels has a row at risk at its entry too
    model = model_of(unevenly(frame, "ward"), entry="start", **COX)
    assert_agree(model, *by_statsmodels(frame, strata=frame.ward, entry=frame.start))
    assert "each site is its own stratum" in model.summary() and "hazard ratio" in model.summary()
    assert "(intercept)" not in model.summary() and model.intercept == 0


def test_the_parts_of_one_table_are_no_strata():
    frame = follow_up()
    model = daeron.fit(frame, **COX)
    assert_agree(model, *by_statsmodels(frame))
    assert "stratum" not in model.summary()
    stratified = daeron.fit(frame, strata="ward", **COX)
    assert len(stratified.members) == 4
    assert_agree(stratified, *by_statsmodels(frame, strata=frame.ward))


def test_neither_a_stratum_nor_a_cluster_is_dealt_apart():
    frame = follow_up().assign(pair=lambda it: it.index // 4, house=lambda it: (it.index + 1) // 2 % 150)
    frame.loc[frame.index % 40 == 39, "house"] = -1 - frame.index[frame.index % 40 == 39]
    options = ReadOptions("died", "status", tuple(COLUMNS), time="time", strata="pair", cluster="house")
    whole = shard_from_memory(frame.iloc[:280], None, options, print)
    parts = split_shard(whole, 3, "shuffle", 0)
    assert len(parts) == 3 and sum(len(part.target) for part in parts) == 280
    for role in ("strata", "cluster"):
        assert sum(len(set(getattr(part, role))) for part in parts) == len(set(getattr(whole, role)))
    with pytest.raises(daeron.InputError, match="must stay on one node"):
        take_part(whole._replace(strata=None), 0, 2, "shuffle", 0)


@pytest.mark.parametrize("coding", [(1, 2), ("alive", "dead"), (False, True)])
def test_the_status_is_agreed_over_the_sites_though_one_has_no_event(coding):
    frame = follow_up()
    frame.loc[frame.ward == 0, "died"] = 0
    recoded = frame.assign(died=frame.died.map(dict(enumerate(coding))))
    expected = model_of(unevenly(frame, "ward")[1:], **COX)
    np.testing.assert_allclose(model_of(unevenly(recoded, "ward"), **COX).coef, expected.coef, atol=1e-7)


def test_what_the_risk_sets_cannot_tell_is_named_and_the_rest_holds():
    frame = follow_up().assign(
        size=lambda it: 0.1 * it.ward + 1e3, twice=lambda it: 2 * it.age + 0.3 * it.ward
    )
    frame["spared"] = 1 * ((frame.died == 0) & (frame.index % 5 == 0))
    model = model_of(unevenly(frame, "ward"), **COX | {"columns": [*COLUMNS, "size", "twice", "spared"]})
    notes = model.to_frame().note
    assert set(notes.index[notes.str.contains("redundant")]) == {"age", "twice", "size"}
    assert set(notes.index[notes.str.contains("separates")]) == {"spared"}
    rest = frame[frame.spared == 0]
    names, estimates, errors = by_statsmodels(rest, strata=rest.ward)
    assert_agree(model, names[1:], estimates[1:], errors[1:])


def test_times_in_the_order_of_a_column_are_separable():
    frame = pd.DataFrame({"x": np.arange(12.0), "time": np.arange(12.0) + 1, "died": 1})
    assert finish([frame], loss="cox", time="time", target="died")[2].result.verdict == "separable"


@pytest.mark.parametrize(
    ("change", "options", "complaint"),
    [
        ({"died": 0}, {}, "no row has an event"),
        ({"died": lambda it: it.ward}, {}, "third status"),
        ({"start": 1e3}, {"entry": "start"}, "is after the row's time"),
        ({}, {"time": None}, "Surv"),
        ({}, {"loss": "logistic"}, "cox"),
        ({}, {"keep_departed": True}, "keep.departed"),
    ],
)
def test_refusals(change, options, complaint):
    with pytest.raises(daeron.InputError, match=complaint):
        daeron.fit(follow_up(60).assign(**change), **COX | options)


def test_a_risk_that_has_left_does_not_drown_those_that_remain():
    rows = FollowUp(np.array([3.0, 2, 1, 1.5, 4]), np.array([2.5, 0, 0, 0, 2.5]))
    sets = risk_sets.RiskSets(rows, np.array([True, False, True, False, False]), np.ones(5))
    risks = np.array([1, 1, 2, 4, 1e40])[sets.rows]
    assert sets.gather(risks, risks).tolist() == [1e40, 7]


@pytest.mark.parametrize("penalty", [{}, {"l1": 0.02}, {"l2": 0.5}])
def test_the_proof_bounds_the_true_gap_far_from_the_optimum_too(monkeypatch, penalty):
    sites, bounds = unevenly(follow_up(), "ward"), []

    def note(problem, here):
        bounds.append((here.totals.loss + problem.penalty(here.point), proven_gap(problem, here)))
        return bounds[-1][1]

    monkeypatch.setattr("daeron_node.programs.newton.proven_gap", note)
    monkeypatch.setattr("daeron_node.programs.ending.Ending.is_worth_certifying", lambda *_: True)
    least = finish(sites, entry="start", **COX | penalty)[2].result.loss
    assert all(loss - least <= bound + 1e-15 for loss, bound in bounds)
    assert any(loss - least > 1e-9 and bound < 0.1 for loss, bound in bounds)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 7, 8])
def test_hazards(seed):
    problem = coupled.generate(seed)
    found = finish(problem.sites, **problem.settings)[2].result
    ruling = coupled.judge(problem, found)
    assert found.proven and ruling.judged and not (ruling.wrong or ruling.false_proof)
    spoilt = coupled.judge(problem, found._replace(best=0.9 * found.best)) if seed < 2 else None
    assert spoilt is None or spoilt.wrong


@pytest.mark.parametrize(
    ("frame", "options"),
    [(follow_up(), COX), (visits(), {"loss": "negbin", "target": "visits", "columns": ["age", "arm"]})],
)
def test_a_chosen_penalty_drops_noise_and_keeps_the_effects(frame, options):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(frame), 12))).add_prefix("noise")
    frame = frame.assign(age=frame.age / 10).join(noise)
    options = options | {"columns": [*options["columns"], *noise]}
    model = model_of([frame[::2], frame[1::2]], l1="auto", holdout=0.2, **options)
    coef = pd.Series(model.coef, model.features)
    assert model.gap_proven and coef["age"] > 0.05 and (coef[noise.columns] == 0).sum() >= 4
    assert 0 < model.statistics["holdout"]["loss"] < 3


@pytest.mark.parametrize(("theta", "level"), [(0.2, 0.0), (1.5, 1.0), (40, 9.0)])
def test_negative_binomial_errors_are_at_the_fitted_theta(theta, level):
    frame = visits(theta=theta, level=level)
    options = {"target": "visits", "columns": ["age", "arm"], "exposure": "years"}
    model = model_of(unevenly(frame, "visits"), loss="negbin", **options)
    X, found = sm.add_constant(features(frame, ["age", "arm"])), model.statistics
    family = sm.families.NegativeBinomial(alpha=1 / found["theta"])
    fixed = sm.GLM(frame.visits, X, family, exposure=frame.years).fit(tol=1e-12)
    assert_agree(model, ["(intercept)", *X.columns[1:]], fixed.params, fixed.bse)
    assert found["log_likelihood"] == pytest.approx(fixed.llf, rel=1e-9)
    joint = sm.NegativeBinomial(frame.visits, X, exposure=frame.years)
    likeliest = joint.fit([*fixed.params, 1.05 / found["theta"]], method="newton", disp=0)
    assert found["theta"] == pytest.approx(1 / likeliest.params["alpha"], rel=1e-5)


def test_counts_that_vary_too_little_give_poissons_model():
    frame = visits().assign(visits=lambda it: (it.age / 20).round())
    options = {"target": "visits", "columns": ["age", "arm"]}
    negbin, poisson = (model_of([frame], loss=loss, **options) for loss in ("negbin", "poisson"))
    np.testing.assert_allclose(negbin.coef, poisson.coef, rtol=1e-4, atol=1e-8)
    assert "the end of its range" in negbin.summary() and "warning" not in poisson.summary()


def test_a_poisson_fit_says_when_its_errors_are_too_small():
    frame, options = visits(), {"loss": "poisson", "target": "visits", "columns": ["age", "arm"]}
    fit = sm.GLM(frame.visits, sm.add_constant(features(frame, ["age", "arm"])), sm.families.Poisson()).fit()
    model = model_of(unevenly(frame, "age"), **options)
    assert model.statistics["dispersion"] == pytest.approx(fit.pearson_chi2 / fit.df_resid)
    assert "too small; use --loss negbin" in model.summary()
    assert "too small" not in model_of([frame], errors="robust", **options).summary()


@pytest.mark.parametrize("seed", range(4))
def test_the_tables_subgradients_are_those_of_the_loss(seed):
    problem = coupled.generate(seed)
    problem = problem._replace(sites=[pd.concat(problem.sites)])
    settings = read_keywords(problem.settings)[0]
    (site,), _ = placed_objectives([read_site(problem.sites[0], None, settings)], settings)
    X = problem.sites[0].filter(like="x").to_numpy()
    model = np.append(
        0, np.random.default_rng(0).normal(size=X.shape[1]) / np.abs(X).max(axis=0) / X.shape[1]
    )
    loss, derivatives, _ = coupled.loss_of(problem, theta=1.0)(X @ model[1:])
    value, subgradient = site.subgradient(model, batched=True)
    assert value == pytest.approx(float(loss))
    assert (np.abs(subgradient[1:] - derivatives @ X) <= 1e-9 * np.abs(derivatives) @ np.abs(X)).all()


@pytest.mark.parametrize("matrix", [np.asarray, sparse.csr_matrix])
def test_times_strata_and_clusters_may_be_values(matrix):
    frame = follow_up()
    terms = {"time": "time", "entry": "start", "strata": "ward", "cluster": "family"}
    named = daeron.fit(frame, loss="cox", target="died", columns=["age", "dose"], **terms)
    values = {role: frame[column].to_numpy() for role, column in terms.items()}
    given = daeron.fit(matrix(frame[["age", "dose"]].to_numpy()), frame.died, loss="cox", **values)
    np.testing.assert_allclose(given.std_error, named.std_error, rtol=1e-6)
    assert given.statistics["clusters"] == frame.family.nunique()
