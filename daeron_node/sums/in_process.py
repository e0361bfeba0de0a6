"""Runs a program on tables that are all in this process."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from daeron_node.model.objective import Objective
from daeron_node.programs.base import Interim, Program, Steps
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_vector

T = TypeVar("T")

_CELLS_FOR_THREADS = 2**19  # at each site; with fewer, the threads mostly wait for Python's lock


def is_worth_threads(objectives: Sequence[Objective]) -> bool:
    cells = sum(objective.cells for objective in objectives)
    return 1 < len(objectives) < cells / _CELLS_FOR_THREADS


def exchanges(run: Run[T], objectives: Sequence[Objective], threads: int = 1) -> Iterator[Interim | None]:
    """Answers one question at a time, and then gives the program's new model, if it has one.

    The objectives have been placed in one job's coordinates.
    """
    with ThreadPoolExecutor(threads) as pool:
        while (question := run.request) is not None:
            if isinstance(question, Steps):
                raise TypeError("a method's steps need nodes")
            answer = partial(answer_vector, question)
            answers = pool.map(answer, objectives) if threads > 1 else map(answer, objectives)
            total = next(answers)
            for vector in answers:
                total += vector
            before = run.interim
            run.advance(total)
            yield None if run.interim is before else run.interim


def add_up(
    program: Program[T],
    objectives: Sequence[Objective],
    on_interim: Callable[[Interim], None] | None = None,
) -> T:
    run = Run(program)
    for interim in exchanges(run, objectives):
        if on_interim is not None and interim is not None:
            on_interim(interim)
    return run.result
