"""Made-up patients, for the tests of what a job says about its sites."""

import numpy as np
import pandas as pd

from tests.support.reference import gap, model_vector

FEATURES = ["sex", "age", "kg"]
LOGISTIC = ("--target", "died", "--loss", "logistic")


def patients(rows, seed):
    chance = np.random.default_rng(seed)
    sex, age = chance.integers(0, 2, rows), chance.integers(25, 90, rows)
    kg = chance.normal(72 + 8 * sex, 12).round()
    score = 0.4 * sex + 0.05 * (age - 60) + 0.03 * (kg - 75) - 0.5
    died = (chance.logistic(size=rows) < score).astype(int)
    return pd.DataFrame({"sex": sex, "age": age, "kg": kg, "died": died})


def saved(folder, name, table):
    table.to_csv(path := folder / f"{name}.csv", index=False)
    return path


def gap_over(model, *tables):
    rows = pd.concat(tables).dropna()
    X, y = rows[FEATURES].to_numpy(float), rows["died"].to_numpy(float)
    return gap(X, y, model_vector(model, FEATURES), loss="logistic")
