"""A made-up study over four hospitals, its consortium file, and statsmodels' answer on the pooled rows."""

import json

import numpy as np
import pandas as pd
import statsmodels.api as sm

SIZES = {"north": 400, "south": 130, "east": 35, "west": 900}
COLUMNS = {
    "age": {"range": [18, 110], "missing": [-99]},
    "sex": {"levels": ["F", "M"]},
    "ward": {"levels": ["surgical", "medical", "intensive", "burns"]},
    "kg": {"range": [30, 200]},
    "years": {},
    "times": {},
    "share": {},
    "visits": {},
    "cost": {},
    "outcome": {"levels": ["home", "care", "hospice"]},
    "died": {},
}
FEATURES = ("age", "sex", "ward", "kg")


def hospitals(sizes=SIZES, seed=0):
    """Their patients' ages differ. Only the last has an intensive ward, and none has one for burns."""
    random, frames = np.random.default_rng(seed), {}
    for at, (name, rows) in enumerate(sizes.items()):
        age = random.normal(45 + 7 * at, 8, rows).clip(18, 110).round()
        sex, kg = random.choice(["F", "M"], rows), random.normal(78, 11, rows).clip(35, 190).round(1)
        ward = random.choice(COLUMNS["ward"]["levels"][: 3 if at == len(sizes) - 1 else 2], rows)
        score = 0.04 * (age - 55) + 0.4 * (sex == "M") + 0.5 * (ward == "medical") - 0.01 * (kg - 78)
        years = random.uniform(0.5, 3, rows).round(2)
        frames[name] = pd.DataFrame(
            {
                "patient": [f"{name}-{row}" for row in range(rows)],
                "age": age,
                "sex": sex,
                "ward": ward,
                "kg": kg,
                "years": years,
                "times": random.integers(1, 4, rows),
                "share": random.uniform(0.5, 2, rows).round(3),
                "visits": random.poisson(years * np.exp(score / 2)),
                "cost": random.gamma(5, 200 * np.exp(score / 2)).round(2),
                "outcome": pd.cut(score + random.logistic(size=rows), [-99, 0, 1.5, 99], labels=False),
                "died": 1 * (random.logistic(size=rows) < score - 1),
            }
        )
        frames[name]["outcome"] = np.array(COLUMNS["outcome"]["levels"])[frames[name].outcome]
    return frames


def document(keys, sites, columns, rules=None, analysts=("statistics",)):
    """`keys` has the public key of each party, and of "hub"."""
    return {
        "coordinator": str(keys["hub"]),
        "sites": {name: str(keys[name]) for name in sites},
        "analysts": {name: str(keys[name]) for name in analysts},
        "columns": columns,
        "rules": rules or {},
    }


def as_toml(document):
    def spelled(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {json.dumps(it)}" for key, it in value.items()) + " }"
        return json.dumps(value)

    lines = [f"{key} = {spelled(it)}" for key, it in document.items() if not isinstance(it, dict)]
    for name, table in document.items():
        if isinstance(table, dict):
            lines += [f"[{name}]", *(f"{json.dumps(key)} = {spelled(it)}" for key, it in table.items())]
    return "\n".join(lines) + "\n"


def design(rows, features=FEATURES):
    columns = {"(intercept)": np.ones(len(rows))}
    for name in features:
        if levels := COLUMNS[name].get("levels"):
            used = [level for level in levels if (rows[name] == level).any()]
            columns |= {f"{name}={level}": 1.0 * (rows[name] == level) for level in used[1:]}
        else:
            columns[name] = rows[name]
    return pd.DataFrame(columns, index=rows.index)


def glm(rows, target, family, features=FEATURES, cov_type="nonrobust", **terms):
    fitted = sm.GLM(rows[target], design(rows, features), family, **terms).fit(tol=1e-13, cov_type=cov_type)
    return fitted.params, fitted.bse


def errors_off(model, expected, label=None):
    """The furthest that a coefficient is from statsmodels', in standard errors, and that an error is."""
    estimates, errors = expected
    pick = (lambda value: value[label]) if label else (lambda value: value)
    found = {"(intercept)": pick(model["intercept"]), **pick(model["coef"])}
    assert model["gap_proven"] and {name for name, value in found.items() if value} == set(estimates.index)
    return (
        max(abs(found[name] - estimates[name]) / errors[name] for name in estimates.index),
        max(abs(pick(model["std_error"])[name] / errors[name] - 1) for name in estimates.index),
    )
