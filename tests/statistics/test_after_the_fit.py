"""Clusters, the covariance, tests, intervals, comparisons and estimates by site, against statsmodels."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

import daeron
from daeron.cli import run_command
from daeron.results.distributions import chi_squared_tail, fisher_tail
from daeron_node.questions import information
from tests.programs.sites import model_of
from tests.statistics.trials import features, follow_up, unevenly, visits

COLUMNS = ["age", "arm"]
FRAME = visits().assign(many=lambda it: 1 * (it.visits > 3), cost=lambda it: it.visits + it.years)
TARGETS = {"squared": "cost", "logistic": "many", "poisson": "visits", "gamma": "cost"}
GLMS = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def theirs(loss, frame=FRAME, columns=COLUMNS, **options):
    y, X = (
        frame[TARGETS[loss]],
        sm.add_constant(features(frame, columns)).rename(columns={"const": "(intercept)"}),
    )
    return (
        sm.OLS(y, X).fit(**options)
        if loss == "squared"
        else sm.GLM(y, X, GLMS[loss]).fit(tol=1e-12, **options)
    )


def ours(loss, frame=FRAME, columns=COLUMNS, **options):
    return daeron.fit(unevenly(frame, "clinic"), loss=loss, target=TARGETS[loss], columns=columns, **options)


@pytest.mark.parametrize("loss", TARGETS)
def test_the_covariance_a_joint_test_and_intervals(loss, tmp_path):
    ours(loss).save(tmp_path)
    model, fit = daeron.load(tmp_path), theirs(loss)
    names = list(fit.params.index)
    np.testing.assert_allclose(model.to_frame("covariance").loc[names, names], fit.cov_params(), rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(model.covariance.diagonal()[1:]), np.nan_to_num(model.std_error))
    wald = fit.wald_test(np.eye(4)[2:], scalar=True)
    assert model.test("arm").df == 2 and model.test("arm").p_value == pytest.approx(wald.pvalue, rel=1e-3)
    assert model.test("age").p_value == pytest.approx(fit.pvalues["age"], rel=1e-3)
    expected, found = fit.get_prediction().summary_frame(), model.intervals(FRAME)
    ends = {"estimate": "mean", "lower": "mean_ci_lower", "upper": "mean_ci_upper"}
    ends |= {"new_lower": "obs_ci_lower", "new_upper": "obs_ci_upper"} if loss == "squared" else {}
    np.testing.assert_allclose(pd.DataFrame(found)[list(ends)], expected[list(ends.values())], rtol=1e-5)
    with pytest.raises(daeron.InputError, match="no term 'sex'"):
        model.test("sex")


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_clustered_errors(loss, monkeypatch):
    monkeypatch.setattr(information, "_BLOCK_CELLS", 40)  # so that clusters run over several blocks
    fit = theirs(loss, cov_type="cluster", cov_kwds={"groups": FRAME.clinic}, use_t=loss == "squared")
    shuffled = FRAME.sample(frac=1, random_state=0).assign(clinic=lambda it: it.clinic.map("c{}".format))
    one_table = daeron.fit(shuffled, loss=loss, target=TARGETS[loss], columns=COLUMNS, cluster="clinic")
    for model in (ours(loss, cluster="clinic"), one_table):
        table = model.to_frame().loc[fit.params.index]
        np.testing.assert_allclose(table.std_error, fit.bse, rtol=1e-5)
        np.testing.assert_allclose(table.p_value, fit.pvalues, rtol=1e-3)
        assert "39 clusters of 'clinic'" in model.summary()


def test_clusters_of_a_real_panel_with_a_long_text_column():
    panel = sm.datasets.grunfeld.load_pandas().data.assign(
        cell=lambda it: (it.index % 70).map("c{:02}".format)
    )
    X = sm.add_constant(features(panel, ["value", "capital", "cell"]))
    fit = sm.OLS(panel.invest, X).fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(panel.firm)[0]})
    options = {
        "target": "invest",
        "columns": ["value", "capital", "cell"],
        "text": ["cell"],
        "cluster": "firm",
    }
    model = model_of(unevenly(panel, "firm"), loss="squared", **options)
    np.testing.assert_allclose(model.to_frame().std_error[X.columns[1:]], fit.bse[1:], rtol=1e-5)
    assert np.isnan(model.test("cell").p_value)  # 11 clusters can't test 69 coefficients


def test_a_cluster_with_frequencies_is_that_of_the_repeated_rows():
    frame = FRAME.assign(copies=1 + FRAME.index % 3)
    repeated = ours("poisson", frame.loc[frame.index.repeat(frame.copies)].reset_index(), cluster="clinic")
    np.testing.assert_allclose(
        ours("poisson", frame, cluster="clinic", weights="copies").std_error, repeated.std_error
    )


def test_a_cluster_in_two_tables_is_pointed_out(caplog):
    daeron.fit([FRAME[::2], FRAME[1::2]], loss="squared", target="cost", columns=COLUMNS, cluster="clinic")
    assert "39 values of 'clinic' are at several sites" in caplog.text


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_the_likelihood_ratio(loss):
    statistic = 2 * (theirs(loss).llf - theirs(loss, columns=["age"]).llf)
    small, large = (
        ours(loss, columns=["age"]),
        daeron.fit(FRAME, loss=loss, target=TARGETS[loss], columns=COLUMNS),
    )
    assert small.compare(large) == large.compare(small)
    assert small.compare(large)[:3] == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)), rel=1e-6)


def test_poisson_is_tested_within_the_negative_binomial():
    negbin = daeron.fit(FRAME[:30], loss="negbin", target="visits", columns=COLUMNS)
    test = negbin.compare(daeron.fit(FRAME[:30], loss="poisson", target="visits", columns=COLUMNS))
    assert test.df == 1 and test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_models_that_cannot_be_compared():
    small = ours("logistic", FRAME.drop(1), ["age"])
    same_label = FRAME.index[FRAME.many == FRAME.many[1]][-1]
    for other, complaint in [
        (ours("logistic"), "different rows: one has 499 and the other 500"),
        (ours("logistic", FRAME.drop(same_label)), "different rows: the mean of 'age'"),
        (ours("poisson", FRAME.drop(1)), "different losses"),
        (ours("logistic", FRAME.drop(1), l2=0.1), "penalty"),
        (ours("logistic", FRAME.drop(1), cluster="clinic"), "cluster errors"),
        (ours("logistic", FRAME.drop(1), ["years"]), "as many coefficients"),
    ]:
        with pytest.raises(daeron.InputError, match=complaint):
            small.compare(other)
    cox, frame = {"loss": "cox", "time": "time", "target": "died"}, follow_up()
    with pytest.raises(daeron.InputError, match="different risk sets"):
        daeron.fit(frame, columns=["age"], **cox).compare(
            daeron.fit(unevenly(frame, "ward"), columns=COLUMNS, **cox)
        )


def test_each_sites_own_estimates_and_their_heterogeneity():
    model, sites = ours("logistic", by_site=True), unevenly(FRAME, "clinic")
    fits = [theirs("logistic", site) for site in sites]
    values, errors = np.array([(fit.params["age"], fit.bse["age"]) for fit in fits]).T
    found = model.to_frame("by_site").loc["age"]
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [values, errors], rtol=1e-4)
    assert list(found.rows) == list(map(len, sites))
    cochran = combine_effects(values, errors**2).test_homogeneity()
    ours_ = model.to_frame("heterogeneity").loc["age"]
    assert (ours_.q, ours_.p_value) == pytest.approx((cochran.statistic, cochran.pvalue), rel=1e-4)
    np.testing.assert_allclose(model.coef, ours("logistic").coef)
    with pytest.raises(daeron.InputError, match="no sites"):
        daeron.fit(FRAME, loss="logistic", target="many", by_site=True)


def test_a_site_without_the_reference_level_gives_no_contrast_of_its_own():
    frame = FRAME[(FRAME.clinic > 3) | (FRAME.arm != "a")]
    found = ours("squared", frame, by_site=True).to_frame("by_site")
    assert len(found.loc["age"]) == 4 and len(found.loc["arm=c"]) == len(found.loc["(intercept)"]) == 3


def test_no_interval_is_given_for_a_level_that_separates():
    frame = FRAME.assign(many=FRAME.many * (FRAME.arm != "c"))
    with pytest.warns(daeron.ConvergenceWarning):
        model = ours("logistic", frame)
    assert (np.isnan(model.intervals(frame)["lower"]) == (frame.arm == "c")).all()
    assert np.isnan(model.test("arm").p_value)


def test_the_commands(tmp_path, capsys):
    for name, columns in (("small", ["age"]), ("large", COLUMNS)):
        ours("logistic", columns=columns).save(tmp_path / name)
    FRAME[:3].assign(age=[50, None, 70]).to_csv(tmp_path / "new.csv", index=False)
    assert run_command(["predict", str(tmp_path / "large"), str(tmp_path / "new.csv"), "--intervals"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list((found.lower < found.probability) & (found.probability < found.upper)) == [True, False, True]
    assert (
        run_command(
            ["compare", str(tmp_path / "small"), str(tmp_path / "large"), "--csv", str(tmp_path / "t.csv")]
        )
        == 0
    )
    assert "on 2 df" in capsys.readouterr().out and pd.read_csv(tmp_path / "t.csv").df[0] == 2
    assert run_command(["compare", str(tmp_path / "small"), str(tmp_path / "small")]) == 2


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 255])
def test_tails(freedom):
    for statistic in (1e-9, 0.5, 7, 300, 1200):
        assert chi_squared_tail(statistic, freedom) == pytest.approx(
            stats.chi2.sf(statistic, freedom), rel=1e-9
        )
        assert fisher_tail(statistic, freedom, 17) == pytest.approx(
            stats.f.sf(statistic, freedom, 17), rel=1e-9
        )


def test_an_empty_cell_is_left_out_of_its_interactions_test():
    frame = FRAME.assign(old=FRAME.age > 60).query("not (old and arm == 'c')")
    with pytest.warns(daeron.ConvergenceWarning, match="redundant"):
        full = daeron.fit(frame, formula="cost ~ C(old) * arm", loss="squared")
    cell = daeron.fit(frame, formula="cost ~ C(old) + arm + I(1 * (old and arm == 'b'))", loss="squared")
    assert full.test("arm:old")[1:] == pytest.approx(cell.to_frame("terms").iloc[-1].tolist())
