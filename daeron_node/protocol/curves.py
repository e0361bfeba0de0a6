"""The counts behind survival curves."""

from typing import NamedTuple

from daeron_node.arrays import Matrix, Vector


class Curves(NamedTuple):
    """A matrix has a line for each group, and a column for the interval that ends at each time."""

    groups: tuple[str, ...]
    times: Vector
    rows: Vector  # of each group
    expected: Vector  # its events, if all groups had one hazard
    at_risk: Matrix  # at the time itself, with the rows that end there, except in a consortium
    events: Matrix
    censored: Matrix
    exposed: Matrix  # the events' denominator: a row that enters or is censored inside counts half
    log_rank: float  # chi-squared
    freedom: int
    event: str  # in words
    is_exact: bool  # nothing happens between two times
