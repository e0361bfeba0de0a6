"""A made-up study with columns of every type."""

import numpy as np
import pandas as pd

from daeron.api.inputs import read_site
from daeron.api.options import read_keywords


def patients(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(20, 90, rows).round(1), "dose": rng.gamma(2, 1, rows)})
    frame["bmi"] = np.where(rng.random(rows) < 0.05, np.nan, rng.normal(26, 4, rows))
    frame["arm"] = rng.choice(["drug", "herb", "placebo"], rows)
    frame["sex"] = rng.choice(["F", "M"], rows)
    frame["stage"] = rng.integers(1, 5, rows)
    frame["smoker"] = rng.random(rows) < 0.3
    score = ((frame.age - 55) / 25) ** 2 - 0.7 * (frame.arm == "drug") * np.log1p(frame.dose)
    frame["cost"] = np.exp(score + rng.normal(0, 0.5, rows))
    frame["died"] = 1 * (rng.logistic(size=rows) < score)
    return frame


def shard_of(data, **options):
    return read_site(data, None, read_keywords(options)[0])
