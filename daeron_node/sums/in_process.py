"""Runs a program on tables that are all in this process."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from daeron_node.model.objective import Objective
from daeron_node.programs.base import Interim, Program, Steps
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_vector

T = TypeVar("T")


def add_up(
    program: Program[T],
    objectives: Sequence[Objective],
    on_interim: Callable[[Interim], None] | None = None,
) -> T:
    """The objectives have been placed in one job's coordinates."""
    run, told = Run(program), None
    while (question := run.request) is not None:
        if isinstance(question, Steps):
            raise TypeError("a method's steps need nodes")
        total = answer_vector(question, objectives[0])
        for objective in objectives[1:]:
            total += answer_vector(question, objective)
        run.advance(total)
        if on_interim is not None and run.interim is not None and run.interim is not told:
            on_interim(told := run.interim)
    return run.result
