"""Trials in which the arm has no effect on a target with ties."""

import numpy as np
import pandas as pd

from tests.programs.sites import model_of

KINDS = ("counts", "ratings", "costs with zeros")


def p_values(kind, seed):
    """The arm's p-value under `lad` or `quantile`, which is NaN where none is given, and the table."""
    chance = np.random.default_rng([seed, 20])
    rows = int(chance.choice([60, 200, 1000]))
    frame = pd.DataFrame({"arm": chance.integers(0, 2, rows), "age": chance.normal(50, 10, rows)})
    risk = (frame.age - 50) / 10 * chance.choice([0, 0, 0.3])
    if kind == "counts":
        y = chance.poisson(chance.choice([0.7, 2, 5, 20]) * np.exp(risk))
    elif kind == "ratings":
        y = np.clip(np.round(chance.uniform(2.5, 4) + risk + chance.normal(size=rows)), 1, 5)
    else:
        y = chance.lognormal(5 + risk) * (chance.random(rows) > chance.uniform(0.2, 0.8))
    frame = frame.assign(y=y).drop(columns=["age"] * int(chance.random() < 0.3))
    level = float(chance.choice([0.5, 0.5, 0.25, 0.9]))
    options = {} if level == 0.5 else {"loss": "quantile", "quantile": level}
    model = model_of([frame.iloc[: rows // 3], frame.iloc[rows // 3 :]], target="y", **options)
    return model.to_frame().p_value["arm"], model.summary()
