"""What the grammar takes, and what it says of a mistake."""

import sys

import numpy as np
import pandas as pd
import pytest

import daeron
from daeron_node.errors import InputError
from daeron_node.formula.expressions import parse_filter
from daeron_node.formula.terms import parse_formula
from tests.formulas.tables import patients, shard_of


def terms(text):
    return " ".join(":".join(variable.title for variable in term) for term in parse_formula(text).terms)


@pytest.mark.parametrize(
    ("side", "expected"),
    [
        ("b:a + a*b", "a b b:a"),
        ("a*b*c - a:b:c", "a b c a:b a:c b:c"),
        ("(a + b + c)^2 - b:a", "a b c a:c b:c"),
        ("(a + b)**2", "a b a:b"),
        ("a/b/c", "a a:b a:b:c"),
        ("(a + b)/c", "a b a:b:c"),
        ("(a + b):(c + a)", "a a:c b:c b:a"),
        ("log( a ) + log(a) + `b c`", "log( a ) b c"),
        ("a + offset(log(t)) + 1", "a"),
    ],
)
def test_terms_expand_as_in_r(side, expected):
    assert terms(f"y ~ {side}") == expected


def test_the_intercept_goes_and_comes_back():
    sides = {"a - 1": False, "0 + a": False, "-1 + a": False, "a + 0 + 1": True, "a - 0": True, "1": True}
    assert {side: parse_formula(f"y ~ {side}").intercept for side in sides} == sides


@pytest.mark.parametrize(
    ("flag", "text", "marked", "words"),
    [
        ("formula", "cost ~ agee + arm", "agee", "did you mean 'age'?"),
        ("formula", "cots ~ age", "cots", "did you mean 'cost'?"),
        ("formula", "cost ~ . - zzz", "zzz", "the columns are 'age'"),
        ("formula", "cost ~ lgo(age)", "lgo(age)", "did you mean 'log'?"),
        ("formula", "cost ~ np.log(age)", "np.log(age)", "did you mean 'log'?"),
        ("formula", "cost ~ age^2", "age^2", "I(age^2)"),
        ("formula", "cost ~ age / 10", "10", "within I()"),
        ("formula", "cost ~ arm + (age > 60)", "age > 60", "I(age > 60)"),
        ("formula", "cost ~ age + (1 | arm)", "1 | arm", "no random effects"),
        ("formula", "cost ~ age arm", "arm", "backticks"),
        ("formula", "cost ~ log(age", "", "')' should come"),
        ("formula", "cost ~ age + $x", "$", "no meaning"),
        ("formula", "cost ~ ns(age, 0)", "0", "from 1 to the limit of 50"),
        ("formula", "cost ~ ns(age, dof = 3)", "dof = 3", "ns takes x, df"),
        ("formula", "cost ~ ns(age, knots = 500)", "ns(age, knots = 500)", "between the boundary's"),
        ("formula", "cost ~ poly(stage, 4)", "poly(stage, 4)", "number of different values"),
        ("formula", "cost ~ log(ns(age, 2))", "ns(age, 2)", "only be a term"),
        ("formula", "cost ~ arm:offset(age)", "offset(age)", "interaction"),
        ("formula", "cost ~ age + cost", "cost", "target can't be a term"),
        ("formula", "cost ~ age + site", "site", "a table for each site"),
        ("formula", "cost ~ age + strata(arm)", "arm", "needs --loss cox"),
        ("formula", "age + arm", "age + arm", "one ~"),
        ("where", "arm = 'drug'", "=", "written =="),
        ("where", "arm == drug", "drug", "between quotes"),
        ("where", "arm == 'Drug'", "'Drug'", "did you mean 'drug'?"),
        ("where", "arm == 'drug", "'", "never closes"),
        ("where", "arm > 'drug'", "arm", "%in%"),
        ("where", "age", "age", "age > 0"),
        ("where", "age > mean(age)", "mean(age)", "other rows"),
    ],
)
def test_a_mistake_is_pointed_at(flag, text, marked, words):
    with pytest.raises(InputError) as caught:
        daeron.fit(patients(), **{"formula": "cost ~ age", flag: text})
    message, line, marks = str(caught.value).split("\n")
    assert words in message and message.startswith(f"--{flag}: ")
    assert line[marks.index("^") : len(marks)] == marked


MANY = " + ".join(f"x{number}" for number in range(300))


@pytest.mark.parametrize(
    "side",
    [
        "(" * 1500 + "a" + ")" * 1500,
        "I(" + "-" * 3000 + "a)",
        "I(a" + "^a" * 1500 + ")",
        "I(" + "!" * 3000 + "a)",
        "a + " * 2000 + "a",
        f"({MANY})^8",
        f"({MANY}):({MANY})",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        " + ".join(f"scale(x{number})" for number in range(51)),
        "poly(a, 1e9)",
    ],
    ids=lambda side: side[:12],
)
def test_input_past_a_limit_is_refused_after_little_work(side):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(None))
    try:
        with pytest.raises(InputError, match="limit"):
            parse_formula(f"y ~ {side}")
    finally:
        sys.setprofile(None)
    assert len(calls) < 200_000


def test_the_widest_interactions_are_refused_before_they_are_made():
    with pytest.raises(InputError, match="limit"):
        shard_of(
            patients(), formula="cost ~ " + ":".join(f"poly(age + {k}, 10, raw = TRUE)" for k in range(8))
        )


def test_a_long_sum_is_no_deep_nesting():
    text = "I(" + "+".join(["age"] * 900) + ")"
    assert shard_of(patients(), formula=f"cost ~ {text}").features[:, 0] == pytest.approx(
        900 * patients().age
    )


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("age >= 50 and arm == 'drug'", "age >= 50 and arm == 'drug'"),
        ('!(age < 50) || arm != "drug" && stage == 2', "age >= 50 or (arm != 'drug' and stage == 2)"),
        ("40 <= AGE < 60", "40 <= age < 60"),
        ("stage %in% c(1, 3) & not smoker", "stage in (1, 3) and ~smoker"),
        ("arm not in ['drug', 'herb']", "arm == 'placebo'"),
        ("stage == '2' | smoker == TRUE", "stage == 2 or smoker"),
        ("-age^2 / 2 + 1 > -2000 & stage %% 2 == 1", "-age**2 / 2 + 1 > -2000 and stage % 2 == 1"),
        ("bmi > 25 | age > 60", "bmi > 25 or age > 60"),
        ("!(bmi > 25 & age > 60)", "bmi <= 25 or age <= 60"),
        ("is.na(bmi) or bmi > 30", "bmi != bmi or bmi > 30"),
        ("smoker == 1 | smoker * age > 100", "smoker"),
        ("seen >= '2021-03-01'", "seen >= '2021-03-01'"),
    ],
)
@pytest.mark.parametrize("as_file", [False, True])
def test_a_filter_keeps_the_rows_that_pandas_does(where, query, as_file, tmp_path):
    frame = patients()
    frame["seen"] = (pd.Timestamp("2021-01-01") + pd.to_timedelta(frame.index, "D")).astype(str)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    shard = shard_of(
        tmp_path / "rows.csv" if as_file else frame, target="cost", columns=["dose"], where=where
    )
    assert shard.target == pytest.approx(frame.query(query).cost.to_numpy())


def test_rows_that_a_filter_cant_decide_are_counted_and_a_level_that_no_row_has_is_named(caplog):
    frame = patients()
    shard = shard_of(frame, formula="cost ~ age", where="bmi > 20 and arm != 'plcebo'")
    assert shard.dropped_rows == frame.bmi.isna().sum() > 0
    assert "no row has the level 'plcebo'" in caplog.text


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("cost ~ log(dose)", "log(dose)"),
        ("log(dose) ~ age", "log(dose)"),
        ("cost ~ I(1 / dose):arm", "I(1 / dose)"),
        ("cost ~ sqrt(dose - 1e-9)", "sqrt(dose - 1e-9)"),
        ("cost ~ ns(log(dose), 2)", "ns(log(dose), 2)[1]"),
        ("cost ~ age + offset(log(dose))", "offset(log(dose))"),
    ],
)
def test_a_term_that_is_not_finite_is_named_with_its_row(formula, term):
    frame = patients()
    frame.loc[17, "dose"] = 0.0
    with pytest.raises(InputError, match="row 17") as caught:
        daeron.fit(frame, formula=formula, loss="squared")
    assert f"the term {term!r} is not finite" in str(caught.value)
    assert np.isfinite(daeron.fit(frame, formula=formula, where="dose > 0", loss="squared").coef).all()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "open('rows.csv')",
        "eval('1')",
        "I(age.__class__)",
        "system('true')",
        "{age}",
        "I(lambda: 1)",
        "base::log(age)",
        "age[0]",
    ],
)
def test_code_is_no_formula_and_no_filter(text):
    with pytest.raises(InputError):
        shard_of(patients(), formula=f"cost ~ {text}")
    with pytest.raises(InputError):
        parse_filter(text)
        shard_of(patients(), formula="cost ~ age", where=text)
