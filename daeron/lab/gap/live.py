"""The true gap of a running job's published model, for a process that holds the nodes' rows."""

import math
from collections.abc import Collection, Mapping

from daeron.lab.gap.judge import QUICK_CELLS, Judge, check_measurable
from daeron_node.errors import DaeronError
from daeron_node.protocol.messages import Overview
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.shards.shard import Shard


class LiveGap:
    def __init__(self, shards: Mapping[str, Shard], frozen: Collection[str]) -> None:
        """Another thread may change both, as it adds and freezes nodes."""
        self.shards, self.frozen = shards, frozen
        self.judge: Judge | None = None
        self.last: tuple[object, float] = None, math.nan  # a resting job costs nothing

    def __call__(self, overview: Overview) -> float:
        """NaN if it can't be measured, or not quickly."""
        live = {view.identity.name for view in overview.nodes if view.state == "live"}.difference(self.frozen)
        shards, snapshot = dict(self.shards), overview.snapshot
        if snapshot is None or snapshot.incumbent.loss is None or not live or not live <= shards.keys():
            return math.nan
        if (case := (live, snapshot.incumbent.best.tobytes())) != self.last[0]:
            self.last = case, self._measure(shards, live, overview.settings, snapshot)
        return self.last[1]

    def _measure(
        self, shards: dict[str, Shard], live: set[str], settings: Settings, snapshot: Snapshot
    ) -> float:
        try:
            check_measurable(settings)
            if self.judge is None or self.judge.rows.keys() != shards.keys():
                self.judge = Judge(shards, settings, most_cells=QUICK_CELLS)
            self.judge.choose(live, snapshot.incumbent.tuned)
            model = self.judge.placed(snapshot.incumbent.best, snapshot.schema)[None]
            return float(self.judge.gaps(live, self.judge.losses(live, model))[0])
        except DaeronError:
            return math.nan
