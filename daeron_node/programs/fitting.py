"""Chooses the program that minimises a built-in loss."""

from daeron_node.arrays import Floats
from daeron_node.programs.base import Program
from daeron_node.programs.fit import Fit
from daeron_node.programs.newton import newton
from daeron_node.programs.problem import Problem
from daeron_node.programs.wide import wide
from daeron_node.protocol.shapes import WIDEST_FACTOR


def minimise(
    problem: Problem, start: Floats | None, is_rough: bool = False, earlier: Fit | None = None
) -> Program[Fit]:
    """`start` is a model of similar rows, and `earlier` these rows' last fit, under another penalty."""
    if problem.size > WIDEST_FACTOR:
        return wide(problem, start if earlier is None else earlier.position.point, is_rough)
    return newton(problem, start, is_rough, earlier)
