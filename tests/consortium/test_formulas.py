"""Formulas and filters: the same models as without a consortium, and no way around its rules."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daeron
from daeron_node.consortium.agreement import Refusal
from daeron_node.records.model import model_from_json
from tests.consortium.studies import hospitals, sm
from tests.consortium.world import World

FRAMES = hospitals({"a": 150, "b": 60, "c": 240})
POOLED = pd.concat(FRAMES).reset_index(0, names="site").reset_index(drop=True)
DEAREST = POOLED.cost.max()


@pytest.fixture(scope="module")
def world():
    return World(FRAMES)


@pytest.mark.parametrize(
    ("formula", "theirs", "loss"),
    [
        ("log(cost) ~ age * sex + ward", "np.log(cost) ~ age * sex + ward", "squared"),
        (
            "cost ~ poly(age, 2) + C(times) + kg:ward",
            "cost ~ age + I(age**2) + C(times) + kg:ward",
            "squared",
        ),
        (
            "cost ~ ns(age, Boundary.knots = c(20, 90), knots = c(45, 60))",
            "cost ~ 0 + cr(age, knots=[45, 60], lower_bound=20, upper_bound=90)",
            "squared",
        ),
        (
            "I(cost > 1000) ~ scale(kg) + I(age > median(age))",
            "I(1 * (cost > 1000)) ~ kg + I(age > age.median())",
            "logistic",
        ),
        (
            "died ~ cut(age, c(0, 50, 60, Inf)) + sex",
            "died ~ pd.cut(age, [0, 50, 60, 999]) + sex",
            "logistic",
        ),
    ],
)
def test_a_formula_predicts_as_statsmodels_does(world, formula, theirs, loss):
    model = daeron.Model(model_from_json(world.fit(formula=formula, loss=loss)))
    family = sm.families.Binomial() if loss == "logistic" else sm.families.Gaussian()
    expected = smf.glm(theirs, POOLED, family=family).fit(tol=1e-12).fittedvalues.to_numpy()
    found = model.probability(POOLED) if loss == "logistic" else model.predict(POOLED)
    assert model.gap_proven and found == pytest.approx(expected, rel=1e-6)


def test_survival_and_an_offset_in_a_formula_equal_the_flags(world):
    written = world.fit(formula="Surv(years, died == 1) ~ age + strata(sex)", loss="cox")
    flagged = world.fit(target="died", time="years", strata="sex", columns=("age",), loss="cox")
    assert written["coef"] == pytest.approx(flagged["coef"])
    written = world.fit(formula="visits ~ age + offset(log(years))", loss="poisson")
    flagged = world.fit(target="visits", exposure="years", columns=("age",), loss="poisson")
    assert written["coef"] == pytest.approx(flagged["coef"])


def test_a_splines_boundary_is_no_rows_extreme(world):
    (constants,) = model_from_json(world.fit(formula="age ~ ns(kg, 2)", loss="squared")).schema.basis
    assert [constants.knots[0], constants.knots[-1]] == np.sort(POOLED.kg)[[2, -3]].tolist()


def test_filters_that_differ_by_a_few_rows():
    world, costs = World(FRAMES), np.sort(POOLED.cost)

    def mean_age(where):
        return world.fit(formula="age ~ 1", loss="squared", where=where)["intercept"]

    women = POOLED.query(f"sex == 'F' and cost <= {costs[400]}")
    assert mean_age(f"sex == 'F' and cost <= {costs[400]}") == pytest.approx(women.age.mean())
    mean_age("")
    with pytest.raises(Refusal, match="earlier result"):
        mean_age(f"cost < {costs[-2]}")
    assert mean_age(f"cost < {costs[-3]}") == pytest.approx(POOLED.age[POOLED.cost < costs[-3]].mean())


@pytest.mark.parametrize(
    ("formula", "where", "words"),
    [
        (f"I(age + kg * (cost == {DEAREST})) ~ 1", "", "in the formula is the same in all but"),
        (f"age ~ I(kg + mean(kg * (cost == {DEAREST})))", "", "in the formula is the same in all but"),
        (f"I(age + pmax(cost - {DEAREST - 1}, 0)) ~ sex", "", "in the formula is the same in all but"),
        (f"age ~ sex:I(cost > {np.sort(POOLED.cost)[-4]})", "", "has a level with fewer"),
        (f"age ~ cut(cost, c(0, 900, {DEAREST - 1}))", "", "has no value in some complete rows"),
        ("age ~ I(1.01^cost)", "", "singles a row out"),
        ("age ~ log(visits)", "", "holds values in 'log(visits)'"),
        ("age ~ C(kg)", "", "holds values in 'kg'"),
        ("age ~ log(patient)", "", "'patient' is not declared"),
        ("age ~ sex", "patient == 'a-1'", "'patient' is not declared"),
        ("age ~ sex", "ward == 'surgery'", "there is no level 'surgery'"),
        ("age ~ sex", "ward == 'intensive'", "min-rows"),
        ("age ~ site", "", "by-site"),
        ("age ~ sex", "site != 'b' or age > 40", "by-site"),
    ],
)
def test_no_formula_or_filter_gets_around_the_rules(formula, where, words):
    world = World(FRAMES)
    with pytest.raises(Refusal) as raised:
        world.fit(formula=formula, where=where, loss="squared")
    assert words in str(raised.value) and not any(world.stores.values())


def test_the_site_is_a_column_if_the_file_allows_it():
    model = World(FRAMES, rules={"by-site": True}).fit(formula="cost ~ age + site", loss="squared")
    expected = smf.ols("cost ~ age + site", POOLED).fit().params
    assert model["coef"]["site=c"] == pytest.approx(expected["site[T.c]"])
