"""What a site tells the coordinator about its rows, and what the coordinator makes of all sites' word."""

from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Vector


class Moments(NamedTuple):
    """Sums over the rows, for each numeric column in the schema's order and then for a numeric target."""

    rows: int  # that they are over
    mean: Vector
    variance: Vector
    log_mean: Vector  # of the magnitudes of the values that are not zero
    log_variance: Vector
    zeros: Vector
    negatives: Vector
    ones: Vector
    twos: Vector
    codes: Vector  # rows that hold what looks like a code for a missing value


class Profile(NamedTuple):
    """It holds no value of any one row."""

    fingerprint: int = 0  # the same for the same rows in any order; 0 where they are too few to tell
    dropped_rows: int = 0
    file: str = ""  # without its folder
    moments: Moments | None = None  # None for a site that is not compared with the others
    counts: Vector = NO_VECTOR  # the rows of each level in the schema's order, and then of each label
    units: tuple[tuple[str, str], ...] = ()  # a column, and the currency or percent sign of its cells


class Disagreement(NamedTuple):
    site: str
    column: str
    detail: str


class Remarks(NamedTuple):
    """What a reader of the model must know about the rows behind it. Each pair starts with a node's name."""

    dropped_rows: tuple[tuple[str, int], ...] = ()
    refused: tuple[tuple[str, str], ...] = ()  # and why
    replicas: tuple[tuple[str, str], ...] = ()  # and the node that has the same rows, and counts
    disagreements: tuple[Disagreement, ...] = ()
    digest: int = 0  # of the other fields, so that a node can say which remarks it holds
