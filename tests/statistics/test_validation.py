"""Held-out scores, cross-validation and many classes, against scikit-learn on the same rows."""

import numpy as np
import pytest
from sklearn import metrics
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine, make_classification
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, LogisticRegressionCV

import daeron
from tests.statistics.studies import model_of, simulated, start


def sites_of(X, y, count=3):
    return [(X[rows], y[rows]) for rows in np.array_split(np.argsort(X[:, 0], kind="stable"), count)]


def evenly(rows, stride):
    """The rule that the docs give."""
    return np.arange(1, rows + 1) * stride % 1


def held_out(site, share):
    return tuple(part[evenly(len(part), (5**0.5 - 1) / 2) < share] for part in site)


@pytest.mark.parametrize("l2", [0.01, 1e7])
def test_auc_loss_and_calibration(l2):
    sites = sites_of(*load_breast_cancer(return_X_y=True))
    model = simulated(sites, loss="logistic", l2=l2, holdout=0.4)
    found, held = model.statistics["holdout"], [held_out(site, 0.4) for site in sites]
    X, y = map(np.concatenate, zip(*held, strict=True))
    chances = model.probability(X)
    assert found["rows"] == len(y) and found["auc"] == pytest.approx(
        metrics.roc_auc_score(y, chances), abs=1e-3
    )
    assert found["loss"] == pytest.approx(metrics.log_loss(y, chances))
    middle = found["sites"]["site-1"]
    assert middle["auc"] == pytest.approx(
        metrics.roc_auc_score(held[1][1], model.probability(held[1][0])), abs=1e-3
    )
    tenths = np.array_split(np.argsort(chances), 10)
    for group, rows in zip(found["calibration"], tenths, strict=True):
        assert group["predicted"] == pytest.approx(chances[rows].mean(), abs=0.12)
    assert sum(it["weight"] * it["observed"] for it in found["calibration"]) == pytest.approx(y.sum())


@pytest.mark.parametrize("loss", ["squared", "lad", "poisson"])
def test_r_squared_and_that_held_rows_are_not_fitted(loss):
    sites = sites_of(*load_diabetes(return_X_y=True))
    model = simulated(sites, loss=loss, holdout=0.25)
    X, y = map(np.concatenate, zip(*(held_out(site, 0.25) for site in sites), strict=True))
    assert model.statistics["holdout"]["r_squared"] == pytest.approx(metrics.r2_score(y, model.predict(X)))
    rest = [tuple(part[evenly(len(part), (5**0.5 - 1) / 2) >= 0.25] for part in site) for site in sites]
    assert model.loss == pytest.approx(simulated(rest, loss=loss).loss, rel=1e-9)


def test_the_curve_is_that_of_the_folds_own_fits():
    chance = np.random.default_rng(0)
    X = chance.normal(size=(2300, 60)) + chance.normal(size=(2300, 1))
    y = X[:, :5] @ [2, -1, 1, 0.5, -0.5] + 2 * chance.normal(size=len(X))
    sites, (X, new_X), (y, new_y) = sites_of(X[:300], y[:300]), np.split(X, [300]), np.split(y, [300])
    model = simulated(sites, loss="squared", l1="auto")
    curve = model.statistics["cross_validation"]
    X, y = map(np.concatenate, zip(*sites, strict=True))
    folds = np.concatenate([(5 * evenly(len(part), 2**0.5 - 1)).astype(int) for _, part in sites])
    best = int(np.argmin(curve["losses"]))
    assert model.statistics["l1"] == curve["values"][best] and 0 < best < len(curve["values"]) - 1
    for at in (0, best, -1):
        errors = np.empty(len(y))
        for fold in range(5):
            lasso = Lasso(curve["values"][at], tol=1e-8, max_iter=10**5).fit(
                X[folds != fold], y[folds != fold]
            )
            errors[folds == fold] = lasso.predict(X[folds == fold]) - y[folds == fold]
        assert curve["losses"][at] == pytest.approx(np.mean(errors**2) / 2, rel=0.01)
    assert model.gap_proven and model.coef == pytest.approx(
        Lasso(model.statistics["l1"], tol=1e-10).fit(X, y).coef_, abs=1e-5
    )
    ours, theirs = (np.mean((it.predict(new_X) - new_y) ** 2) for it in (model, LassoCV().fit(X, y)))
    assert ours < 1.02 * theirs


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_chosen_ridge_predicts_as_well_as_scikit_learns():
    X, y = make_classification(4400, 40, n_informative=8, flip_y=0.15, random_state=0)
    model = simulated(sites_of(X[:400], y[:400]), loss="logistic", l2="auto")
    theirs = LogisticRegressionCV(scoring="neg_log_loss").fit(X[:400], y[:400]).predict_proba(X[400:])
    assert metrics.log_loss(y[400:], model.probability(X[400:])) < 1.02 * metrics.log_loss(y[400:], theirs)


@pytest.mark.parametrize("loss", ["lad", "hinge", "poisson", "multinomial"])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_every_loss_gets_a_penalty_that_beats_the_paths_ends(loss, penalty):
    chance = np.random.default_rng(0)
    X = chance.normal(size=(90, 20))
    score = X[:, 0] - X[:, 1] + chance.normal(size=90)
    y = {"lad": score, "hinge": score > 0, "poisson": chance.poisson(np.exp(score / 2))}.get(loss)
    model = simulated(
        sites_of(X, np.digitize(score, [-1, 1]) if y is None else y, 2), loss=loss, **{penalty: "auto"}
    )
    losses = model.statistics["cross_validation"]["losses"]
    assert model.gap_proven and min(losses) < 0.97 * min(losses[0], losses[-1])


@pytest.mark.parametrize("wide", [False, True])
def test_many_classes_with_one_at_each_site(monkeypatch, wide):
    monkeypatch.setattr("daeron_node.programs.fitting.WIDEST_FACTOR", 10 if wide else 1000)
    X, y = load_wine(return_X_y=True)
    X = X / X.std(axis=0)
    model = simulated([(X[y == label], y[y == label]) for label in range(3)], loss="multinomial", l2=0.05)
    theirs = LogisticRegression(C=20 / len(y), solver="newton-cg", tol=1e-12).fit(X, y)
    assert model.gap_proven and model.coef == pytest.approx(theirs.coef_, abs=2e-3 if wide else 1e-6)
    assert model.probability(X) == pytest.approx(theirs.predict_proba(X), abs=2e-3 if wide else 1e-6)
    assert wide or model.intercept == pytest.approx(theirs.intercept_, abs=1e-4)


def test_a_class_comes_and_goes_with_its_site():
    X, y = load_wine(return_X_y=True)
    world = start([(X[y == label, :2], y[y == label]) for label in range(3)], loss="multinomial")
    whole = model_of(world)
    world.stop("site-0")
    two, rest = model_of(world), simulated([(X[y > 0, :2], y[y > 0])], loss="logistic")
    assert two.labels == [1, 2] and (abs(two.coef[1] - rest.coef) < 2e-4 * rest.std_error).all()  # as proven
    assert two.std_error[1] == pytest.approx(rest.std_error, rel=1e-5)
    world.start("site-0")
    assert (abs(model_of(world).coef - whole.coef)[1:] < 2e-4 * whole.std_error[1:]).all()


@pytest.mark.parametrize("weights", [None, 3.0, 0.7])
def test_a_cluster_is_held_out_or_fitted_whole(weights):
    """Each patient's five rows are alike, and the target is noise: only a split patient can be predicted."""
    chance = np.random.default_rng(0)
    patients = chance.permutation(np.repeat(np.arange(40), 5))
    table = {f"x{at}": chance.normal(size=40)[patients] for at in range(40)}
    table |= {"patient": patients, "y": chance.normal(size=40)[patients], "w": np.full(200, weights or 1.0)}
    options = {
        "target": "y",
        "loss": "squared",
        "l2": "auto",
        "holdout": 0.25,
        "weights": "w" * bool(weights),
    }
    unweighted = ["w"] * (not weights)
    split = daeron.fit(table, drop=["patient", *unweighted], **options)
    whole = daeron.fit(table, cluster="patient", drop=unweighted, **options)
    assert split.statistics["holdout"]["r_squared"] > 0.9 and whole.statistics["holdout"]["r_squared"] < 0.2
    assert whole.statistics["l2"] > 1000 * split.statistics["l2"]


def test_a_penalty_is_not_chosen_from_too_few_clusters():
    x = np.linspace(0, 1, 60)
    with pytest.warns(Warning, match="converge"):
        model = daeron.fit({"x": x, "ward": x > 0.5, "y": x**2}, target="y", cluster="ward", l2="auto")
    assert not model.converged
