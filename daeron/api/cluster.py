"""A running job whose nodes the caller adds, ends and brings back."""

import itertools
import os
import weakref
from typing import Any, Self

from daeron.api.churning import ChurningJob, plan_of
from daeron.api.inputs import Site, open_site, unwrap
from daeron.api.messages import flags_explained, notify, warn_caller
from daeron.api.model import Model
from daeron.api.options import ChurnOption, like, read_conditions, read_keywords
from daeron.churn.trace import Change
from daeron.local.sites import align, check_two_classes
from daeron.text.graphs import split_warning
from daeron_node.errors import InputError
from daeron_node.protocol.coordinates import check_references
from daeron_node.protocol.merging import merge
from daeron_node.protocol.names import listed
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.shapes import check_capacity
from daeron_node.protocol.state import NAME_RULE, is_valid_name
from daeron_node.shards.load import Opened
from daeron_node.sums.samples import common_basis


class Cluster:
    """A coordinator on this machine, to which nodes are added. Use it in a `with` block, or call `close`.

    The fit begins once `min_nodes` have been added, and follows every change of nodes in the background.
    `out`, `seed` and the other keywords are those of `fit`. `churn` is played by the first `wait`.
    """

    def __init__(
        self,
        *,
        min_nodes: int = 1,
        out: str | os.PathLike[str] | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        with flags_explained():
            settings, code = read_keywords(options, min_nodes)
            conditions = read_conditions(options, seed)
            self._job = ChurningJob(settings, out, code, conditions, rows_change=True)
        self._unplayed = conditions.churn
        self._warning = ""
        self._schema: Schema | None = None
        self._waiting: dict[str, tuple[Site, Opened]] = {}  # for the others whose rows fix a formula's knots
        self._finalizer = weakref.finalize(self, self._job.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def nodes(self) -> dict[str, int]:
        """The name and process id of each node that is running."""
        job = self._job
        with job.lock:
            return {} if job.cluster.closed else {name: job.cluster.pid(name) for name in job.running()}

    def add(self, data: Any, y: Any = None, *, name: str | None = None) -> str:
        """Starts a node on one table, and returns its name without waiting for it to join."""
        job = self._job
        with flags_explained(), job.lock:
            job.check_open()
            name = self._new_name(name)
            site = Site(*unwrap(data), y=y).called(name)
            opened = open_site(site, job.settings)
            self._waiting[name] = site, opened
            if self._schema or not opened.samples or len(self._waiting) >= job.settings.min_nodes:
                self._start_waiting()
        return name

    def _start_waiting(self) -> None:
        job, waiting, self._waiting = self._job, self._waiting, {}
        samples = [opened.samples for _, opened in waiting.values()]
        basis = self._schema.basis if self._schema else common_basis(samples)
        for name, (site, opened) in waiting.items():
            shard = opened.shard(basis)
            schema = merge(self._schema or shard.schema, shard.schema)
            check_capacity(len(job.running()) + 1, schema, job.settings)
            job.add(name, align(shard, schema), site.source)
            self._schema = schema

    def update(self, name: str, data: Any, y: Any = None) -> None:
        """Gives a node new rows in place of its own, without its leaving the job. One that is down gets them
        when it is restarted."""
        job = self._job
        with flags_explained():
            opened = open_site(Site(*unwrap(data), y=y).called(name), job.settings)
            with job.lock:
                self._check_name(name)
                shard = opened.shard(self._schema.basis if self._schema else ())
                schema = merge(self._schema or shard.schema, shard.schema)
                check_capacity(len(job.running()), schema, job.settings)
                job.cluster.replace_rows(name, align(shard, schema))
                self._schema = schema

    def _check_name(self, name: str) -> None:
        self._job.check_open()
        processes = self._job.cluster.processes
        if not name or name not in processes:
            raise InputError(
                f"there is no node {name!r}; the nodes are {listed(filter(None, processes)) or 'none'}"
            )

    def _new_name(self, name: str | None) -> str:
        taken = {*self._job.cluster.processes, *self._waiting}
        if name is None:
            return next(free for number in itertools.count() if (free := f"node-{number}") not in taken)
        if not is_valid_name(like("", "name", name)):
            raise InputError(f"the name {name!r} is not allowed: a name has {NAME_RULE}")
        if name in taken:
            raise InputError(f"there is a node {name!r} already; restart it, or choose another name")
        return name

    def kill(self, name: str) -> None:
        """Ends a node without warning, as a crash would. Its rows stop counting."""
        self._make(name, "kill")

    def stop(self, name: str) -> None:
        """Has a node leave in good order. Its rows stop counting."""
        self._make(name, "leave")

    def restart(self, name: str) -> None:
        """Starts a node again from its checkpoint. If it is still running, it is killed first."""
        self._make(name, "kill", "join")

    def freeze(self, name: str) -> None:
        """Suspends a node, as if it hung. Its rows stop counting once the others have noticed."""
        self._make(name, "freeze")

    def thaw(self, name: str) -> None:
        self._make(name, "thaw")

    def play(self, churn: ChurnOption, seconds: float | None = None) -> Model:
        """Makes the changes of a trace or a model of churn, and then waits as `wait` does.

        Their times count from now, or from the job's beginning if that is yet to come.
        """
        self._unplayed = churn
        return self.wait(seconds)

    def _begin_trace(self, seconds: float | None) -> None:
        job, churn, self._unplayed = self._job, self._unplayed, None
        names = list(filter(None, job.cluster.processes))
        if churn is not None:
            plan = plan_of(churn, names, seconds, job.conditions.faults.seed)
            absent = [Change(0.0, name, "leave") for name in names if name not in plan.present]
            job.churn.play(absent + plan.changes)

    def _make(self, name: str, *events: str) -> None:
        job = self._job
        with job.lock:
            self._check_name(name)
            for event in events:
                job.churn.make(name, event)
            if events[-1] in ("kill", "leave"):
                # Also one that had died by itself, so that `wait` doesn't warn of it.
                job.churn.down.add(name)

    def wait(self, seconds: float | None = None) -> Model:
        """The model of exactly the running nodes, once it has converged.

        After `seconds` or `max_rounds`, it is the best model so far, with a `ConvergenceWarning`.
        """
        job = self._job
        with flags_explained():
            with job.lock:
                job.check_open()
                added = len(job.cluster.processes) - 1 + len(self._waiting)
            if self._schema is None or added < job.settings.min_nodes:
                raise InputError(
                    f"the fit begins with {job.settings.min_nodes} nodes, and {added} were added"
                )
            check_two_classes(self._schema, job.settings)
            check_references(job.settings, self._schema)
            with job.lock:
                self._begin_trace(seconds)
                warning = split_warning(job.settings.links, job.running())
            if warning and warning != self._warning:
                notify(warning)
            self._warning = warning
            record, doubts = job.wait(seconds)
        for doubt in doubts:
            warn_caller(doubt)
        return Model(record, self.history())

    def history(self) -> list[dict[str, Any]]:
        """Every node's loss lines so far, in time order. It can still be called after `close`."""
        return self._job.history()

    def close(self) -> None:
        """Ends every process."""
        self._finalizer.detach()
        self._job.close(keep_history=True)
