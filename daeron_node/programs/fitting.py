"""Chooses the program that minimises a built-in loss."""

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program
from daeron_node.programs.fit import Fit
from daeron_node.programs.interior_point import interior_point, suits_interior_point
from daeron_node.programs.levels import has_long_text_column, longest_text_column
from daeron_node.programs.newton import newton
from daeron_node.programs.problem import Problem
from daeron_node.programs.wide import wide
from daeron_node.programs.wide_directions import is_sparse
from daeron_node.protocol.shapes import WIDEST_FACTOR

_WIDEST_LEVELS = 600


def minimise(
    problem: Problem, start: Floats | None, is_rough: bool = False, earlier: Fit | None = None
) -> Program[Fit]:
    """`start` is a model of similar rows, and `earlier` these rows' last fit, under another penalty."""
    is_eliminated = longest_text_column(problem) is not None
    is_wide = not is_eliminated and _is_wide(problem)
    if is_eliminated or is_wide:  # a sample of the rows would miss many columns
        problem = problem.without_samples()
    if not is_wide:
        return newton(problem, start, is_rough, earlier)
    program = interior_point if suits_interior_point(problem) else wide
    return program(problem, start if earlier is None else earlier.position.point, is_rough)


def _is_wide(problem: Problem) -> bool:
    """Levels that can't be eliminated are mostly zeros, and a penalty lets L-BFGS prove their fit."""
    is_mostly_levels = has_long_text_column(problem) and is_sparse(problem)
    is_sooner = is_mostly_levels and problem.size > _WIDEST_LEVELS and not problem.penalty.absent
    return problem.size > WIDEST_FACTOR or is_sooner
