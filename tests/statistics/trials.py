"""Made-up survival and count data, and how a table is split over sites."""

import numpy as np
import pandas as pd


def follow_up(rows=400, seed=0, rounding=0):
    """With ties, late entry, strata, families of a few rows, and weights of both kinds."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 10, rows), "dose": rng.exponential(1, rows)})
    frame["arm"] = rng.choice(["a", "b", "c"], rows)
    frame["ward"] = rng.integers(4, size=rows)
    risk = np.exp(0.03 * (frame.age - 60) - 0.4 * frame.dose + 0.5 * (frame.arm == "b"))
    death, loss = rng.exponential(10 / risk), rng.exponential(20, rows)
    frame["time"] = np.minimum(death, loss).round(rounding) + 1
    frame["died"] = 1 * (death < loss)
    frame["start"] = np.floor(frame.time * rng.random(rows) * (rng.random(rows) < 0.5))
    frame["family"] = frame.ward * rows + rng.integers(rows // 12, size=rows)
    frame["copies"] = rng.integers(1, 4, rows)
    frame["share"] = rng.uniform(0.2, 3, rows)
    return frame


def visits(rows=500, seed=0, theta=1.5, level=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 10, rows), "arm": rng.choice(["a", "b", "c"], rows)})
    frame["years"] = rng.uniform(0.5, 3, rows)
    means = frame.years * np.exp(level + 0.02 * (frame.age - 60) - 0.5 * (frame.arm == "b"))
    frame["visits"] = rng.poisson(means * rng.gamma(theta, 1 / theta, rows))
    frame["clinic"] = np.arange(rows) // 13
    return frame


def unevenly(frame, by):
    """Four sites of very different sizes, sorted by a column. No value of it is at two sites."""
    values = np.sort(frame[by].unique())
    cuts = values if len(values) <= 4 else values[(len(values) * np.array([0.1, 0.3, 0.75])).astype(int)]
    places = np.searchsorted(cuts, frame[by].to_numpy())
    return [part for _, part in frame.sort_values(by).groupby(pd.Series(places, frame.index))]


def features(frame, columns):
    """As daeron names them, without the reference levels."""
    return pd.get_dummies(frame[list(columns)], prefix_sep="=", drop_first=True, dtype=float)
