"""The custom objective of the fault schedules. It is a built-in loss in disguise, so the judge knows it."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings

REFERENCE = f"{__name__}:SquaredError"


class SquaredError:
    def __init__(self, features: Floats, target: Floats) -> None:
        self.features, self.target = features, target

    def value(self, x: Floats) -> float:
        return float(np.mean((self.features @ x - self.target) ** 2) / 2)

    def subgradient(self, x: Floats) -> Floats:
        return np.asarray((self.features @ x - self.target) @ self.features / len(self.target))


def undisguised(settings: Settings) -> Settings:
    return settings._replace(loss="squared", intercept=False) if settings.loss == "custom" else settings
