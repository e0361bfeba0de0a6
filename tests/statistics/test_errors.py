"""Coefficients, standard errors and the table, against statsmodels and SciPy on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from daeron.results.distributions import critical_value, two_sided_tail
from tests.statistics.studies import load, model_of, simulated, start, uneven_sites

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def by_statsmodels(study, errors):
    frame, kind = study.frame, {"classical": "nonrobust", "robust": "HC0"}[errors]
    features = frame.drop(columns=[study.target, *filter(None, [study.exposure])])
    X = pd.get_dummies(features, prefix_sep="=", drop_first=True, dtype=float)
    X.insert(0, "(intercept)", 1.0)
    y = frame[study.target]
    if study.loss == "squared":
        return sm.OLS(y, X).fit(method="qr", cov_type=kind)
    if study.loss == "multinomial":
        return sm.MNLogit(y, X).fit(disp=0, tol=1e-12, cov_type=kind)
    exposure = frame[study.exposure] if study.exposure else None
    return sm.GLM(y, X, FAMILIES[study.loss], exposure=exposure).fit(tol=1e-13, cov_type=kind)


@pytest.mark.parametrize(
    ("errors", "weighted"), [("classical", False), ("robust", False), ("classical", True), ("robust", True)]
)
@pytest.mark.parametrize("name", ["longley", "grunfeld", "fair", "cancer", "randhie", "scotland", "anes96"])
def test_the_table_is_that_of_the_pooled_rows(name, errors, weighted):
    study = load(name)
    frame, options = study.frame, {"exposure": study.exposure, "errors": errors}
    if weighted:
        counts = np.random.default_rng(0).integers(1, 4, len(frame))
        study = study._replace(frame=frame.iloc[np.repeat(np.arange(len(frame)), counts)])
        frame, options["weights"] = frame.assign(count=counts), "count"
    model = simulated(uneven_sites(frame, study.target), target=study.target, loss=study.loss, **options)
    theirs, ours = by_statsmodels(study, errors), model.to_frame().query("note == ''")
    names = list(theirs.params.index)
    if study.loss == "multinomial":
        names = [f"{label}: {name}" for label in model.labels[1:] for name in names]
    assert sorted(ours.index) == sorted(names) and model.gap_proven
    ours, (estimates, spreads, tails) = (
        ours.loc[names],
        (np.ravel(values, "F") for values in (theirs.params, theirs.bse, theirs.pvalues)),
    )
    assert (np.abs(ours.estimate - estimates) < 1e-3 * spreads).all()
    assert ours.std_error.to_numpy() == pytest.approx(spreads, rel=5e-5)
    assert ours.p_value.to_numpy() == pytest.approx(tails, rel=0.02, abs=1e-12)
    assert model.statistics["aic"] == pytest.approx(theirs.aic, rel=1e-6)
    if study.loss != "multinomial":
        assert ours[["lower", "upper"]].to_numpy() == pytest.approx(theirs.conf_int().to_numpy(), rel=2e-3)
        deviance = theirs.ssr if study.loss == "squared" else theirs.deviance
        assert model.statistics["deviance"] == pytest.approx(deviance, rel=1e-7)


@pytest.mark.parametrize("freedom", [1, 2.5, 9, 200, 1e5, 5e6, np.inf])
def test_tails_and_critical_values(freedom):
    for statistic in (0, 1e-4, 0.7, -1.7, 2.1, 6, 30):
        assert two_sided_tail(statistic, freedom) == pytest.approx(
            2 * stats.t.sf(abs(statistic), freedom), rel=1e-6
        )
    assert critical_value(0.05, freedom) == pytest.approx(stats.t.isf(0.025, freedom), rel=1e-6)


def trial(rows=400, seed=0):
    chance = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"age": chance.normal(60, 10, rows), "arm": chance.choice(["drug", "placebo"], rows)}
    )
    score = (frame.age - 60) / 10 - (frame.arm == "drug")
    return frame.assign(y=1 * (score > chance.logistic(size=rows)))


def test_a_treatments_ratio_is_against_the_chosen_reference():
    sites = uneven_sites(trial(), "y")
    first = simulated(sites, loss="logistic").to_frame()
    chosen = simulated(sites, loss="logistic", reference={"arm": "placebo"}).to_frame()
    assert first.estimate["arm=drug"] == chosen.estimate["arm=placebo"] == 0
    assert chosen.note["arm=placebo"] == "reference" and np.isnan(chosen.std_error["arm=placebo"])
    assert chosen.ratio["arm=drug"] == pytest.approx(1 / first.ratio["arm=placebo"])
    assert chosen.ratio_lower["arm=drug"] < np.exp(-1) < chosen.ratio_upper["arm=drug"]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"l2": 0.1}, "penalty"), ({"constraint": "nonnegative"}, "constraint"), ({"loss": "hinge"}, "hinge")],
)
def test_a_fit_without_errors_says_why(options, words):
    model = simulated([trial()], **{"loss": "logistic"} | options)
    assert np.isnan(model.std_error).all()
    assert words in model.summary().partition("no standard errors: ")[2].splitlines()[0]


def test_only_the_coefficients_that_are_not_identified_lack_errors():
    frame = trial()
    whole = simulated([frame], loss="logistic").to_frame()
    found = simulated(
        uneven_sites(frame.assign(months=12 * frame.age), "y"), loss="logistic", target="y"
    ).to_frame()
    assert list(found.index[found.note == "not identified: redundant"]) == ["age", "months"]
    assert found.std_error.dropna().to_dict() == pytest.approx(whole.std_error.drop("age").dropna().to_dict())


@pytest.mark.parametrize("options", [{}, {"loss": "quantile", "quantile": 0.8}, {"loss": "huber"}], ids=str)
def test_sandwich_errors_are_near_the_spread_that_theory_gives(options):
    chance = np.random.default_rng(1)
    X = chance.normal(size=(8000, 2))
    y = X @ [1, -1] + chance.normal(size=len(X))
    model = simulated([(X[:1000], y[:1000]), (X[1000:], y[1000:])], **options)
    level = options.get("quantile", 0.5)
    spread = np.sqrt(level * (1 - level)) / stats.norm.pdf(stats.norm.ppf(level))
    if options.get("loss") == "huber":
        spread = np.sqrt(stats.norm.expect(lambda r: min(r * r, 1))) / (2 * stats.norm.cdf(1) - 1)
    assert model.std_error == pytest.approx(spread / len(y) ** 0.5, rel=0.12)


@pytest.mark.parametrize("loss", ["lad", "huber", "hinge", "multinomial"])
def test_whole_weights_give_the_model_of_the_repeated_rows(loss):
    frame, counts = trial(120), np.random.default_rng(2).integers(0, 4, 120)
    options = {"loss": loss, "target": "age" if loss in ("lad", "huber") else "y", "l2": 0.01}
    weighted = simulated(uneven_sites(frame.assign(n=counts), "y"), weights="n", **options)
    repeated = simulated([frame.iloc[np.repeat(np.arange(120), counts)]], **options)
    assert weighted.loss == pytest.approx(repeated.loss, rel=1e-9)
    assert weighted.coef == pytest.approx(repeated.coef, abs=1e-3)


def is_at_stage(world, stage):
    """Whether the leader's open question is about a fold, or else comes after the fit."""
    finishes = (getattr(host.node.role, "finish", None) for host in world.running())
    questions = [finish.run.request for finish in finishes if finish and finish.run]
    if stage == "fold":
        return any(getattr(question, "fold", 0) for question in questions)
    return any(type(question).__name__ not in ("Survey", "Expand") for question in questions)


@pytest.mark.parametrize("victim", ["leader", "member"])
@pytest.mark.parametrize(
    ("options", "field"), [({}, "measure"), ({"l2": "auto"}, "fold")], ids=["errors", "folds"]
)
def test_a_death_never_mixes_two_sets_of_rows(options, field, victim):
    sites, options = uneven_sites(trial(), "age"), {"loss": "logistic", "holdout": 0.2, **options}
    world, verdicts = start(sites, **options), []
    world.network.delay = 0.01
    world.observer.published = lambda snapshot, _: verdicts.append(
        snapshot.incumbent.verdict and snapshot.members
    )
    assert world.run(10, lambda: is_at_stage(world, field))
    world.run(0.4 * (field == "fold"))
    dead = next(host for host in world.running() if host.node.role.group.leads == (victim == "leader"))
    world.kill(dead.name)
    ours = model_of(world)
    rest = simulated([site for at, site in enumerate(sites) if f"site-{at}" != dead.name], **options)
    assert set(filter(None, verdicts)) == {tuple(ours.members)} and len(ours.members) == 3
    assert ours.statistics["holdout"]["rows"] == rest.statistics["holdout"]["rows"]
    if field == "measure":
        assert ours.std_error == pytest.approx(rest.std_error, rel=1e-5, nan_ok=True)
    else:
        curves = [it.statistics["cross_validation"] for it in (ours, rest)]
        assert min(curves[0]["losses"]) == pytest.approx(min(curves[1]["losses"]), rel=2e-3)
