"""A formula's model: its names, its file, its predictions, and the same columns on every way of running."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import daeron
from daeron.api.options import read_keywords
from daeron.results.sources import Reader
from daeron_node.errors import InputError
from tests.formulas.tables import patients
from tests.statistics.trials import unevenly
from tests.support.processes import daeron as command
from tests.support.processes import read_log, wait_until

FRAME = patients()
SITES = unevenly(FRAME, "age")
CURVED = "log(cost) ~ ns(age, 3) * sex + poly(dose, 2) + C(stage) + arm:scale(bmi) + offset(dose / 10)"


def saved(folder, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return [folder / f"{name}.csv" for name in tables]


@pytest.fixture(scope="module")
def curved():
    return daeron.fit(SITES, formula=CURVED, loss="squared")


def test_names_follow_the_formula_and_values_are_those_of_statsmodels():
    sites = unevenly(FRAME, "arm")  # so each has one level
    model = daeron.fit(
        sites, formula="died ~ C(arm, Treatment('placebo'))*age + log(dose) + dose:C(stage)", loss="logistic"
    )
    pooled = smf.logit("died ~ C(arm, Treatment('placebo'))*age + np.log(dose) + dose:C(stage)", FRAME).fit(
        disp=0
    )
    table, drug = model.to_frame(), "C(arm, Treatment('placebo'))[T.drug]"
    names = {"age": "age", "arm=drug": drug, "log(dose)": "np.log(dose)", "arm=drug:age": f"{drug}:age"}
    for ours, theirs in (names | {"dose:stage=1": "dose:C(stage)[1]"}).items():
        assert table.estimate[ours] == pytest.approx(pooled.params[theirs], abs=1e-4 * pooled.bse[theirs])
        assert table.std_error[ours] == pytest.approx(pooled.bse[theirs], rel=1e-5)
    assert model.probability(FRAME) == pytest.approx(pooled.predict(FRAME).to_numpy(), abs=1e-6)


def test_a_saved_model_predicts_each_row_the_same_whatever_rows_come_with_it(curved, tmp_path):
    curved.save(tmp_path)
    record = json.loads((tmp_path / "model.json").read_text())
    assert record["format"] == 3 and record["formula"] == CURVED
    knots = np.quantile(FRAME.dropna().age, [0, 1 / 3, 2 / 3, 1])
    assert record["basis"]["ns(age, 3)"]["knots"] == pytest.approx(knots, rel=1e-14)
    (tmp_path / "sorted.json").write_text(json.dumps(record, sort_keys=True))
    whole = curved.predict(FRAME)
    assert (np.isnan(whole) == FRAME.bmi.isna()).all()
    # Least squares with an intercept leaves residuals that add up to 0, on the rows as the sites built them.
    residuals = (np.log(FRAME.cost) - whole).dropna()
    assert (residuals**2).mean() / 2 == pytest.approx(curved.loss, rel=1e-9)
    for loaded in (daeron.load(tmp_path), daeron.load(tmp_path / "sorted.json")):
        for rows in ([5], FRAME.index[FRAME.bmi.isna()][:1], FRAME.index[FRAME.age > 80], FRAME.index[::-7]):
            part = FRAME.loc[rows].drop(columns=["cost", "died"])
            assert loaded.predict(part) == pytest.approx(whole[rows], rel=1e-12, nan_ok=True)
    done = command("predict", tmp_path, *saved(tmp_path, few=FRAME[:3]))
    assert pd.read_csv(io.StringIO(done.stdout)).prediction.to_numpy() == pytest.approx(
        whole[:3], nan_ok=True
    )


def test_a_spline_goes_on_straight_beyond_its_boundary(curved):
    for ages in ([100, 110, 120], [10, 5, 0]):
        values = curved.predict(FRAME.dropna()[:1].iloc[[0, 0, 0]].assign(age=ages))
        assert values[1] - values[0] == pytest.approx(values[2] - values[1]) and values[1] != values[0]


def test_a_row_with_a_new_level_or_no_finite_term_gets_no_prediction(caplog):
    model = daeron.fit(FRAME, formula="cost ~ log(dose):C(stage)", loss="gamma")
    values = model.predict({"dose": [1.0, 0.0, 2.0], "stage": [1, 1, 9]})
    assert np.isnan(values).tolist() == [False, True, True]
    assert "no finite value of 'log(dose)'" in caplog.text and "a level of 'stage'" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record["basis"]["ns(age, 3)"]["knots"].pop(),
        lambda record: record["basis"]["ns(age, 3)"]["knots"].reverse(),
        lambda record: record["basis"].pop("scale(bmi)"),
        lambda record: record["coef"].pop("arm=drug:scale(bmi)"),
        lambda record: record.update(formula="y ~ __import__('os')"),
        lambda record: record.update(formula=record["formula"] + " + smoker"),
    ],
)
def test_a_damaged_model_is_refused(curved, damage, tmp_path):
    curved.save(path := tmp_path / "model.json")
    damage(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))
    with pytest.raises(InputError):
        daeron.load(path)


def test_a_penalty_gives_every_cell_a_coefficient_and_other_losses_take_formulas():
    ridge = daeron.fit(SITES, formula="cost ~ arm * sex", loss="squared", l2=0.1)
    assert len(ridge.features) == 11 and ridge.coef.all()
    classes = daeron.fit(SITES, formula="arm ~ sex * age", loss="multinomial")
    pooled = smf.mnlogit("arm ~ sex * age", FRAME.assign(arm=pd.Categorical(FRAME.arm).codes)).fit(disp=0)
    assert classes.probability(FRAME) == pytest.approx(pooled.predict(), abs=1e-6)


def test_run_names_sites_by_their_files_and_leaves_out_one_that_the_filter_empties(tmp_path):
    names = ("north", "south", "east", "west")
    files = saved(tmp_path, **dict(zip(names, SITES, strict=True)))
    formula, where = "died ~ ns(dose, 2) + site * sex", "site != 'north' and stage > 1"
    done = command(
        "run", *files, "--formula", formula, "--where", where, "--loss", "logistic", "--out", tmp_path / "out"
    )
    assert done.returncode == 0 and "north.csv: none of the" in done.stderr, done.stderr
    pooled = pd.concat(site.assign(site=name) for name, site in zip(names, SITES, strict=True))
    expected = daeron.fit(pooled, formula=formula, where=where, loss="logistic")
    found = daeron.load(tmp_path / "out")
    assert found.features == expected.features and "site=west:sex=M" in found.features
    assert found.coef == pytest.approx(expected.coef, abs=1e-5)
    predicted = command("predict", tmp_path / "out", files[3], "--site", "west").stdout
    assert pd.read_csv(io.StringIO(predicted)).probability.to_numpy() == pytest.approx(
        expected.probability(SITES[3].assign(site="west")), abs=1e-5
    )


def test_a_resumed_run_keeps_its_knots_and_its_report_finds_the_rows_again(tmp_path):
    out, flags = tmp_path / "out", ("--formula", "died ~ ns(age, 2) + site", "--loss", "logistic")
    assert command("run", *saved(tmp_path, a=SITES[1], b=SITES[2]), *flags, "--out", out).returncode == 0
    first = json.loads((out / "model.json").read_text())
    source = next(event for event in read_log(out / "run.jsonl") if event["event"] == "source")
    shard = Reader(read_keywords({"formula": flags[1], "loss": "logistic"})[0]).read_noted(source)
    assert list(shard.schema.basis[0].knots) == first["basis"]["ns(age, 2)"]["knots"]
    files = saved(tmp_path, a=SITES[1], b=pd.concat(SITES[2:]))
    assert command("run", *files, *flags, "--out", out, "--resume").returncode == 0
    second = json.loads((out / "model.json").read_text())
    assert second["basis"] == first["basis"] and second["rows"] == first["rows"] + len(SITES[3])


def test_a_clusters_first_nodes_fix_the_knots(curved):
    with daeron.Cluster(min_nodes=4, formula=CURVED, loss="squared") as cluster:
        for site in SITES:
            cluster.add(site)
        assert cluster.wait(60).coef == pytest.approx(curved.coef, abs=1e-6)


def test_on_a_network_the_first_nodes_fix_the_knots_for_the_life_of_the_job(job):
    formula = "log(cost) ~ ns(age, 3) * arm + poly(dose, 2)"
    sites = dict(zip("abc", unevenly(FRAME, "arm"), strict=True))
    flags = ("--formula", formula, "--loss", "squared", "--min-nodes", "2")
    files = dict(zip(sites, saved(job.folder, **sites), strict=True))
    job.coordinator(*flags)
    for name in "bc":
        job.node(name, files[name])
    job.converged("bc")
    first = daeron.fit([sites["b"], sites["c"]], formula=formula, loss="squared")
    assert daeron.load(job.out).coef == pytest.approx(first.coef, abs=1e-6)

    # The newcomer brings a new reference level, to a coordinator that knows the knots only from its disk.
    job.end("coordinator")
    job.coordinator(*flags)
    job.node("a", files["a"])
    job.converged("abc")
    wait_until(lambda: len(daeron.load(job.out).members) == 3)
    lowest, *inner, highest = np.quantile(
        pd.concat([sites["b"], sites["c"]]).age, [0, 1 / 3, 2 / 3, 1]
    ).tolist()
    spline = f"ns(age, knots = c{tuple(inner)}, Boundary.knots = c{lowest, highest})"
    expected = daeron.fit(FRAME, formula=formula.replace("ns(age, 3)", spline), loss="squared")
    assert daeron.load(job.out).predict(FRAME) == pytest.approx(expected.predict(FRAME), abs=1e-6)
