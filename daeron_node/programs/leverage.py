"""Finds out whether the features single a row out, however they spell it."""

import numpy as np

from daeron_node.programs.base import Program, ask
from daeron_node.programs.curvature import Frame, factorise
from daeron_node.programs.problem import survey
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.questions.leverage import CrossProducts, Leverage

_MOST_FRAMES = 4
_ROUNDING = 1e-6


def singling_out(schema: Schema, cell_rows: int) -> Program[list[int]]:
    """The rows of the model, with 0 for the intercept, that stand out in a row of high leverage.

    Some row of any cell of `cell_rows` rows or fewer has a leverage of at least one over that number.
    """
    problem = yield from survey(Settings(loss="squared"), schema._replace(labels=(), multiclass=False))
    weight, frame = problem.census.weight, Frame(problem.first_centre())
    for _ in range(_MOST_FRAMES):
        products = yield from ask(CrossProducts(weight, frame.centre, frame.axes))
        curvature = factorise(problem, frame, products.gram)
        if curvature.is_resolved:
            break
        frame = curvature.next_frame
    geometry = curvature.geometry
    axes = np.ascontiguousarray(geometry.whitening.root.T)
    norms = np.where(geometry.norms > 0, geometry.norms, 1.0)
    norms[list(problem.pinned)] = 1e250  # a reference level has no norm here, and is never to blame
    found = yield from ask(Leverage(weight, curvature.frame.centre, axes, norms, 1 / cell_rows - _ROUNDING))
    return [int(at) for at in np.flatnonzero(found.rows)]
