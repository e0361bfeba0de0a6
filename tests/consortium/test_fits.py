"""A consortium's models against those of the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

from daeron_node.consortium import runner
from daeron_node.consortium.messages import Letter, Order, Query
from daeron_node.data.options import ReadOptions
from daeron_node.model.families import make_family
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.settings import Settings
from daeron_node.shards.load import shard_from_memory
from daeron_node.sums.in_process import add_up
from daeron_node.sums.sites import placed_objectives
from tests.consortium.studies import FEATURES, design, errors_off, glm, hospitals, sm
from tests.consortium.world import World
from tests.support.reference import optimum

FRAMES = hospitals()
POOLED = pd.concat(FRAMES.values(), ignore_index=True)
LOGISTIC = {"target": "died", "loss": "logistic", "columns": FEATURES}


@pytest.fixture(scope="module")
def world():
    return World(FRAMES)


def world_of(frame, rules=None, sites=3):
    parts = np.array_split(np.arange(len(frame)), sites)
    frames = {f"site-{at}": frame.iloc[part] for at, part in enumerate(parts)}
    return World(frames, {name: {} for name in frame}, rules)


def queries_in(world):
    """Fills with those that the runner sends from now on."""
    queries, reader = [], world.party(list(world.agreement.sites)[-1])

    def watch(name, message):
        if (
            name == reader.name
            and isinstance(message, Letter)
            and type(note := reader.open(message)) is Query
        ):
            queries.append(note)
        return [message]

    world.alter = watch
    return queries


@pytest.mark.parametrize("loss", ["lad", "hinge"])
def test_a_loss_with_a_kink_reaches_the_linear_programmes_optimum(world, loss):
    target = "cost" if loss == "lad" else "died"
    model = world.fit(target=target, loss=loss, columns=FEATURES)
    y = POOLED[target].to_numpy(float) if loss == "lad" else 2.0 * POOLED.died.to_numpy() - 1
    best = optimum(design(POOLED).to_numpy()[:, 1:], y, loss=loss)
    assert model["gap_proven"] and model["objective"] == pytest.approx(best, rel=1e-6)


def test_the_lasso_equals_scikit_learns(world):
    model = world.fit(target="cost", loss="squared", columns=("age", "kg", "years"), l1=20.0)
    lasso = Lasso(20.0, tol=1e-12).fit(POOLED[["age", "kg", "years"]], POOLED.cost)
    assert list(model["coef"].values()) == pytest.approx(lasso.coef_, rel=1e-6) and 0 in lasso.coef_


@pytest.mark.parametrize(
    "more",
    [
        {"tune": "l1"},
        {"holdout": 0.25},
        {"holdout": 0.3, "weights": "times"},
        {"holdout": 0.3, "cluster": "age"},
        {"constraint": "nonnegative", "l2": 0.1},
    ],
)
def test_validation_and_penalties_equal_an_open_jobs(world, more):
    settings = Settings(**LOGISTIC, **more)
    model = world.ask(Order("fit", settings))
    kind = make_family(settings).target_kind
    options = ReadOptions("died", kind, FEATURES, weights=settings.weights, cluster=settings.cluster)
    shards = [shard_from_memory(frame, None, options, [].append) for frame in FRAMES.values()]
    objectives, schema = placed_objectives(shards, settings)
    expected = add_up(analyse(settings, schema, None), objectives)
    assert model["gap_proven"] and model["objective"] == pytest.approx(expected.loss, rel=1e-6)
    if settings.holdout:
        assert model["holdout"]["auc"] == pytest.approx(expected.statistics.scores[0].auc, rel=1e-4)
        assert model["holdout"]["sites"] == {} and len(model["holdout"]["calibration"]) == 10
    if settings.tune:
        assert model["l1"] == pytest.approx(expected.tuned)


def test_only_the_rule_by_site_lets_a_result_tell_sites_apart():
    frames = FRAMES | {"south": FRAMES["south"].assign(age=[-99] * 7 + [*FRAMES["south"].age[7:]])}
    hidden = World(frames).fit(**LOGISTIC, holdout=0.3)
    assert hidden["dropped_rows"] == {} and "south" not in str(hidden | {"members": []})
    shown = World(frames, rules={"by-site": True}).fit(**LOGISTIC, holdout=0.3)
    assert shown["dropped_rows"] == {"east": 0, "north": 0, "south": 7, "west": 0}
    assert shown["holdout"]["sites"].keys() == FRAMES.keys() and shown["coef"] == hidden["coef"]


def test_numbers_as_levels_the_event_and_the_reference(world):
    model = world.fit(
        **LOGISTIC | {"columns": ("times",)}, text=("times",), event="0", reference=("times=3",)
    )
    odds = POOLED.groupby("times").died.agg(lambda died: (1 - died.mean()) / died.mean())
    assert model["labels"] == ["1", "0"]
    assert list(model["coef"].values()) == pytest.approx(np.log(odds / odds[3]).tolist(), abs=1e-7)
    assert world.fit(target="died", loss="logistic", drop=("outcome",))["levels"].keys() == {"sex", "ward"}


@pytest.mark.parametrize("unit", [1e-45, 1e90])
def test_numbers_outside_the_usual_window_are_asked_for_again(unit):
    world = world_of(POOLED[["age", "kg", "cost"]] * [unit, 1, unit])
    queries = queries_in(world)
    model = world.fit(loss="squared")
    estimates, _ = glm(POOLED, "cost", sm.families.Gaussian(), ("age", "kg"))
    assert list(model["coef"].values()) == pytest.approx(
        [estimates.age, estimates.kg * unit], rel=1e-9, abs=0
    )
    assert any(query.is_wide for query in queries)


def test_a_long_answer_goes_in_parts(monkeypatch):
    monkeypatch.setattr(runner, "MOST_NUMBERS", 20)
    world = World(FRAMES)
    queries = queries_in(world)
    assert max(errors_off(world.fit(**LOGISTIC), glm(POOLED, "died", sm.families.Binomial()))) < 1e-5
    assert max(query.start for query in queries) >= 40


def test_ill_conditioned_columns_reach_their_least_loss():
    random = np.random.default_rng(1)
    start = 1.7e9 + random.uniform(0, 3e7, 300).round()
    length = random.uniform(1, 30, 300).round()
    frame = pd.DataFrame({"start": start, "end": start + length, "y": length / 10 + random.normal(size=300)})
    exact = sm.OLS(frame.y, sm.add_constant(np.column_stack((start - 1.7e9, length)))).fit()
    model = world_of(frame.sort_values("start")).fit(loss="squared")
    assert model["gap_proven"] and model["objective"] == pytest.approx(exact.ssr / 600, rel=1e-8)


def test_a_logistic_fit_on_eight_sites_takes_under_25_round_trips():
    world = World(hospitals({f"site-{at}": 100 * (1 + at) for at in range(8)}), delay=0.05)
    world.run(2.0)
    began = world.now
    world.start("statistics", Order("fit", Settings(**LOGISTIC)))
    world.run(60, lambda: world.outcomes)
    handshake = 4
    assert world.outcomes["statistics"]["gap_proven"] and (world.now - began) / 0.1 + handshake <= 25


def test_negative_binomial_clusters_and_cox_equal_statsmodels():
    counts = {
        name: it.assign(visits=it.visits * it.times**2, years=it.years + it.index * 1e-6)
        for name, it in FRAMES.items()
    }
    pooled = pd.concat(counts).reset_index(0, names="site").reset_index(drop=True)
    world = World(counts)
    model = world.fit(target="visits", loss="negbin", columns=FEATURES)
    family = sm.families.NegativeBinomial(alpha=1 / model["theta"])
    assert errors_off(model, glm(pooled, "visits", family))[0] < 1e-3

    model = world.fit(target="cost", loss="squared", columns=("sex", "kg"), cluster="age")
    groups = {"groups": pooled.groupby(["site", "age"]).ngroup()}
    fitted = sm.OLS(pooled.cost, design(pooled, ("sex", "kg"))).fit(cov_type="cluster", cov_kwds=groups)
    assert max(errors_off(model, (fitted.params, fitted.bse))) < 1e-5

    model = world.fit(target="died", loss="cox", time="years", strata="ward", columns=("age", "sex"))
    features, strata = design(pooled, ("age", "sex")).iloc[:, 1:], pooled.groupby(["site", "ward"]).ngroup()
    fitted = sm.PHReg(pooled.years, features, pooled.died, strata=strata, ties="efron").fit()
    assert (
        max(errors_off(model, [pd.Series(it, features.columns) for it in (fitted.params, fitted.bse)])) < 1e-3
    )
