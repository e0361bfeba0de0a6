"""Steps a program from one total to the next. It is the same for every way of adding."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.base import Interim, Iterate, Program, Steps
from daeron_node.questions.base import Question
from daeron_node.sums.vectors import total_of

T = TypeVar("T")


class Run(Generic[T]):
    result: T  # once `request` is None

    def __init__(self, program: Program[T]) -> None:
        self.program = program
        self.request: Question[Any] | Steps | None = None
        self.interim: Interim | None = None  # the latest
        self.exchanges = 0
        self._resume(program.send, None)

    def advance(self, reply: Floats | Iterate) -> None:
        """Takes the sum of all sites' vectors for a question, or the iterate after the steps."""
        if isinstance(reply, Iterate):
            self._resume(self.program.send, reply)
            return
        assert self.request is not None and not isinstance(self.request, Steps)
        self.exchanges += 1
        try:
            total = total_of(self.request, reply)
        except OverflowError as error:
            self._resume(self.program.throw, error)
        else:
            self._resume(self.program.send, total)

    def _resume(self, resume: Callable[[Any], Any], value: object) -> None:
        try:
            with np.errstate(all="ignore"):
                request = resume(value)
                while isinstance(request, Interim):
                    self.interim = request
                    request = self.program.send(None)
            self.request = request
        except StopIteration as end:
            self.request = None
            self.result = end.value
