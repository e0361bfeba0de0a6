"""A node's own function: the mean loss over its rows, without the penalty."""

from abc import ABC, abstractmethod

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError
from daeron_node.protocol.evaluations import Certificate, Curvature, Evaluation, EvaluationRequest
from daeron_node.protocol.profiles import Profile

LARGE_CELLS = 2**19  # a shard with more numbers steps on mini-batches, and starts on a sample
LARGEST_LOSS = 1e250  # beyond any honest loss, and still far from overflow when it is summed


class Objective(ABC):
    """Models and subgradients are in the job's coordinates, of which this node may use only some."""

    rows: int
    weight: float  # the rows' frequency weights, added up
    cells: int
    profile = Profile()  # of all the site's rows, for the coordinator

    def __init__(self) -> None:
        self.index: Integers | None = None
        self.size, self.classes = 0, 1
        self.passes = 0.0

    def place(self, positions: Integers, size: int, label_codes: Floats, classes: int = 1) -> None:
        """Says where this node's features stand in a model of length `size`, and what its labels mean."""
        self.size, self.classes, self.positions, self.index = size, classes, positions, None
        if not np.array_equal(positions, np.arange(size // classes - 1)):
            self.index = (classes * np.append(0, positions + 1)[:, None] + np.arange(classes)).ravel()

    def subgradient(self, model: Floats, batched: bool = False) -> tuple[float, Floats]:
        """The value, which is not finite where it overflows, and a subgradient."""
        value, gradient = self._subgradient(self._narrow(model), batched)
        return value, self._widen(gradient)

    def is_large(self) -> bool:
        """Whether `batched` makes a difference."""
        return False

    def forget_requests(self) -> None:  # noqa: B027
        """Another leader numbers them afresh."""

    def overflow_at(self, model: Floats) -> DaeronError:
        return DaeronError("the loss is no longer a finite number, so this node has stopped")

    def evaluate(self, request: EvaluationRequest) -> Evaluation:
        if self.index is None:
            return self._evaluate(request)
        step, widen = request.step, self._widen
        if step is not None and len(step.move):
            # A feature that this node lacks is 0 here, and so minus the centre once that is taken off.
            move, centre = self._narrow(step.move), step.centre
            if len(centre):
                absent = np.ones(len(centre), dtype=bool)
                absent[self.positions] = False
                move[: self.classes] -= centre[absent] @ step.move.reshape(-1, self.classes)[1:][absent]
                centre = centre[self.positions]
            step = step._replace(centre=centre, move=move)
        found = self._evaluate(request._replace(point=self._narrow(request.point), step=step))
        curvature, certificate, measured, centre = (
            found.curvature,
            found.certificate,
            found.measurement,
            found.centre,
        )
        if len(centre):
            centre = np.zeros(self.size // self.classes - 1)
            centre[self.positions] = found.centre
        if measured is not None:
            information, scatter = (
                it if it is None else widen(it) for it in (measured.information, measured.scatter)
            )
            measured = measured._replace(information=information, scatter=scatter)
        return found._replace(
            gradient=widen(found.gradient),
            centre=centre,
            measurement=measured,
            curvature=curvature and Curvature(*map(widen, curvature)),
            point=None if found.point is None else widen(found.point),
            certificate=certificate
            and Certificate(
                certificate.gap, widen(certificate.gradient), widen(certificate.magnitude),
                widen(certificate.typical), certificate.runaways,
            ),
        )  # fmt: skip

    def _narrow(self, model: Floats) -> Floats:
        return model if self.index is None else model.take(self.index)

    def _widen(self, own: Floats) -> Floats:
        if self.index is None or not own.shape[-1]:
            return own
        wide = np.zeros((*own.shape[:-1], self.size))
        wide[..., self.index] = own
        return wide

    @abstractmethod
    def _subgradient(self, model: Floats, batched: bool) -> tuple[float, Floats]: ...

    @abstractmethod
    def _evaluate(self, request: EvaluationRequest) -> Evaluation:
        """In this node's own coordinates. The caller fills in the process id, and answers the probes."""
