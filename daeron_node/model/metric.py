"""A metric as it is stored and sent. `Geometry` computes in it."""

from typing import NamedTuple

from daeron_node.arrays import Matrix, Vector


class Metric(NamedTuple):
    """The curvature that steps are scaled by: factor'factor + diag(diagonal), for features less `centre`."""

    centre: Vector  # empty for zeros
    factor: Matrix
    diagonal: Vector
    pinned: tuple[int, ...] = ()  # coordinates that never move: reference levels, or a missing intercept
    resolution: float = 0.0  # of a factor that is known to less than rounding
