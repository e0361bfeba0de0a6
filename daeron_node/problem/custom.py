"""A user's own convex function, behind the same interface as the built-in losses."""

import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.problem.objective import Objective
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Moments

T = TypeVar("T")


def call_users_code(what: str, call: Callable[[], T]) -> T:
    """Runs `call`, and reports a failure with the user's frames alone."""
    try:
        return call()
    except Exception as error:
        frames = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if "daeron_node" not in frame.filename and "importlib" not in frame.filename
        ]
        lines = traceback.format_list(frames) + traceback.format_exception_only(error)
        raise DaeronError(
            f"{what} failed:\nTraceback (most recent call last):\n{''.join(lines)}".rstrip()
        ) from None


class CustomObjective(Objective):
    """Wraps `factory(X, y)`, which has `value(x)`, `subgradient(x)` and, if it likes, `dimension`."""

    def __init__(
        self, factory: Callable[..., Any], features: Floats, target: Floats | None, settings: Settings
    ) -> None:
        super().__init__(settings)
        self.title = f"the objective {getattr(factory, '__name__', 'class')}"
        self.function = call_users_code(f"making {self.title}", lambda: factory(features, target))
        for method in ("value", "subgradient"):
            if not callable(getattr(self.function, method, None)):
                raise InputError(f"{self.title} has no method {method}(x)")
        dimension = getattr(self.function, "dimension", features.shape[1])
        if not isinstance(dimension, int | np.integer) or dimension < 1:
            raise InputError(f"{self.title} has the dimension {dimension!r}, not a whole number above 0")
        self.dimension = int(dimension)
        self.rows, self.cells = len(features), features.size

    def evaluate(self, model: Floats, batch: int = 0) -> tuple[float, Floats]:
        x = self.narrow(model)[1:]
        value = call_users_code(self.title, lambda: float(self.function.value(x.copy())))
        slope = call_users_code(self.title, lambda: np.asarray(self.function.subgradient(x.copy()), float))
        if slope.shape != x.shape:
            raise DaeronError(f"{self.title} gave a subgradient of shape {slope.shape}, not {x.shape}")
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            raise DaeronError(f"{self.title} gave NaN or infinity, at x = {np.array2string(x, threshold=10)}")
        return self._finish(model, value, np.append(0.0, slope))

    def moments(self, model: Floats, softness: float, sampled: bool) -> Moments:
        # With no features to measure, the subgradient's length is all that tells the scale.
        slope = self.evaluate(model)[1]
        return Moments(1.0, np.zeros(self.size), np.full((1, self.size), float(slope @ slope)))

    def own_fit(self, model: Floats) -> tuple[Moments, float, float]:
        return self.moments(model, 0.0, True), 0.0, 0.0
