"""What `describe` finds. None stands for a number that is withheld, or that no row gives."""

from typing import NamedTuple

from daeron_node.protocol.schema import Column


class Numbers(NamedTuple):
    mean: float
    deviation: float | None
    lower_quartile: float
    median: float
    upper_quartile: float


class Summary(NamedTuple):
    """Of one column in one group."""

    counts: tuple[int | None, ...]  # of each level, or of the cells that hold a number
    missing: int | None
    numbers: Numbers | None = None


class Described(NamedTuple):
    column: Column
    summaries: tuple[Summary, ...]  # of all rows, and then of each group


class Description(NamedTuple):
    by: str
    groups: tuple[str, ...]
    rows: tuple[int, ...]  # in all, and then in each group
    columns: tuple[Described, ...]
    least: int = 1  # counts above 0 and under this are withheld
