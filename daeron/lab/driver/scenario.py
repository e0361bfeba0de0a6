"""What a driver is asked to play, and what it records."""

from collections.abc import Mapping
from typing import NamedTuple

from daeron.churn.trace import Plan
from daeron.lab.gap.measures import Models
from daeron.results.sources import Source
from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings
from daeron_node.shards.shard import Shard


class Participant(NamedTuple):
    shard: Shard
    source: Source
    edge: bool = False
    slowdown: float = 1.0


class Scenario(NamedTuple):
    settings: Settings
    nodes: Mapping[str, Participant]  # all that ever join
    churn: Plan
    seconds: float
    seed: int = 0
    step_time: float = 5e-3  # of a subgradient in the simulator, and of a round in lock step
    delay: float = 0.0
    lose: float = 0.0
    method: str = ""  # as a node's --method


class Recording(NamedTuple):
    """Times count from the job's beginning."""

    churn: Plan  # as it was really made
    published: Models
    nodes: dict[str, Models]
    work: Floats  # rows of a time, and the subgradients and bytes of all nodes up to then


def counts_passes(settings: Settings) -> bool:
    """The default method works with the leader's evaluations. For any other, they only watch it."""
    return settings.method == "auto"
