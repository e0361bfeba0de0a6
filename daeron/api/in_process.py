"""A fit that needs no nodes: the finish runs on the tables in the caller's own process."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from coordinator.comparison import Described
from coordinator.remarks import Ledger
from daeron.api.conclusion import INTERRUPTED, TIME_WAS_UP, conclude
from daeron.api.job import patience
from daeron.local.sites import node_names
from daeron_node.arrays import Floats
from daeron_node.data.shard import Shard
from daeron_node.model.families import FAMILIES
from daeron_node.profiling.profile import profile_of
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.messages import Progress, Traffic
from daeron_node.protocol.profiles import Profile, Remarks
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.questions.walk import Walk
from daeron_node.records.model import Model
from daeron_node.sums.driver import Run
from daeron_node.sums.in_process import exchanges
from daeron_node.sums.sites import placed_objectives

_ABOUT_NODES = ("method", "step", "topology", "timeout", "require", "keep_departed")


def needs_nodes(settings: Settings) -> bool:
    """Under `tol=0` the nodes go on stepping, and a user's own code runs in their processes."""
    is_set = (getattr(settings, name) != Settings._field_defaults[name] for name in _ABOUT_NODES)
    return any(is_set) or settings.tol == 0 or settings.loss not in FAMILIES


def _remarks(shards: dict[str, Shard], are_parts: bool) -> Remarks:
    """As a coordinator would make them. Parts of one table are no replicas, and are coded alike."""
    sites = []
    for name, shard in shards.items():
        profile = Profile(dropped_rows=shard.dropped_rows) if are_parts else profile_of(shard)
        sites.append(Described(name, len(shard.target), shard.schema, profile._replace(parts=shard.part[1])))
    ledger = Ledger(Remarks())
    ledger.review(sites, members=())
    return ledger.remarks


class InProcessFit:
    def __init__(self, settings: Settings, shards: Sequence[Shard], are_parts: bool) -> None:
        """Each shard stands for a node. `are_parts` says that they were dealt from one table."""
        by_name = dict(zip(node_names(len(shards)), shards, strict=True))
        self.settings = settings
        self.remarks = _remarks(by_name, are_parts or len(shards) == 1)
        for replica, _ in self.remarks.replicas:
            del by_name[replica]
        self.objectives, self.schema = placed_objectives(list(by_name.values()), settings)
        for objective, name in zip(self.objectives, by_name, strict=True):
            objective.site = name
        self.history: list[dict[str, Any]] = []

    def run(
        self,
        start: Floats | None = None,
        seconds: float | None = None,
        watcher: Callable[[Snapshot], None] | None = None,
    ) -> tuple[Model, list[str]]:
        """The model once the fit has ended or the time is up, and the reasons to doubt it."""
        deadline = time.monotonic() + patience(seconds)
        names = tuple(objective.site for objective in self.objectives)
        run = Run(analyse(self.settings, self.schema, start, names))
        latest: Snapshot | None = None
        try:
            for incumbent in self._models(run):
                if incumbent is not None:
                    latest = self._snapshot(incumbent, run.exchanges)
                    self._log(latest)
                    if watcher is not None:
                        watcher(latest)
                if run.request is not None and time.monotonic() >= deadline:
                    return conclude(self.settings, latest, TIME_WAS_UP)
        except KeyboardInterrupt:
            if latest is None:
                raise
            return conclude(self.settings, latest, INTERRUPTED)
        return conclude(self.settings, latest)

    def _models(self, run: Run[Incumbent]) -> Iterator[Incumbent | None]:
        """After each exchange: the new model, if it gave one."""
        for interim in exchanges(run, self.objectives):
            if run.request is None:
                yield run.result
            else:
                yield interim and Incumbent(interim.model, interim.loss, interim.gap, tuned=interim.tuned)

    def _snapshot(self, incumbent: Incumbent, exchange: int) -> Snapshot:
        return Snapshot(
            view=1,
            plan=exchange,
            group=1,
            schema=self.schema,
            incumbent=incumbent,
            peers=(),
            process_count=len(self.objectives),
            rows=sum(objective.rows for objective in self.objectives),
            round=exchange,
            members=tuple(sorted(objective.site for objective in self.objectives)),
            remarks=self.remarks,
        )

    def _log(self, snapshot: Snapshot) -> None:
        """The lines that nodes would have logged, which take no steps of their own here."""
        loss, now = snapshot.incumbent.loss or 0.0, time.time()
        for objective in self.objectives:
            last = Walk.of(objective).last
            own = loss if last is None else float(last.derivatives.losses @ last.rows.shares)
            progress = Progress(snapshot.round, 0, own, loss, 0.0, 0, 0.0, 0, objective.passes)
            line = {"event": "loss", "time": now, "node": objective.site}
            self.history.append(line | progress._asdict() | Traffic()._asdict())
