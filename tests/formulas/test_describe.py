"""`describe` against pandas, and what its withheld counts let a reader work out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, milp

import daeron
from daeron_node.programs.quantiles import interpolated
from daeron_node.programs.suppression import merged_groups, withheld_levels
from daeron_node.shards.samples import Samples
from daeron_node.sums.samples import add_up_samples
from tests.formulas.tables import patients
from tests.statistics.trials import unevenly
from tests.support.processes import daeron as command

FRAME = patients()


def check_against_pandas(table, frame, by):
    groups = {"all": frame} | {f"{by}={level}": part for level, part in frame.groupby(by)}
    assert set(table.group) == set(groups)
    for row in table.itertuples():
        cells = groups[row.group][row.column]
        assert row.missing == cells.isna().sum()
        if row.level:
            count = (cells.astype(str).str.lower() == row.level.lower()).sum()
            assert (row.n, row.share) == (count, pytest.approx(count / cells.count()))
        else:
            expected = (cells.count(), cells.mean(), cells.std(), *cells.quantile([0.25, 0.5, 0.75]))
            found = (row.n, row.mean, row.sd, row.q1, row.median, row.q3)
            assert found == pytest.approx(expected, rel=1e-12)


def test_sorted_sites_are_described_as_their_pooled_rows():
    frame = FRAME.assign(stamp=1.7e9 + FRAME.dose * 1e5)
    table = daeron.describe(
        unevenly(frame.assign(seen=pd.Timestamp(0)), "arm"), by="stage", where="age > 30"
    ).to_frame()
    assert set(table.column) == set(frame) - {"stage"}
    check_against_pandas(table, frame[frame.age > 30], "stage")


def test_by_site_shows_a_site_that_codes_differently(tmp_path):
    sites = dict(zip(("north", "south", "east"), unevenly(FRAME, "arm"), strict=True))
    sites["south"] = sites["south"].assign(sex=lambda rows: rows.sex.map({"F": 2, "M": 1}))
    sites["east"] = sites["east"].drop(columns="dose").assign(name=lambda rows: rows.index.map("p{}".format))
    for name, rows in sites.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    done = command("describe", *sorted(tmp_path.iterdir()), "--by", "site", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "'sex' holds numbers at some sites" in done.stderr and "left out 'name'" in done.stderr
    assert f"{FRAME.age.mean():.1f} ({FRAME.age.std():.1f})" in done.stdout
    table = pd.read_csv(tmp_path / "out/description.csv", dtype={"level": str}).fillna({"level": ""})
    assert table[table.column == "sex"].level.unique().tolist() == ["1", "2", "F", "M"]
    pooled = pd.concat(rows.assign(site=name) for name, rows in sites.items())
    no_dose = (table.column == "dose") & (table.group == "site=east")
    assert table[no_dose].missing.item() == len(sites["east"])
    check_against_pandas(table[~no_dose], pooled, "site")


class Numbers(Samples):
    def __init__(self, values):
        super().__init__()
        self.values = values

    def _values(self, number):
        return self.values


@pytest.mark.parametrize("seed", range(5))
def test_quantiles_from_counts_are_exact_at_any_size(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=60) * 10.0 ** rng.integers(-320, 99, 60) * rng.integers(0, 3, 60)
    values = np.append(values, [1e100, -1e100, *values[:9]])
    program = interpolated(np.zeros(len(values), int), np.arange(len(values), dtype=float))
    found = add_up_samples(program, list(map(Numbers, np.split(values, [0, 1, 30]))))
    assert found.tolist() == sorted(values)


def bounds(cells, overall, by_group, cell):
    """The least and the most that a cell can be, for a reader of all that is shown."""
    levels, groups = cells.shape
    shown = [np.outer(np.ones(levels), np.eye(groups)[group]) for group in range(groups)]
    shown += [np.outer(np.eye(levels)[level], np.ones(groups)) for level in np.flatnonzero(~overall)]
    places = itertools.product(np.flatnonzero(~by_group), range(groups))
    shown += [np.outer(np.eye(levels)[level], np.eye(groups)[group]) for level, group in places]
    matrix = np.array(shown).reshape(len(shown), -1)
    known = LinearConstraint(matrix, *[matrix @ cells.ravel()] * 2)
    return [round(sign * milp(sign * cell.ravel(), constraints=known, integrality=1).fun) for sign in (1, -1)]


def test_no_small_count_can_be_worked_out_from_the_margins():
    rng, least, small, given_away = np.random.default_rng(0), 3, 0, 0
    for _ in range(30):
        cells = rng.choice([0, 0, 1, 2, 3, 5, 9, 30], size=rng.integers(2, 5, 2)).astype(float)
        if cells.sum() < least:
            continue
        groups = merged_groups(cells.sum(axis=0), least)
        cells = cells @ np.eye(groups.max() + 1)[groups]
        assert cells.sum(axis=0).min() >= least
        overall, by_group = withheld_levels(cells, least)
        is_small = (cells > 0) & (cells < least)
        assert by_group.any() == is_small.any()
        for level, group in np.argwhere(is_small):
            cell = np.zeros(cells.shape)
            cell[level, group] = 1
            assert by_group[level] and bounds(cells, overall, by_group, cell)[1] >= least
            # With only the levels that hold a small count withheld, the margins do give some away.
            totals = cells.sum(axis=1)
            lowest, highest = bounds(cells, totals < least, is_small.any(axis=1), cell)
            small, given_away = small + 1, given_away + (lowest == highest)
    assert small > 25 and given_away > 5
