"""The problems. Each is a table, a way to deal its rows out, and settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets

TARGETS = {
    "stackloss": "STACKLOSS",
    "engel": "foodexp",
    "winequality-red": "quality",
    "penguins": "body_mass_g",
    "housing": "median_house_value",
}


class Case(NamedTuple):
    title: str
    X: np.ndarray
    y: np.ndarray
    settings: dict[str, Any]
    split: str = "sorted"  # by target; or "shuffled", or "lopsided": one node has 90% of the rows
    nodes: int = 8
    seed: int = 0

    def parts(self) -> list[np.ndarray]:
        chance = np.random.default_rng(self.seed)
        order = chance.permutation(len(self.y))
        if self.split != "shuffled":
            order = order[np.argsort(self.y[order], kind="stable")]
        if self.split != "lopsided":
            return np.array_split(order, self.nodes)
        most = int(0.9 * len(order))
        return [order[:most], *np.array_split(order[most:], min(self.nodes - 1, len(order) - most))]


def read_public(folder: Path, name: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    frame = pd.read_csv(folder / f"{name}.csv", sep=";" if name.startswith("wine") else ",").dropna()
    return pd.get_dummies(frame.drop(columns=target)).to_numpy(float), frame[target].to_numpy()


def public(folder: Path, seeds: int) -> Iterator[Case]:
    for name, target in TARGETS.items():
        X, y = read_public(folder, name, target)
        y = y.astype(float)
        for loss in ("lad", "squared"):
            case = Case(name, X, y, {"loss": loss})
            for seed in range(seeds):
                yield from (case._replace(seed=seed), case._replace(seed=seed, split="shuffled"))
            yield from (case._replace(nodes=1), case._replace(nodes=2), case._replace(split="lopsided"))
            yield case._replace(title=f"{name} + 1e6", y=y + 1e6)
        if name == "engel":
            yield from (Case(name, X, y, {"loss": "quantile", "quantile": q}) for q in (0.1, 0.5, 0.75))


def losses(folder: Path, _: int) -> Iterator[Case]:
    """Every loss with no penalty, L2 and L1, on six real data sets each."""
    regressions = {name: read_public(folder, name, target) for name, target in TARGETS.items()}
    regressions["diabetes"] = datasets.load_diabetes(return_X_y=True, scaled=False)
    cancer, iris, digits = datasets.load_breast_cancer(), datasets.load_iris(), datasets.load_digits()
    heart = datasets.load_svmlight_file(str(folder / "heart_scale"))
    penguins = read_public(folder, "penguins", "sex")
    wine, housing = regressions["winequality-red"], regressions["housing"]
    classifications = {
        "cancer-10": (cancer.data[:, :10], cancer.target),
        "heart_scale": (heart[0].toarray(), heart[1] > 0),
        "iris-virginica": (iris.data, iris.target == 2),
        "penguins-sex": (penguins[0], penguins[1] == "male"),
        "wine-good": (wine[0], wine[1] > 5),
        "housing-dear": (housing[0], housing[1] > 200_000),
        "digits-odd": (digits.data, digits.target % 2),
    }
    for group, kinds in (
        (
            regressions,
            ({"loss": "lad"}, {"loss": "quantile", "quantile": 0.8}, {"loss": "huber"}, {"loss": "squared"}),
        ),
        (classifications, ({"loss": "logistic"}, {"loss": "hinge"})),
    ):
        for name, (X, y) in group.items():
            for kind in kinds:
                for penalty in ({}, {"l2": 0.01}, {"l1": 0.01}):
                    yield Case(name, X, y.astype(float), kind | penalty)
    for loss in ("logistic", "hinge"):
        for penalty in ({"l2": 0.01}, {"l1": 0.01}):
            yield Case("cancer-30", cancer.data, cancer.target.astype(float), {"loss": loss} | penalty)
    published = {"loss": "logistic", "l2": 1 / 270, "intercept": False}
    yield Case("heart_scale", heart[0].toarray(), (heart[1] > 0).astype(float), published)


def generated(_: Path, count: int, first: int = 0) -> Iterator[Case]:
    """Varied in size, scale, correlation, tails, noise, loss and split."""
    for seed in range(first, first + count):
        chance = np.random.default_rng([seed, 77])
        features = int(chance.choice([1, 2, 5, 10, 20, 40]))
        rows = int(max(16, features * chance.choice([3, 10, 50, 200])))
        tails = chance.choice([2.0, 4.0, 100.0])
        shared = chance.choice([0.0, 0.5, 0.9, 0.999])
        X = np.sqrt(1 - shared) * chance.standard_t(tails, (rows, features))
        X += np.sqrt(shared) * chance.standard_t(tails, (rows, 1))
        if chance.random() < 0.3:
            X[:, ::2] = np.exp(np.clip(X[:, ::2], -8, 8))
        if chance.random() < 0.3:
            X[:, -1] = chance.random(rows) < 0.05
        noise = chance.standard_t(chance.choice([1.0, 2.0, 100.0]), rows) * 10 ** chance.uniform(-3, 1)
        noise *= 1 + np.abs(X[:, 0]) * (chance.random() < 0.3)
        y = (X @ chance.standard_normal(features) + noise) * 10 ** chance.uniform(-3, 5)
        y += chance.choice([0, 1e3]) * y.std()
        X = (X + chance.choice([0, 100], features)) * 10 ** chance.uniform(-3, 4, features)
        settings: dict[str, Any] = {"loss": str(chance.choice(["lad", "lad", "quantile", "squared"]))}
        if settings["loss"] == "quantile":
            settings["quantile"] = float(chance.choice([0.05, 0.25, 0.9]))
        split = str(chance.choice(["sorted", "sorted", "shuffled", "lopsided"]))
        yield Case(f"generated-{seed}", X, y, settings, split, int(chance.choice([2, 4, 8, 8, 12])), seed)
