"""What a site leaves with the coordinator under --keep-departed, so that it counts while it is away.

All of it is means over the site's rows. Vectors are in the site's own features unless stated, so a summary
outlasts the levels that other sites bring and take. Summaries are stored by position: add new fields at the
end, with a default.
"""

from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Matrix, Vector
from daeron_node.protocol.schema import Schema


class Gram(NamedTuple):
    """A weighted mean of the rows' outer products, for features less their weighted mean `centre`."""

    centre: Vector
    triangle: Vector
    # Where columns are so near to collinear that it would lose its digits, it is of the whitened rows. The
    # whole is then frame' matrix frame.
    frame: Matrix | None = None


class Quadratic(NamedTuple):
    """A mean loss to second order about `point`. The gradient is for the curvature's centre."""

    point: Vector
    loss: float
    gradient: Vector
    curvature: Gram


class Expansion(NamedTuple):
    """The site's loss near a model that the coordinator chose."""

    quadratic: Quadratic
    safe: Gram  # a curvature that holds over longer moves
    basis: Vector  # the model that all the sites' moments gave at the time
    width: float  # the smoothing of a kink
    bias: float  # the part of the gap that this causes
    widening: Vector  # the gradient's derivative in the width


class Claim(NamedTuple):
    """A Newton step on all the sites' expansions, which they then check. In the job's coordinates."""

    cohort: bytes  # a digest of the sites' moments
    number: int
    start: Vector
    centre: Vector
    move: Vector  # for features less `centre`
    models: Matrix  # where the move ends, and others that may be better


class Trial(NamedTuple):
    """One site's view of a claim: the expansion that went into it, and the move from there."""

    claim: Claim
    point: Vector
    width: float
    centre: Vector
    move: Vector
    models: Matrix
    errors: bool = False  # the sums behind the standard errors are wanted,
    sandwich: bool = False
    sampling: bool = False  # and the weights are sampling weights


class Measured(NamedTuple):
    """At a claim's first model, for the standard errors."""

    information: Gram
    scatter: Gram | None
    pearson: float
    saturated: float


class Certificate(NamedTuple):
    """A site's part of the proof of a claim, from the dual point that the claim's move forecasts."""

    claim: Claim
    losses: Vector  # at each of the claim's models; empty where one overflows
    dual_gap: float = 0.0  # at the first
    centre: Vector = NO_VECTOR
    dual_gradient: Vector = NO_VECTOR
    dual_magnitude: Vector = NO_VECTOR
    measured: Measured | None = None


class Line(NamedTuple):
    """The way from a site's last point to the requested one. If its loss fails there, it stops short."""

    start: Vector  # in the job's coordinates
    # Of the other sites' terms and the penalty along the way, over this site's share of the weight:
    derivative: float
    curvature: float


class SummaryRequest(NamedTuple):
    number: int
    schema: Schema | None = None  # of the sites so far, and of the vectors
    point: Vector = NO_VECTOR  # empty to ask for the moments alone
    basis: Vector = NO_VECTOR
    width: float = 0.0
    trial: Trial | None = None
    line: Line | None = None


class Summary(NamedTuple):
    number: int  # of the request
    rows: int
    weight: float
    schema: Schema
    signs: Vector  # what each of its labels was taken for
    # Needs no model, and is rough everywhere. For a loss with a kink, it is of the squared error.
    moments: Quadratic
    expansion: Expansion | None
    has_fractional_weights: bool = False
    certificates: tuple[Certificate, ...] = ()
