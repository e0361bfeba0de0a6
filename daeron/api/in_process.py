"""A fit of tables that are all in the caller's own process."""

import importlib.util
import os
from collections.abc import Iterator, Sequence

from daeron.api.finishing import FitWithoutNodes, Work, work_of
from daeron.local.sites import node_names
from daeron_node.profiling.comparison import Described
from daeron_node.profiling.ledger import Ledger
from daeron_node.profiling.profile import profile_of
from daeron_node.protocol.profiles import Profile, Remarks
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent
from daeron_node.shards.shard import Shard
from daeron_node.sums.driver import Run
from daeron_node.sums.in_process import exchanges, is_worth_threads
from daeron_node.sums.sites import placed_objectives


def _remarks(shards: dict[str, Shard], are_parts: bool) -> Remarks:
    """As a coordinator would make them. Parts of one table are no replicas, and are coded alike."""
    sites = []
    for name, shard in shards.items():
        profile = Profile(dropped_rows=shard.dropped_rows) if are_parts else profile_of(shard)
        sites.append(Described(name, len(shard.target), shard.schema, profile._replace(parts=shard.part[1])))
    ledger = Ledger(Remarks())
    ledger.review(sites, members=())
    return ledger.remarks


class InProcessFit(FitWithoutNodes):
    def __init__(self, settings: Settings, shards: Sequence[Shard], are_parts: bool) -> None:
        """Each shard stands for a node. `are_parts` says that they were dealt from one table."""
        by_name = dict(zip(node_names(len(shards)), shards, strict=True))
        super().__init__(settings)
        self.remarks = _remarks(by_name, are_parts or len(shards) == 1)
        for replica, _ in self.remarks.replicas:
            del by_name[replica]
        self.objectives, self.schema = placed_objectives(list(by_name.values()), settings)
        for objective, name in zip(self.objectives, by_name, strict=True):
            objective.site = name
        self.rows = {objective.site: objective.rows for objective in self.objectives}

    def _exchanges(self, run: Run[Incumbent]) -> Iterator[object]:
        if is_worth_threads(self.objectives) and importlib.util.find_spec("threadpoolctl"):
            from threadpoolctl import threadpool_limits

            # The sites share the cores. With BLAS threads on top, they would take half as long again.
            with threadpool_limits(1):
                yield from exchanges(run, self.objectives, threads=os.cpu_count() or 1)
        else:
            yield from exchanges(run, self.objectives)

    def _work(self) -> list[Work]:
        return [work_of(objective) for objective in self.objectives]
