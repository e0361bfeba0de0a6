"""Chooses the program that minimises a built-in loss."""

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program
from daeron_node.programs.fit import Fit
from daeron_node.programs.interior_point import interior_point, suits_interior_point
from daeron_node.programs.levels import longest_text_column
from daeron_node.programs.newton import newton
from daeron_node.programs.problem import Problem
from daeron_node.programs.wide import wide
from daeron_node.protocol.shapes import WIDEST_FACTOR


def minimise(
    problem: Problem, start: Floats | None, is_rough: bool = False, earlier: Fit | None = None
) -> Program[Fit]:
    """`start` is a model of similar rows, and `earlier` these rows' last fit, under another penalty."""
    has_long_column = longest_text_column(problem) is not None
    if has_long_column or problem.size > WIDEST_FACTOR:  # a sample of the rows would miss many columns
        problem = problem._replace(census=problem.census._replace(large_sites=0.0))
    if has_long_column or problem.size <= WIDEST_FACTOR:
        return newton(problem, start, is_rough, earlier)
    program = interior_point if suits_interior_point(problem) else wide
    return program(problem, start if earlier is None else earlier.position.point, is_rough)
