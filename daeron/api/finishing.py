"""A fit without nodes: the caller's own process runs the finish, and asks tables that are here or on Dask."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from daeron.api.conclusion import INTERRUPTED, TIME_WAS_UP, conclude
from daeron.api.job import patience
from daeron_node.arrays import Floats
from daeron_node.model.families import FAMILIES
from daeron_node.model.linear import LinearObjective
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.messages import Progress, Traffic
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent, Snapshot
from daeron_node.questions.walk import Walk
from daeron_node.records.model import Model
from daeron_node.sums.driver import Run

_ABOUT_NODES = ("method", "step", "topology", "timeout", "require", "keep_departed")

Work = tuple[float | None, float]  # a site's loss at the last point, if it is known, and its passes


def needs_nodes(settings: Settings) -> bool:
    """Under `tol=0` the nodes go on stepping, and a user's own code runs in their processes."""
    is_set = (getattr(settings, name) != Settings._field_defaults[name] for name in _ABOUT_NODES)
    return any(is_set) or settings.tol == 0 or settings.loss not in FAMILIES


def work_of(objective: LinearObjective) -> Work:
    last = Walk.of(objective).last
    return None if last is None else float(last.derivatives.losses @ last.rows.shares), objective.passes


class FitWithoutNodes(ABC):
    schema: Schema
    rows: dict[str, int]  # by site
    remarks: Remarks

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.history: list[dict[str, Any]] = []

    @abstractmethod
    def _exchanges(self, run: Run[Incumbent]) -> Iterator[object]:
        """Advances the run, and pauses after each exchange. It ends early if a site has lost its memory."""

    @abstractmethod
    def _work(self) -> list[Work]:
        """Of each site."""

    def run(
        self,
        start: Floats | None = None,
        seconds: float | None = None,
        watcher: Callable[[Snapshot], None] | None = None,
    ) -> tuple[Model, list[str]]:
        """The model once the fit has ended or the time is up, and the reasons to doubt it."""
        deadline = time.monotonic() + patience(seconds)
        latest: Snapshot | None = None
        try:
            for exchange, incumbent in enumerate(self._models(start), 1):
                if incumbent is not None:
                    latest = self._snapshot(incumbent, exchange)
                    self._log(latest)
                    if watcher is not None:
                        watcher(latest)
                if time.monotonic() >= deadline and not (incumbent and incumbent.verdict):
                    return conclude(self.settings, latest, TIME_WAS_UP)
        except KeyboardInterrupt:
            if latest is None:
                raise
            return conclude(self.settings, latest, INTERRUPTED)
        return conclude(self.settings, latest)

    def _models(self, start: Floats | None) -> Iterator[Incumbent | None]:
        """After each exchange: the new model, if it gave one."""
        while True:
            run, told = Run(analyse(self.settings, self.schema, start, tuple(self.rows))), None
            for _ in self._exchanges(run):
                if run.request is None:
                    yield run.result
                    return
                if run.interim is None or run.interim is told:
                    yield None
                else:
                    told, start = run.interim, run.interim.model
                    yield Incumbent(told.model, told.loss, told.gap, tuned=told.tuned)

    def _snapshot(self, incumbent: Incumbent, exchange: int) -> Snapshot:
        return Snapshot(
            view=1,
            plan=exchange,
            group=1,
            schema=self.schema,
            incumbent=incumbent,
            peers=(),
            process_count=len(self.rows),
            rows=sum(self.rows.values()),
            round=exchange,
            members=tuple(sorted(self.rows)),
            remarks=self.remarks,
        )

    def _log(self, snapshot: Snapshot) -> None:
        """The lines that nodes would have logged, which take no steps of their own here."""
        loss, now = snapshot.incumbent.loss or 0.0, time.time()
        for name, (own, passes) in zip(self.rows, self._work(), strict=True):
            progress = Progress(snapshot.round, 0, loss if own is None else own, loss, 0.0, 0, 0.0, 0, passes)
            line = {"event": "loss", "time": now, "node": name}
            self.history.append(line | progress._asdict() | Traffic()._asdict())
