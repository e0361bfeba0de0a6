"""The whole finish of a job, from the survey of its rows to the model and its statistics."""

from functools import partial

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.programs.base import Program
from daeron_node.programs.custom.finish import fit_custom
from daeron_node.programs.linear_model import linear_model
from daeron_node.programs.watch import watch
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.state import Incumbent


def analyse(
    settings: Settings, schema: Schema, start: Floats | None, sites: tuple[str, ...] = ()
) -> Program[Incumbent]:
    """`start` is a model of similar rows, if there is one. Held-out scores are also given for `sites`.

    Raises DaeronError if the numbers overflow even from a constant model.
    """
    if settings.method != "auto":
        exact = settings._replace(method="auto", tol=None, max_rounds=0, holdout=0.0)
        return (yield from watch(settings, schema, start, partial(analyse, exact, schema)))
    if settings.loss == "custom":
        return (yield from fit_custom(settings, dimension(schema), start))
    try:
        return (yield from linear_model(settings, schema, start, sites))
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        if start is None:
            raise DaeronError(f"the numbers are no longer finite ({error})") from None
    return (yield from analyse(settings, schema, None, sites))
