"""Which sites are said to code a column differently, and which hold the same rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from daeron_node.data.options import ReadOptions
from daeron_node.profiling.comparison import Described, disagreements
from daeron_node.profiling.profile import profile_of
from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.profiles import Profile
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_profile
from daeron_node.runtime.objectives import read_options
from daeron_node.shards.load import load_shard, shard_from_memory
from daeron_node.shards.shard import split_shard, take_rows
from daeron_node.shards.synthetic import paper_shard
from tests.sites.wards import patients, saved
from tests.support.reference import public_file

LOGISTIC = Settings(target="died", loss="logistic")
PUBLIC = {
    "stackloss.csv": Settings(target="STACKLOSS"),
    "engel.csv": Settings(target="foodexp"),
    "winequality-red.csv": Settings(target="quality", loss="multinomial"),
    "penguins.csv": Settings(target="body_mass_g"),
    "housing.csv": Settings(target="median_house_value"),
    "heart_scale": Settings(loss="logistic"),
}


def quiet(_):
    pass


def shard(table, settings=LOGISTIC, y=None):
    return shard_from_memory(table, y, read_options(settings, ReadOptions()), quiet)


def read(path, settings):
    return load_shard(path, read_options(settings, ReadOptions()), quiet)


def named(shards):
    """The site and the column of each disagreement, where the sites are a, b, c and so on."""
    sites = []
    for place, each in enumerate(shards):
        profile = unpack(Profile, pack(profile_of(each)))
        check_profile(profile, each.schema)
        sites.append(Described(chr(ord("a") + place), len(each.target), each.schema, profile))
    return sorted((each.site, each.column) for each in disagreements(sites))


def with_code(table, column, code, rows):
    return table.assign(**{column: table[column].mask(table.index < rows, code)})


MISCODINGS = {
    "pounds": ("kg", lambda table: table.assign(kg=(table.kg * 2.2046).round())),
    "grams": ("kg", lambda table: table.assign(kg=table.kg * 1000)),
    "year of birth": ("age", lambda table: table.assign(age=2020 - table.age)),
    "centred": ("age", lambda table: table.assign(age=table.age - 57)),
    "1 and 2": ("sex", lambda table: table.assign(sex=table.sex + 1)),
    "-1 and 1": ("sex", lambda table: table.assign(sex=2 * table.sex - 1)),
    "one -99": ("age", lambda table: with_code(table, "age", -99, 1)),
    "999": ("kg", lambda table: with_code(table, "kg", 999, 3)),
    "9 for unknown": ("sex", lambda table: with_code(table, "sex", 9, 4)),
    "0 for unknown": ("kg", lambda table: with_code(table, "kg", 0, 30)),
    "only events": ("died", lambda table: table.assign(died=1)),
}


@pytest.mark.parametrize("miscoding", MISCODINGS)
@pytest.mark.parametrize("others", [[200], [40, 60, 50]], ids=["one larger site", "three smaller"])
def test_the_site_and_the_column_are_named(miscoding, others):
    column, spoil = MISCODINGS[miscoding]
    for seed in range(3):
        rest = [shard(patients(rows, 10 * seed + place)) for place, rows in enumerate(others, 1)]
        own = patients(100, 10 * seed)
        assert named([shard(own), *rest]) == []
        assert named([shard(spoil(own)[own.columns[::-1]]), *rest]) == [("a", column)]


def test_the_sites_that_are_fewer_are_named_whatever_their_size():
    tables = [patients(rows, rows) for rows in (80, 90, 70, 3000, 2000)]
    for column, spoil in (MISCODINGS[key] for key in ("pounds", "1 and 2", "999")):
        shards = [shard(table) for table in (*tables[:3], *map(spoil, tables[3:]))]
        assert named(shards) == [("d", column), ("e", column)]


def test_levels_with_nothing_in_common_are_named_unless_they_name_the_site():
    def site(seed, levels):
        table = patients(60, seed)
        table = table.assign(sex=np.array(levels)[table.sex], hospital=f"hospital {seed}")
        return shard(table, LOGISTIC._replace(text=("sex",)))

    assert named([site(0, ["F", "M"]), site(1, ["F", "M"]), site(2, ["0", "1"])]) == [("c", "sex")]
    assert named([site(0, ["F", "M"]), site(1, ["F", "F"])]) == []


def test_a_numeric_target_and_currencies_are_compared(tmp_path):
    def site(seed, factor=1, sign=""):
        table = patients(80, seed)
        costs = [f"{sign}{factor * cost:.2f}" for cost in table.kg * 3]
        return read(saved(tmp_path, "site", table.assign(cost=costs)), Settings(target="cost"))

    assert named([site(0), site(1), site(2, factor=100)]) == [("c", "cost")]
    assert named([site(0, sign="$"), site(1, sign="€"), site(2, sign="$"), site(3)]) == [("b", "cost")]


def test_sites_that_merely_differ_are_not_named():
    older, heavier = patients(5000, 1), patients(5000, 2)
    shards = [patients(5000, 0), older.assign(age=older.age + 12), heavier.assign(kg=heavier.kg * 1.2)]
    assert named(map(shard, shards)) == []
    assert named(paper_shard(agent, 0) for agent in range(24)) == []


def test_the_parts_of_one_file_are_compared_as_one_site():
    table = patients(400, 0)
    parts = split_shard(shard(table.sort_values(["died", "sex"])), 4, "contiguous", 0)
    assert named(parts) == []
    assert named([*parts, shard(MISCODINGS["pounds"][1](patients(60, 1)))]) == [("e", "kg")]


@pytest.mark.parametrize("name", PUBLIC)
def test_shuffled_splits_of_public_files_are_silent(name):
    whole, chance = read(public_file(name), PUBLIC[name]), np.random.default_rng(0)
    rows = len(whole.target)
    for sites in (2, 2, 3, 5, 8, 20):
        cuts = np.unique(chance.integers(1, rows, sites - 1))
        for dealt in (
            np.split(chance.permutation(rows), cuts),
            np.array_split(chance.permutation(rows), sites),
        ):
            assert named(take_rows(whole, part)._replace(part=(0, 1)) for part in dealt) == []


def test_the_profile_gives_no_value_of_a_row_away():
    def told(rare):
        table = patients(300, 0).assign(dose=5.0, rare=0.0)
        table.loc[7, ["dose", "rare"]] = rare
        return pack(profile_of(shard(table))._replace(fingerprint=0))

    assert len({told(value) for value in np.linspace(6, 7, 30)}) <= 2
    assert profile_of(shard(patients(9, 0))).moments is None


def fingerprint(*arguments):
    return profile_of(shard(*arguments)).fingerprint


def test_the_same_rows_have_one_fingerprint_however_they_are_laid_out():
    table = patients(200, 0).assign(ward=lambda table: "w" + (table.age % 3).astype(str))
    assert fingerprint(table) == fingerprint(table.sample(frac=1, random_state=0)[table.columns[::-1]]) != 0
    X = scipy.sparse.random(60, 9, 0.3, random_state=0, format="csr")
    y, order = np.arange(60.0), np.random.default_rng(0).permutation(60)
    assert fingerprint(X, Settings(), y) == fingerprint(X[order], Settings(), y[order])
    assert fingerprint(X, Settings(), y) != fingerprint(X[order], Settings(), y)
    assert fingerprint(patients(19, 0)) == 0 != fingerprint(patients(20, 0))


def test_other_rows_have_other_fingerprints():
    table = patients(200, 0).assign(ward=lambda table: "w" + (table.age % 3).astype(str))
    swapped = table.copy()
    swapped.loc[[0, 1], "age"] = table.age[[1, 0]].to_numpy()
    tables = [
        table,
        swapped,
        table[1:],
        pd.concat([table, table]),
        table.assign(kg=-table.kg, age=-table.age),
        table.assign(died=1 - table.died),
        table.rename(columns={"age": "kg", "kg": "age"}),
        with_code(table, "kg", np.nextafter(table.kg[0], 0), 1),
        with_code(table, "ward", "w9", 1),
    ]
    assert len(set(map(fingerprint, tables))) == len(tables)
    halves = split_shard(shard(pd.concat([table, table])), 2, "contiguous", 0)
    assert len({profile_of(half).fingerprint for half in halves}) == 2
    two_by_two = table[["sex", "died"]]
    assert fingerprint(two_by_two) == fingerprint(two_by_two.copy()) != fingerprint(two_by_two[::-1])
