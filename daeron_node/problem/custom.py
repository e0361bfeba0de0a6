"""A user's own convex function, behind the same interface as the built-in losses."""

import importlib
import math
import os
import reprlib
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.constraints import parse_constraint
from daeron_node.errors import DaeronError, InputError
from daeron_node.problem.objective import LARGEST_LOSS, Objective
from daeron_node.problem.secant import SecantCurvature
from daeron_node.protocol.evaluations import Curvature, Evaluation, EvaluationRequest
from daeron_node.protocol.settings import Settings

T = TypeVar("T")

_MACHINERY = (os.path.dirname(os.path.dirname(__file__)) + os.sep, importlib.__file__, "<frozen importlib")
_MOST_MEASURED = 200  # measuring the curvature takes several subgradients for each unknown
_TRIAL_ROWS = 256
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


def _follows_columns(factory: Callable[..., Any], features: Floats, target: Floats | None) -> bool:
    """Whether each unknown belongs to a column: then moving both alike leaves the value as it is."""
    some, size = features[:_TRIAL_ROWS], features.shape[1]
    x, values = np.arange(1, size + 1) / size**2 / (1 + np.abs(some).max(axis=0)), []
    for order in (np.arange(size), np.roll(np.arange(size), 1)):
        try:
            function = factory(some[:, order], None if target is None else target[:_TRIAL_ROWS].copy())
            values.append(np.asarray(function.value(x[order]), dtype=float).item())
        except Exception:
            return len(values) == 0  # only a failure that the move causes tells anything
    return not math.isfinite(values[0]) or math.isclose(*values, rel_tol=1e-6, abs_tol=1e-12)


class CustomObjective(Objective):
    """Wraps `factory(X, y)`, which has `value(x)`, `subgradient(x)` and, if it likes, `dimension`."""

    def __init__(
        self, factory: Callable[..., Any], features: Floats, target: Floats | None, settings: Settings
    ) -> None:
        super().__init__()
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
        self.fits_columns = self.dimension == features.shape[1] and (
            not hasattr(self.function, "dimension") or _follows_columns(factory, features, target)
        )
        self.rows, self.weight, self.cells = len(features), float(len(features)), 0
        self.constraint = parse_constraint(settings.constraint)
        self.secant: SecantCurvature | None = None

    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]:
        self.passes += 1
        value, slope = self._call("value", model[1:]), self._slope(model[1:])
        if value is not None and value.size != 1:
            raise DaeronError(f"{self.title} gave a value of shape {value.shape}, not one number")
        if value is None or slope is None:
            return math.inf, np.zeros(len(model))
        return value.item(), np.append(0.0, slope)

    def _slope(self, x: Floats) -> Floats | None:
        slope = self._call("subgradient", x)
        if slope is not None and slope.shape != x.shape and not slope.size == x.size == 1:
            raise DaeronError(f"{self.title} gave a subgradient of shape {slope.shape}, not {x.shape}")
        return None if slope is None else slope.ravel()

    def _call(self, method: str, x: Floats) -> Floats | None:
        """None where it overflows, since the point may be a trial that is then taken back."""

        def call() -> Any:
            try:
                return getattr(self.function, method)(x.copy())
            except (OverflowError, FloatingPointError):
                return math.inf

        given = call_users_code(self.title, call)
        try:
            numbers = np.asarray(given)
        except (ValueError, TypeError, RuntimeError):
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "fiub":
            raise DaeronError(f"{self.title} gave the {method} {reprlib.repr(given)}, which is not numeric")
        return numbers.astype(float, copy=False) if np.isfinite(numbers).all() else None

    def overflow_at(self, model: Floats) -> DaeronError:
        x = self._narrow(model)[1:]
        method = "value" if self._call("value", x) is None else "subgradient"
        return DaeronError(
            f"{self.title} gave NaN or infinity as its {method}, at x = {np.array2string(x, threshold=10)}; "
            "it must be finite where the fit starts, and give the same at one x each time"
        )

    def _evaluate(self, request: EvaluationRequest) -> Evaluation:
        """The curvature is measured over a rise of `request.width` in the value."""
        (value, gradient), (lower, upper, total, radius) = (
            self._subgradient(request.point, False),
            self.constraint,
        )
        if not abs(value) < LARGEST_LOSS:
            return Evaluation(request.number, 0, None, gradient)
        x, slope, rise, size = (
            request.point[1:],
            gradient[1:],
            request.width or abs(value) or 1.0,
            len(gradient),
        )
        if self.size > _MOST_MEASURED + 1 or total is not None or radius is not None:
            # One scale for all unknowns, from the subgradient's length.
            curvature = Curvature(np.zeros((0, size)), np.full(size, float(slope @ slope) / rise))
        else:
            self.secant = self.secant or SecantCurvature(self._trial_slope, self.dimension, lower, upper)
            factor = self.secant.measure(x, slope, rise)
            curvature = Curvature(np.column_stack((np.zeros(len(factor)), factor)))
        return Evaluation(request.number, 0, value, gradient, curvature=curvature)

    def _trial_slope(self, x: Floats) -> Floats | None:
        """A point that is tried only for the curvature may be far enough out to fail in any way."""
        try:
            slope = self._slope(x)
        except DaeronError:
            return None
        return slope if slope is not None and np.abs(slope).max() < 1e100 else None
