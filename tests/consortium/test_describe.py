"""A consortium's first table."""

import json

import numpy as np
import pandas as pd
import pytest

from daeron.api.describing import Description
from daeron.results.description import description_from_json
from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.messages import Order
from daeron_node.protocol.settings import Settings
from tests.consortium.studies import hospitals
from tests.consortium.world import World
from tests.formulas.test_describe import check_against_pandas

FRAMES = hospitals({"a": 60, "b": 40, "c": 90})


def described(world, by="", **settings):
    result = world.ask(Order("describe", Settings(**settings), (("by", by),)))
    return Description(description_from_json(json.dumps(result).encode()))


def changed(column, values, rest=None):
    frames = {name: it.copy() if rest is None else it.assign(**{column: rest}) for name, it in FRAMES.items()}
    frames["b"].loc[: len(values) - 1, column] = values
    return frames


def test_it_is_the_pooled_table_and_by_site_only_where_the_rules_allow():
    pooled = pd.concat(frame.assign(site=name) for name, frame in FRAMES.items())
    world, columns = World(FRAMES), ("age", "sex", "cost", "times")
    table = described(world, "died", columns=columns, text=("times",), where="kg > 65").to_frame()
    check_against_pandas(table, pooled[pooled.kg > 65], "died")
    with pytest.raises(Refusal, match="by-site"):
        described(world, "site")
    table = described(World(FRAMES, rules={"by-site": True}), "site", columns=columns).to_frame()
    check_against_pandas(table, pooled, "site")


def test_a_rare_level_is_withheld_with_another_and_a_small_group_joins_the_next():
    world = World(changed("ward", ["burns"]))
    description = described(world, "sex", columns=("ward",))
    table = description.to_frame()
    assert set(table[table.n.isna()].level) == {"burns", "intensive"} and "* withheld" in repr(description)
    assert table[table.level == "medical"].n.notna().all()
    assert "ward=intensive or burns" in set(described(world, "ward", columns=("age",)).to_frame().group)


@pytest.mark.parametrize(
    ("frames", "column", "overall_is_shown"),
    [
        (changed("died", [1], rest=0), "died", False),
        (changed("died", [1] * 9 + [2], rest=0), "died", False),
        (changed("died", [1, 1, 1], rest=0), "died", True),  # but of both sexes
        (changed("kg", [70.0, 71, 72, 73], rest=np.nan), "kg", False),
    ],
)
def test_means_that_would_give_a_small_count_or_a_few_values_back_are_withheld(
    frames, column, overall_is_shown
):
    frames["b"].loc[:2, "sex"] = ["F", "F", "M"]
    table = described(World(frames), "sex", columns=(column,)).to_frame()
    assert table["mean"].notna().tolist() == [overall_is_shown, False, False]
    assert table["median"].notna().tolist() == [overall_is_shown, False, False]


def test_one_missing_cell_is_withheld_and_the_mean_doesnt_show_its_divisor():
    frames = changed("kg", [np.nan])
    (row,) = described(World(frames), columns=("kg",)).to_frame().itertuples()
    assert np.isnan([row.n, row.missing]).all()
    assert row.mean == round(pd.concat(frames.values()).kg.mean(), 2)


def test_two_tables_that_differ_by_one_row_are_refused():
    world = World(changed("kg", [195.0]))
    described(world, columns=("cost",))
    with pytest.raises(Refusal, match="differ"):
        described(world, columns=("cost",), where="kg < 195")


def test_so_are_two_that_differ_by_several_rows_of_which_one_has_some_column():
    frames = changed("kg", [195.0] * 5)
    frames["b"].loc[:3, "cost"] = frames["b"].loc[4, "years"] = np.nan
    world = World(frames)
    described(world, columns=("cost", "years"))
    with pytest.raises(Refusal, match="differ"):
        described(world, columns=("cost", "years"), where="kg < 195")
