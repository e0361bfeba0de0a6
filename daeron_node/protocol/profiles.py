"""What a site tells the coordinator about its rows, and what the coordinator makes of all sites' word."""

from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Vector
from daeron_node.protocol.schema import Schema

FEWEST_COMPARED = 10  # rows, or values other than 0, that a mean must be over


def numeric_names(schema: Schema) -> list[str]:
    """What the entries of a site's moments stand for."""
    names = [column.name for column in schema.columns if not column.levels]
    return names + [schema.target] * bool(schema.target and not schema.labels)


class Moments(NamedTuple):
    """For each numeric column in the schema's order, and then for a numeric target."""

    rows: int  # that they are over, which may be a sample
    log_mean: Vector  # of the magnitudes of the values other than 0
    log_deviation: Vector
    zeros: Vector  # this and the rest count rows
    ones: Vector
    negatives: Vector
    codes: Vector  # what looks like a code for a missing value


class Profile(NamedTuple):
    """It holds no value of any one row."""

    fingerprint: int = 0  # the same for the same rows in any order; 0 where they are too few to tell
    dropped_rows: int = 0
    file: str = ""  # without its folder
    parts: int = 1  # that the file was dealt into
    moments: Moments | None = None  # None for few rows, and for sparse or very wide ones
    label_rows: Vector = NO_VECTOR  # for each label in the schema's order; empty for few rows
    units: tuple[tuple[str, str], ...] = ()  # a column, and the currency sign of its cells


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
