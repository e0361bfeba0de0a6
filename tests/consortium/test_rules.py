"""What the sites refuse."""

import numpy as np
import pandas as pd
import pytest

from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.fit import Fit
from daeron_node.consortium.ledger import Ledger
from daeron_node.errors import InputError
from daeron_node.model.splits import held_out_weights
from tests.consortium.studies import COLUMNS, glm, hospitals, sm
from tests.consortium.world import World

FRAMES = hospitals({"a": 60, "b": 40, "c": 90})
MEAN = {"target": "cost", "loss": "squared", "columns": ("age", "sex")}


def with_cells(column, values, site="b", rest=None):
    frames = {name: it.copy() if rest is None else it.assign(**{column: rest}) for name, it in FRAMES.items()}
    frames[site].loc[: len(values) - 1, column] = values
    return frames


def refusal(world, **settings):
    """Every site logs it, and none keeps it as a result."""
    entries = [len(Ledger(store)) for store in world.stores.values()]
    with pytest.raises(Refusal) as raised:
        world.fit(**MEAN | settings)
    reason = str(raised.value).removeprefix("the sites refused: ")
    assert all(world.events_at(name, "refused")[-1]["reason"] == reason for name in world.audits)
    assert [len(Ledger(store)) for store in world.stores.values()] == entries
    return reason


@pytest.mark.parametrize(
    ("frames", "settings", "words"),
    [
        (with_cells("ward", ["burns"]), {"columns": ("ward",)}, "min-count: the column 'ward' has a level"),
        (with_cells("ward", ["burns"] * 2), {"columns": ("ward",), "l2": 1.0}, "'ward' has a level"),
        (with_cells("died", [1, 1], rest=0), {"target": "died", "loss": "logistic"}, "'died' has a class"),
        (with_cells("died", [0], rest=1), {"columns": ("died",)}, "'died' is the same in all but"),
        (with_cells("visits", [7], rest=0), {"target": "visits", "loss": "poisson"}, "'visits' is the same"),
        (with_cells("times", [2], rest=1), {"weights": "times"}, "'times' is the same"),
        (with_cells("age", [-99] * 31), {}, "min-rows: a site has fewer than 10"),
        (FRAMES, {"loss": "quantile", "quantile": 0.99}, "beyond this quantile of 'cost'"),
        (with_cells("times", [1], rest=1), {"cluster": "times"}, "give the clusters of 'times' away"),
        (FRAMES, {"loss": "cox", "target": "died", "time": "years", "strata": "cost"}, "strata of 'cost'"),
        (FRAMES, {"holdout": 0.005}, "--holdout keeps fewer than 3"),
        (with_cells("cost", [-77.5]), {"loss": "gamma"}, "a site holds values in 'cost' that"),
        (FRAMES, {"loss": "logistic"}, "a site holds values in 'cost'"),
        (FRAMES, {"columns": ("cost", "share"), "text": ("share",)}, "a site holds values in 'share'"),
    ],
)
def test_counts_come_before_every_other_sum(frames, settings, words):
    world = World(frames)
    reason = refusal(world, **settings)
    assert words in reason and "burns" not in reason and "77.5" not in reason and "'b'" not in reason
    assert [world.events_at(name, "refused")[0]["exchanges"] for name in FRAMES] == [1, 1, 1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"columns": ("patient",)}, "'patient' is not declared"),
        ({"weights": "patient"}, "'patient' is not declared"),
        ({"target": "sex"}, "'sex' has levels"),
        ({"constraint": "box:3,3.0001"}, "may not choose the coefficients"),
        ({"max_rounds": 1}, "takes no --max-rounds"),
        ({"by_site": True}, "by-site: "),
        ({"loss": "cox", "target": "died", "time": "patient"}, "'patient' is not declared"),
        ({"tol": 0.5}, "takes no --tol"),
        ({"loss": "custom"}, "only the built-in"),
        ({"reference": ("sex=X",)}, "has no level 'X'"),
    ],
)
def test_some_orders_are_refused_with_nothing_sent(settings, words):
    world = World(FRAMES)
    assert words in refusal(world, **settings)
    assert not any(world.events_at(name, "sent") for name in FRAMES)


def test_too_few_sites_and_too_few_rows_for_each_coefficient():
    assert "min-sites" in refusal(World(FRAMES, rules={"min-sites": 4}))
    few = World({name: frame[:10] for name, frame in FRAMES.items()}, rules={"min-count": 5})
    assert "for each coefficient" in refusal(few, columns=("age", "kg", "years", "share", "sex", "times"))


def test_a_level_counts_over_all_sites_and_the_rule_can_be_relaxed():
    frames = {name: frame.assign(ward=["burns", *frame.ward[1:]]) for name, frame in FRAMES.items()}
    assert "ward=burns" in World(frames).fit(**MEAN | {"columns": ("ward",)})["coef"]
    alone = with_cells("ward", ["burns"])
    model = World(alone, rules={"min-count": 1}).fit(**MEAN | {"columns": ("ward",)})
    assert model["intercept"] + model["coef"]["ward=burns"] == pytest.approx(alone["b"].cost[0])


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("more", [{}, {"l2": 1e-9}, {"loss": "multinomial", "target": "outcome"}])
def test_a_row_that_only_a_combination_singles_out(rows, more):
    frames = {name: frame.assign(years=frame.kg) for name, frame in FRAMES.items()}
    frames["b"].loc[: rows - 1, "years"] += 0.001
    assert "singles a row out" in refusal(World(frames), columns=("kg", "years"), **more)


def test_leverage_names_the_column_and_passes_redundant_ones():
    assert refusal(World(with_cells("years", [1e4])), columns=("age", "years", "ward")).endswith("by 'years'")
    assert "singles" in refusal(World(with_cells("share", [1e6])), weights="share")
    frames = {name: frame.assign(years=frame.kg * 2.2 + frame.age, times=4) for name, frame in FRAMES.items()}
    assert World(frames).fit(**MEAN | {"columns": ("age", "kg", "years", "times", "ward")})["redundant"]


@pytest.mark.parametrize(
    ("change", "is_refused"),
    [
        (lambda rows: rows[1:], True),
        (lambda rows: pd.concat([rows, rows[:2]]), True),
        (lambda rows: rows.assign(cost=rows.cost + (rows.index < 2)), True),
        (lambda rows: rows.assign(age=rows.age.mask(rows.index == 4)), True),
        (lambda rows: rows[3:], False),
        (lambda rows: rows[::-1], False),
        (lambda rows: rows.assign(kg=rows.kg + (rows.index < 1)), False),
    ],
)
def test_a_changed_file_against_earlier_results_across_restarts(change, is_refused):
    world = World(FRAMES)
    world.fit(**MEAN)
    world.set_rows("b", change(FRAMES["b"]))
    for name in ("hub", *FRAMES):
        world.start(name)
    if is_refused:
        assert "differ from those of an earlier result" in refusal(world)
        assert "earlier result" in refusal(world, target="kg", columns=("ward",))
        world.set_rows("b", FRAMES["b"])
    assert world.fit(**MEAN)["converged"]


def test_differences_add_up_over_the_sites_and_every_earlier_result_counts():
    world = World(FRAMES)
    world.fit(**MEAN)
    for name, frame in FRAMES.items():
        world.set_rows(name, frame[1:])
    assert world.fit(**MEAN)["rows"] == 187
    world.set_rows("a", FRAMES["a"][5:])
    assert world.fit(**MEAN)["rows"] == 183
    world.set_rows("a", FRAMES["a"][2:])
    world.stores["c"].clear()  # the others still know
    world.start("c")
    assert "earlier result" in refusal(world)


def test_weights_of_zero_and_a_holdout_are_differences_too():
    world = World(with_cells("times", [0]))
    world.fit(**MEAN)
    assert "earlier result" in refusal(world, weights="times")
    world.fit(**MEAN, holdout=0.2)
    more = np.linspace(0.2, 0.3, 200)
    held = np.array([sum(held_out_weights(len(it), share).sum() for it in FRAMES.values()) for share in more])
    assert "earlier result" in refusal(world, holdout=float(more[np.abs(held - held[0] - 1.5) < 1][0]))
    assert world.fit(**MEAN, holdout=0.3)["converged"]


def test_a_difference_counts_among_the_complete_rows_and_among_all():
    frames = with_cells("age", [-99] * 4)
    world = World(frames)
    world.fit(**MEAN)
    for removed in (1, 5):
        world.set_rows("b", frames["b"][removed:])
        assert "earlier result" in refusal(world)


def test_a_result_may_rest_on_each_columns_own_rows(monkeypatch):
    monkeypatch.setattr(Fit, "column_sets", lambda fit: [(name,) for name in fit.columns])
    frames = with_cells("age", [-99] * 4)
    frames["b"].loc[4, "sex"] = None
    world = World(frames)
    world.fit(**MEAN)
    world.set_rows("b", frames["b"][5:])
    assert "earlier result" in refusal(world)


def test_estimates_by_site_meet_the_rules_at_each_site():
    frames = FRAMES | {
        "b": FRAMES["b"].assign(sex=["M"] + ["F"] * 39),
        "d": FRAMES["c"].assign(age=[110] + [40, 41] * 44 + [40]),
    }
    world = World(frames, rules={"by-site": True})
    own = world.fit(**MEAN, by_site=True)["by_site"]
    estimates, _ = glm(FRAMES["c"], "cost", sm.families.Gaussian(), ("age", "sex"))
    assert own["c"]["coef"] == pytest.approx(dict(estimates)) and own["a"]["coef"]
    assert not own["b"]["coef"] and not own["d"]["coef"]
    assert any("own estimates" in line["numbers"] for line in world.events_at("c", "sent"))
    for name, frame in frames.items():
        world.set_rows(name, frame[:-1])
    assert "earlier result" in refusal(world, by_site=True)
    assert world.fit(**MEAN)["converged"]


def test_a_damaged_ledger_is_never_taken_for_an_empty_one():
    world = World(FRAMES)
    world.fit(**MEAN)
    store = world.stores["b"]
    store[next(name for name in store if name.endswith(".rows"))] = b""
    world.set_rows("b", FRAMES["b"][1:])
    assert "its own log says why" in refusal(world)
    store["000000.json"] = b"{"
    with pytest.raises(InputError, match=r"000000\.json is damaged"):
        Ledger(store)


def test_pounds_and_strange_levels_are_caught_at_home():
    frame = FRAMES["b"].assign(kg=FRAMES["b"].kg * 2.2 + 30, sex=FRAMES["b"].sex.replace("M", "male"))
    with pytest.raises(InputError) as raised:
        World(FRAMES | {"b": frame}, COLUMNS)
    assert "'male' is not one of the levels 'F', 'M'" in str(raised.value)
    assert "outside the range 30 to 200" in str(raised.value)
