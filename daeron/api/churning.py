"""A local job with faults on demand: bad links, frozen nodes, and a trace that plays during `wait`."""

import contextlib
import os
import time
from collections.abc import Iterable, Sequence

from daeron.api.job import Job, patience
from daeron.api.options import ChurnOption, Conditions, OwnCode
from daeron.api.watching import Watcher
from daeron.churn.models import plan_churn
from daeron.churn.trace import Plan, change_of, plan_trace
from daeron.local.churn import Churn
from daeron.remote.client import NoAnswer
from daeron.results.sources import Source, note_sources
from daeron_node.errors import InputError
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.protocol.settings import Settings
from daeron_node.records.model import Model
from daeron_node.shards.shard import Shard

_LOOK_EVERY = 0.1


def plan_of(churn: ChurnOption, names: Sequence[str], seconds: float | None, seed: int) -> Plan:
    if isinstance(churn, str | os.PathLike):
        return plan_churn(os.fspath(churn), names, seconds, seed)
    if not isinstance(churn, Iterable):
        raise InputError(f"churn is a path, a model or a list of (time, node, event), not {churn!r}")
    placed = []
    for number, change in enumerate(churn):
        if not isinstance(change, tuple | list) or len(change) != 3:
            raise InputError(f"churn[{number}]: a change is (time, node, event), not {change!r}")
        placed.append((f"churn[{number}]", change_of(f"churn[{number}]", *change)))
    return plan_trace(placed, names)


class ChurningJob(Job):
    def __init__(
        self,
        settings: Settings,
        out: str | os.PathLike[str] | None,
        code: OwnCode,
        conditions: Conditions,
        rows_change: bool = False,
    ) -> None:
        super().__init__(settings, out)
        self.code, self.conditions, self.rows_change = code, conditions, rows_change
        self.unstarted: dict[str, Shard] = {}
        self.watcher = Watcher(settings)
        self.churn = Churn(self.cluster, self._start)

    def add(self, name: str, shard: Shard, source: Source | None, present: bool = True) -> None:
        self.unstarted[name] = shard
        if source is not None:
            note_sources(self.out, {name: (source, shard)}, self.cluster.warn)
        if not present or self.churn.began is not None:
            self.churn.note_absent(name)
        if present and self.churn.began is not None:
            self.churn.make(name, "join")
        elif present:
            self._start(name)

    def _start(self, name: str) -> None:
        shard, faults = self.unstarted.pop(name), self.conditions.faults
        self.cluster.start_node(
            name, shard, faults, False, self.code.objective, self.rows_change, self.code.method
        )

    def wait(self, seconds: float | None) -> tuple[Model, list[str]]:
        """Plays what is left of the trace first."""
        deadline, churn = time.monotonic() + patience(seconds), self.churn
        latest: Overview | None = None
        self.watcher.begin()
        while True:
            with self.lock:
                self.check_open()
                for _ in churn.advance():
                    pass
                self.dismissed = set(churn.down)
                if self.running() or churn.next is None or churn.began is None:
                    self._check_processes()
                wait = max(min(_LOOK_EVERY, churn.due_in, deadline - time.monotonic()), 0.0)
                with contextlib.suppress(NoAnswer):
                    latest = self.cluster.overview(wait, patience=0.5)
                    churn.look(latest)
                    if latest.snapshot is not None:
                        self.watcher(latest.snapshot)
                    self._report_hangs(latest._replace(nodes=self._unfrozen(latest)))
                    if churn.next is None and churn.is_settled(latest):
                        return self._conclude(latest, settled=True)
                if time.monotonic() >= deadline:
                    return self._conclude(latest, settled=False)
            time.sleep(0.005)  # lets another thread have the lock

    def _unfrozen(self, overview: Overview) -> tuple[NodeView, ...]:
        return tuple(view for view in overview.nodes if view.identity.name not in self.churn.frozen)
