"""Calls a method that is written on the public class, and checks all that it gives back.

Only tasks call it, so the method's code never runs twice at once, and may take its time.
"""

import math
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.limits import MAX_METHOD_ARRAYS, MAX_METHOD_NUMBERS
from daeron_node.methods import public
from daeron_node.methods.base import ASTRAY
from daeron_node.model.custom import call_users_code
from daeron_node.model.geometry import Geometry, euclidean
from daeron_node.model.penalty import Penalty
from daeron_node.protocol.messages import Arrays
from daeron_node.protocol.settings import Settings

T = TypeVar("T")

_SHORTEST_PERIOD = 1e-3  # below which a method's messages would crowd out the heartbeats


class Surroundings(NamedTuple):
    """What one view tells a method."""

    name: str
    nodes: int
    neighbours: dict[str, float]
    scale: float  # of the mean loss of this node's rows, so that the nodes' mean is the job's loss
    subgradient: Callable[[Floats], tuple[float, Floats]]


class Turn(NamedTuple):
    model: Floats
    messages: dict[str, Arrays]
    handover: Arrays
    measured: tuple[Floats, float, Floats] | None  # the last point that was evaluated
    subgradients: int
    dropped: int


def check_class(kind: object, reference: str) -> type[public.Method]:
    if not (isinstance(kind, type) and issubclass(kind, public.Method)):
        raise InputError(f"--method: {reference} is not a subclass of daeron.Method")
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"--method: {reference} has no method {' and no '.join(missing)}")
    period = kind.period
    if period is not None and not (isinstance(period, int | float) and _SHORTEST_PERIOD <= period < math.inf):
        raise InputError(
            f"--method: the period of {reference} is None, or from {_SHORTEST_PERIOD} seconds up"
        )
    return kind


class Runner:
    """Lives while the job's columns stay the same."""

    method: public.Method

    def __init__(self, kind: type[public.Method], settings: Settings, size: int, seed: int) -> None:
        """`seed` is the process id, which the driver draws."""
        self.kind, self.settings, self.size, self.seed = kind, settings, size, seed
        self.title, self.penalty = f"the method {kind.__name__}", Penalty(settings)
        self.geometry = Geometry(euclidean(size, settings.intercept), self.penalty)
        self.around: Surroundings | None = None
        self.shapes: object = None  # of its messages in this view
        self.measured: tuple[Floats, float, Floats] | None = None
        self.subgradients = self.dropped = 0

    def meet(self, around: Surroundings, model: Floats, handed: Arrays) -> Turn:
        """The first time, the method starts at `model`, and takes over what a peer has `handed` it."""
        first, self.around, self.shapes = self.around is None, around, None
        if first:
            self.method = method = self._call(self.kind)
            method.x, method.random = model.copy(), np.random.default_rng(self.seed)
            method.evaluate, method.project = self._evaluate, self._project
            method.step_size = self.settings.step or method.step_size
        method = self.method
        method.name, method.nodes, method.neighbours = around.name, around.nodes, dict(around.neighbours)
        if first:
            self._call(method.start)
            if handed.shapes and self._fits(handed, self._handover().shapes):
                self._call(lambda: method.take_over(*_unpacked(handed)))
        self._call(method.meet)
        return self._turn(around)

    def step(self, around: Surroundings, received: Sequence[tuple[str, Arrays]]) -> Turn:
        def receive_and_step() -> None:
            for neighbour, arrays in received:
                if arrays.shapes and self._fits(arrays, self.shapes):
                    self.method.receive(neighbour, *_unpacked(arrays))
            self.method.step()

        self._call(receive_and_step)
        return self._turn(around)

    def _fits(self, arrays: Arrays, shapes: object) -> bool:
        fits = not (self.method.fixed_shapes and shapes) or arrays.shapes == shapes
        self.dropped += not fits
        return fits

    def _call(self, call: Callable[[], T]) -> T:
        return call_users_code(self.title, call)

    def _turn(self, around: Surroundings) -> Turn:
        method = self.method
        model = self._packed(method.x, "x")
        if model.shapes != ((self.size,),):
            raise DaeronError(f"{self.title} set x to {reprlib.repr(method.x)}, not to {self.size} numbers")
        messages = self._call(lambda: {name: _copied(method.send(name)) for name in around.neighbours})
        packed = {name: self._packed(message, "a message") for name, message in messages.items()}
        for shapes in (arrays.shapes for arrays in packed.values() if arrays.shapes and method.fixed_shapes):
            self.shapes = self.shapes or shapes
            if shapes != self.shapes:
                raise DaeronError(
                    f"{self.title} sent arrays of the shapes {self.shapes}, and then {shapes}; "
                    "if it is meant to, give it fixed_shapes = False"
                )
        # What is published must be feasible, whatever the method does.
        feasible = self._project(model.values, 0.0)
        turn = Turn(feasible, packed, self._handover(), self.measured, self.subgradients, self.dropped)
        self.measured, self.subgradients, self.dropped = None, 0, 0
        return turn

    def _handover(self) -> Arrays:
        return self._packed(self._call(self.method.hand_over), "a handover")

    def _packed(self, given: Any, what: str) -> Arrays:
        parts = () if given is None else given if isinstance(given, tuple) else (given,)
        try:
            arrays = [np.asarray(part) for part in parts]
        except (ValueError, TypeError, RuntimeError):
            arrays = [np.asarray(None)]
        if not all(array.dtype.kind in "fiub" and array.ndim <= 2 for array in arrays):
            raise DaeronError(
                f"{self.title} gave {reprlib.repr(given)} as {what}, not real numbers, vectors or matrices"
            )
        if len(arrays) > MAX_METHOD_ARRAYS or sum(array.size for array in arrays) > MAX_METHOD_NUMBERS:
            raise DaeronError(
                f"{self.title} gave {what} past the limit of {MAX_METHOD_ARRAYS} arrays "
                f"and {MAX_METHOD_NUMBERS:,} numbers"
            )
        if not arrays:
            return Arrays()
        values = np.concatenate(arrays, axis=None, dtype=float)
        if not np.abs(values).max(initial=0.0) < ASTRAY:
            raise DaeronError(f"in {self.title}, {what} is no longer finite; try a smaller --step")
        return Arrays(tuple(array.shape for array in arrays), values)

    def _vector(self, x: Any) -> Floats:
        vector = np.array(x, dtype=float)
        if vector.shape != (self.size,):
            raise ValueError(f"a model has the shape {(self.size,)}, not {vector.shape}")
        vector[0] *= self.settings.intercept
        return vector

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        assert self.around is not None
        x, scale = self._vector(x), self.around.scale
        value, subgradient = self.around.subgradient(x)
        self.measured, self.subgradients = (x, value, subgradient), self.subgradients + 1
        gradient = self.penalty.with_ridge(scale * subgradient, x)
        gradient[0] *= self.settings.intercept
        return scale * value + self.settings.l2 * float(x[1:] @ x[1:]) / 2, gradient

    def _project(self, x: Floats, step: float = 0.0) -> Floats:
        x = self._vector(x)
        return x if self.penalty.smooth else self.geometry.point(x, np.zeros(self.size), step)


def _copied(message: Any) -> Any:
    """A method may use one array for all neighbours, and change it from one to the next."""
    if isinstance(message, tuple):
        return tuple(map(_copied, message))
    return message.copy() if isinstance(message, np.ndarray) else message


def _unpacked(arrays: Arrays) -> list[Any]:
    """Copies, since the method may change them."""
    parts, start = [], 0
    for shape in arrays.shapes:
        end = start + math.prod(shape)
        parts.append(arrays.values[start:end].reshape(shape).copy() if shape else float(arrays.values[start]))
        start = end
    return parts
