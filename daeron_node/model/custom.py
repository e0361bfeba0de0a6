"""A user's own convex function, behind the same interface as the built-in losses."""

import importlib
import math
import os
import reprlib
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError, InputError
from daeron_node.model.objective import Objective

T = TypeVar("T")

_MACHINERY = (os.path.dirname(os.path.dirname(__file__)) + os.sep, importlib.__file__, "<frozen importlib")
_TRIAL_ROWS = 64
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


def _follows_columns(factory: Callable[..., Any], size: int, has_target: bool) -> bool:
    """Whether each unknown belongs to a column: then moving both alike leaves the value as it is.

    The trial is on a made-up table, since all sites must come to the same answer whatever their rows are.
    """
    features = np.random.default_rng(0).uniform(0.1, 0.9, (_TRIAL_ROWS, size))
    x = np.arange(1, size + 1) / (size * (size + 1) / 2)

    def value(order: Integers, least_target: float) -> float:
        target = least_target + np.arange(_TRIAL_ROWS) % 2 if has_target else None
        try:
            with np.errstate(all="ignore"):
                return float(np.asarray(factory(features[:, order], target).value(x[order])).item())
        except (Exception, SystemExit):
            return math.nan

    for least_target in (0.0, 1.0):  # the class may take only labels, or only positive amounts
        if math.isfinite(in_order := value(np.arange(size), least_target)):
            return math.isclose(in_order, value(np.roll(np.arange(size), 1), least_target), rel_tol=1e-9)
    return False


class CustomObjective(Objective):
    """Wraps `factory(X, y)`, which has `value(x)`, `subgradient(x)` and, if it likes, `dimension`."""

    def __init__(self, factory: Callable[..., Any], features: Floats, target: Floats | None) -> None:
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
            not hasattr(self.function, "dimension")
            or _follows_columns(factory, self.dimension, target is not None)
        )
        self.rows = len(features)
        self.weight = float(len(features))
        self.cells = 0

    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]:
        self.passes += 1
        x = model[1:]
        value = self._call("value", x)
        if value is not None and value.size != 1:
            raise DaeronError(f"{self.title} gave a value of shape {value.shape}, not one number")
        subgradient = None if value is None else self._call("subgradient", x)
        if value is None or subgradient is None:
            return math.inf, np.zeros(len(model))
        if subgradient.shape != x.shape and not subgradient.size == x.size == 1:
            raise DaeronError(f"{self.title} gave a subgradient of shape {subgradient.shape}, not {x.shape}")
        return value.item(), np.append(0.0, subgradient)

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
        x = self.narrow(model)[1:]
        method = "value" if self._call("value", x) is None else "subgradient"
        return DaeronError(
            f"{self.title} gave NaN or infinity as its {method}, at x = {np.array2string(x, threshold=10)}; "
            "it must be finite where the fit starts, and give the same at one x each time"
        )
