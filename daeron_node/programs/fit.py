"""What the programs that minimise pass around, and what they end with."""

from typing import NamedTuple

from daeron_node.arrays import Floats
from daeron_node.model.geometry import Geometry
from daeron_node.programs.curvature import Curvature, Frame
from daeron_node.protocol.state import Incumbent
from daeron_node.questions.expand import Expand, Expansion


class Position(NamedTuple):
    """A point, and the totals there."""

    asked: Expand
    totals: Expansion

    @property
    def point(self) -> Floats:
        return self.asked.point


class Direction(NamedTuple):
    """The way to the least of the quadratic model at a position."""

    geometry: Geometry
    move: Floats  # for features less the geometry's centre
    decrement: float  # what the move is forecast to gain


class Fit(NamedTuple):
    incumbent: Incumbent  # the model, with its verdict and its proof
    position: Position  # the last
    direction: Direction  # from there
    frame: Frame  # in which the curvature there is best asked for
    curvature: Curvature | None = None  # the last that was measured, if it is a whole Gram matrix
