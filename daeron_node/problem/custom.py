"""A user's own convex function, behind the same interface as the built-in losses."""

import importlib
import os
import reprlib
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.problem.bending import Bending
from daeron_node.problem.constraints import parse_constraint
from daeron_node.problem.objective import Objective
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Moments

T = TypeVar("T")

_MACHINERY = (os.path.dirname(os.path.dirname(__file__)) + os.sep, importlib.__file__, "<frozen importlib")
_MOST_MEASURED = 200  # measuring the curvature takes several subgradients for each unknown
_LONGEST_REPORT = 2500  # it travels in one message to the coordinator


def call_users_code(what: str, call: Callable[[], T]) -> T:
    """Runs `call`, and reports a failure with the user's frames alone."""
    try:
        return call()
    except (Exception, SystemExit) as error:
        raise DaeronError(f"{what} failed:\n{_users_traceback(error)}") from None


def _users_traceback(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_MACHINERY)]
    text = "".join(report.format()).rstrip()
    if len(text) <= _LONGEST_REPORT:
        return text
    return f"{text[: _LONGEST_REPORT // 2]}\n  ...\n{text[-_LONGEST_REPORT // 2 :]}"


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
        dimension = call_users_code(
            self.title, lambda: getattr(self.function, "dimension", features.shape[1])
        )
        if not isinstance(dimension, int | np.integer) or dimension < 1:
            raise InputError(f"{self.title} has the dimension {dimension!r}, not a whole number above 0")
        self.dimension = int(dimension)
        self.rows, self.cells = len(features), features.size
        self.constraint = parse_constraint(settings.constraint)
        self.bending: Bending | None = None

    def evaluate(self, model: Floats, batch: int = 0) -> tuple[float, Floats]:
        x = self.narrow(model)[1:]
        value, slope = self._call("value", x), self._call("subgradient", x)
        if value.size != 1:
            raise DaeronError(f"{self.title} gave a value of shape {value.shape}, not one number")
        if slope.shape != x.shape and not slope.size == x.size == 1:
            raise DaeronError(f"{self.title} gave a subgradient of shape {slope.shape}, not {x.shape}")
        return self._finish(model, value.item(), np.append(0.0, slope))

    def _call(self, method: str, x: Floats) -> Floats:
        given = call_users_code(self.title, lambda: getattr(self.function, method)(x.copy()))
        try:
            numbers = np.asarray(given)
        except (ValueError, TypeError, RuntimeError):
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "fiub":
            raise DaeronError(f"{self.title} gave the {method} {reprlib.repr(given)}, which is not numeric")
        if not np.isfinite(numbers).all():
            raise DaeronError(
                f"{self.title} gave NaN or infinity as its {method}, "
                f"at x = {np.array2string(x, threshold=10)}; "
                "it must be finite at every x that --constraint allows"
            )
        return numbers.astype(float, copy=False)

    def probe(self, models: Floats, sampled: bool) -> list[tuple[float, Floats]]:
        """A job is first surveyed at 0, where a function that is meant for a simplex may have no value."""
        return [self.evaluate(self.constraint.snap_model(model)) for model in models]

    def moments(self, model: Floats, softness: float, sampled: bool) -> Moments:
        """The covariance is the curvature, measured over a rise of `softness` in the value."""
        model, (lower, upper, total, radius) = self.constraint.snap_model(model), self.constraint
        x = self.narrow(model)[1:]
        slope = self._call("subgradient", x).ravel()
        rise = softness or abs(self._call("value", x).item()) or 1.0
        if self.size > _MOST_MEASURED + 1 or total is not None or radius is not None:
            # One scale for all unknowns, from the subgradient's length.
            return Moments(1.0, np.zeros(self.size), np.full((1, self.size), float(slope @ slope) / rise))
        self.bending = self.bending or Bending(self._slope_if_any, self.dimension, lower, upper)
        own = np.arange(1, self.size) if self.index is None else self.index[1:]
        curvature = np.zeros((self.size, self.size))
        curvature[np.ix_(own, own)] = self.bending.measure(x, slope, rise)
        return Moments(1.0, np.zeros(self.size), curvature)

    def _slope_if_any(self, x: Floats) -> Floats | None:
        """A point that is tried only for the curvature may be far enough out to overflow."""
        try:
            slope = self._call("subgradient", x).ravel()
        except DaeronError:
            return None
        return slope if slope.shape == x.shape and np.abs(slope).max() < 1e100 else None

    def own_fit(self, model: Floats) -> tuple[Moments, float, float]:
        return self.moments(model, 0.0, True), 0.0, 0.0
