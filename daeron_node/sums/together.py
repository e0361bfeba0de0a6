"""Runs programs side by side, so that their questions share each exchange."""

from typing import Any, NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.objective import Objective
from daeron_node.programs.base import Program, Steps, ask
from daeron_node.questions.base import Question
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_length, answer_vector


class Vectors(NamedTuple):
    joined: Floats


class Several(NamedTuple):
    """It travels as its questions."""

    questions: tuple[Question[Any], ...]

    def blank(self) -> Vectors:
        return Vectors(np.zeros(sum(map(answer_length, self.questions))))

    def check(self, size: int, classes: int) -> None:
        for question in self.questions:
            question.check(size, classes)

    def answer(self, objective: Objective) -> Vectors:
        return Vectors(np.concatenate([answer_vector(question, objective) for question in self.questions]))


def pending(run: Run[Any]) -> Question[Any] | None:
    if isinstance(run.request, Steps):
        raise TypeError("a method's steps need nodes")
    return run.request


def together(*programs: Program[Any]) -> Program[list[Any]]:
    """Their results. They must not use the same part of the sites' memory."""
    runs = [Run(program) for program in programs]
    while asking := [(run, question) for run in runs if (question := pending(run)) is not None]:
        questions = tuple(question for _, question in asking)
        ends = np.cumsum([answer_length(question) for question in questions])
        try:
            joined = (yield from ask(Several(questions))).joined
        except OverflowError:
            joined = np.ones(ends[-1])  # so that each program hears of it
        for (run, _), vector in zip(asking, np.split(joined, ends[:-1]), strict=True):
            run.advance(vector)
    return [run.result for run in runs]
