"""The registry of a job with --keep-departed, whose model is of every site that has left a summary.

The nodes that are online still fit their own rows as a group. While that is everybody, the group's model is
the job's, since it is exact. At other times the job's model is pooled from the summaries.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from coordinator.actions import Event, Publish, Reply, Store, Withdraw
from coordinator.registry import Registry
from coordinator.remarks import news_between
from coordinator.roster import Record
from daeron_node.errors import InputError
from daeron_node.profiling.comparison import Described
from daeron_node.protocol import messages as m
from daeron_node.protocol.merging import merge
from daeron_node.protocol.names import listed
from daeron_node.protocol.profiles import Profile
from daeron_node.protocol.schema import Schema, validate
from daeron_node.protocol.shapes import check_capacity, check_summary_capacity
from daeron_node.protocol.state import Identity, Snapshot, name_order
from daeron_node.protocol.summaries import Summary, SummaryRequest
from daeron_node.protocol.summary_checks import check_summary
from daeron_node.records.result import PROVISIONAL
from daeron_node.records.summaries import Kept
from daeron_node.visits.claims import certificates_to_keep
from daeron_node.visits.cohort import Cohort, moments_of
from daeron_node.visits.pooling import MOST_EXCHANGES, Pooled

_ASK_AGAIN = 1.0
_STRAGGLER_WAIT = 0.5


@dataclass
class Visit:
    """The dealings with one live site."""

    key: tuple[object, ...]  # changes when the process, its connection or its rows do
    request: SummaryRequest | None = None  # until it is answered
    asked_at: float = -math.inf
    exchanges: int = 0  # since the last change
    answered: bool = False  # at all
    told: Snapshot | None = None


class KeepingRegistry(Registry):
    def __init__(
        self, stored: Iterable[Kept], clock: Callable[[], float], *arguments: Any, **keywords: Any
    ) -> None:
        """`clock` is the wall clock, which dates the summaries. The other arguments are a `Registry`'s."""
        super().__init__(*arguments, **keywords)
        self.kept, self.clock = {kept.name: kept for kept in stored}, clock
        self.visits: dict[str, Visit] = {}
        self.replicas: dict[str, Visit] = {}  # live, with the rows of another live site, and so never asked
        self.cohort: Cohort | None = None  # until some site's moments change
        self.pooled: Pooled | None = None
        self.unsolved_since = -math.inf  # infinite while `pooled` is of the latest summaries
        self.shown = self.snapshot  # the job's model; `snapshot` is the group's
        # The last model that all sites fitted together, which stays while the summaries are of it.
        self.finished = self.shown if _has_succeeded(self.shown) else None
        self.exact: Snapshot | None = None  # the ended fit of a group that holds every site
        self.requests = 0

    # Messages

    def _on_other(self, route: bytes, envelope: m.Envelope, now: float) -> None:
        if isinstance(envelope.body, Summary):
            self._on_summary(envelope.sender, envelope.body, now)
        else:
            super()._on_other(route, envelope, now)

    def _enrol(self, route: bytes, join: m.Join, former: Record | None, now: float) -> Record:
        self._check_fit(join.member.identity.name, join.schema)
        return super()._enrol(route, join, former, now)

    def _schemas_behind(self, body: m.Body) -> set[Schema]:
        return super()._schemas_behind(body) | {kept.summary.schema for kept in self.kept.values()}

    def _check_fit(self, name: str, schema: Schema) -> None:
        if name not in self.kept or self.kept[name].summary.schema != schema:
            schemas = {key: kept.summary.schema for key, kept in self.kept.items()} | {name: validate(schema)}
            others = (each for key, each in schemas.items() if key != name)
            check_capacity(1, schema, self.settings)
            check_summary_capacity(len(schemas), reduce(merge, [*others, schema]))

    def _on_summary(self, sender: Identity, summary: Summary, now: float) -> None:
        name, visit, old = sender.name, self.visits.get(sender.name), self.kept.get(sender.name)
        if not (
            visit
            and visit.request
            and (visit.key[0], visit.request.number) == (sender.process_id, summary.number)
        ):
            return
        check_summary(summary)
        try:
            self._check_fit(name, summary.schema)
        except InputError:
            visit.request, visit.answered, visit.exchanges, self.changed = None, True, MOST_EXCHANGES, True
            raise
        if not visit.answered:
            self.out.append(Event("summary", {"node": name, "rows": summary.rows}))
        visit.request, visit.answered = None, True
        has_same_rows = old is not None and moments_of(old.summary) == moments_of(summary)
        if old is not None and has_same_rows:
            best = None if self.pooled is None else self.pooled.ledger.best
            summary = summary._replace(certificates=certificates_to_keep(old.summary, summary, best))
        else:
            summary = summary._replace(certificates=())
        replaces = self._keep(self.roster.by_name[name], summary, now)
        if replaces or not has_same_rows:
            self._start_afresh()

    def _keep(self, record: Record, summary: Summary, now: float) -> bool:
        """The same rows count once, under the name of their latest visit. Returns whether it is new."""
        name = record.identity.name
        profile = record.profile if record.schema == summary.schema else Profile()
        fingerprint = profile.fingerprint
        alike = [
            kept for kept in self.kept.values() if fingerprint and kept.profile.fingerprint == fingerprint
        ]
        replicas = {other for kept in alike for other in (kept.name, *kept.replicas)} - {name}
        kept = Kept(name, self.clock(), summary, self.settings, profile, tuple(sorted(replicas)))
        self._store(name, kept, now)
        replaced = [other.name for other in alike if other.name != name]
        for other in replaced:
            self._store(other, None, now)
        return bool(replaced)

    def _forget(self, name: str) -> str:
        record = self.roster.by_name.get(name)
        if record is not None and record.state == "live":
            return f"{name!r} is live, and would leave a new summary at once; stop it first"
        if name not in self.kept:
            return f"no site {name!r} counts; the sites are {listed(sorted(self.kept)) or 'none'}"
        if len(self.kept) == 1:
            self.shown = self.finished = self.snapshot = None
            self.trend.clear()
            self.out.append(Withdraw())
        self._store(name, None, -math.inf)
        self._start_afresh()
        self.out.append(Event("forget", {"node": name}, f"{name} no longer counts"))
        return ""

    def _store(self, name: str, kept: Kept | None, now: float) -> None:
        if kept is None:
            del self.kept[name]
        else:
            self.kept[name] = kept
        self.out.append(Store(name, kept))
        self.changed, self.unsolved_since = True, min(self.unsolved_since, now)

    def _start_afresh(self) -> None:
        self.cohort = None
        self.finished = self.exact if _has_succeeded(self.exact) else None
        for visit in self.visits.values():
            visit.exchanges = 0

    # The model

    def _publish(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot

    def _review(self, snapshot: Snapshot | None) -> None:
        sites = {
            name: Described(name, kept.summary.rows, kept.summary.schema, kept.profile)
            for name, kept in self.kept.items()
        }
        sites |= {record.identity.name: record.described for record in self.roster.live()}
        former = [
            (other, name) for name, kept in self.kept.items() for other in kept.replicas if other not in sites
        ]
        self.out += news_between(*self.ledger.review(list(sites.values()), self.kept.keys(), former))

    def _choose_model(self, now: float) -> None:
        super()._choose_model(now)
        self._note_visits()
        whole = self._whole_group()
        exact = whole if whole is not None and super().is_settled() else None
        if exact is not self.exact:
            self.exact = exact
            if exact is not None:
                self.finished = exact if _has_succeeded(exact) else None
                self.unsolved_since = -math.inf
                for visit in self.visits.values():
                    visit.request, visit.exchanges = None, MOST_EXCHANGES - 1
        awaiting = any(visit.request for visit in self.visits.values())
        if self.unsolved_since < (now - _STRAGGLER_WAIT if awaiting else math.inf):
            self._solve()
        for name, visit in self.visits.items():
            self._ask(name, visit, now)
        at_rest = self.unsolved_since == math.inf and not any(visit.request for visit in self.visits.values())
        if whole is not None:
            self._show(whole, whole.incumbent.verdict if exact and at_rest else "")
        elif self.unsolved_since == math.inf and (pooled := self._pooled_snapshot()) is not None:
            self._show(pooled, self._verdict(pooled) if at_rest else "")

    def _note_visits(self) -> None:
        visits: dict[str, Visit] = {}
        replicas: dict[str, Visit] = {}
        fingerprints = set()
        for record in sorted(self.roster.live(), key=lambda record: name_order(record.identity.name)):
            name, fingerprint = record.identity.name, record.profile.fingerprint
            key = (record.identity.process_id, record.route, record.revision, fingerprint)
            is_replica = fingerprint and fingerprint in fingerprints
            fingerprints.add(fingerprint)
            known = (self.replicas if is_replica else self.visits).get(name)
            (replicas if is_replica else visits)[name] = known if known and known.key == key else Visit(key)
        self.visits, self.replicas = visits, replicas

    def _whole_group(self) -> Snapshot | None:
        leader, group = self.roster.by_process_id.get(self.leader), self.snapshot
        if leader is None or group is None or leader.snapshot is not self.source:
            return None
        return group if set(group.members) == self.kept.keys() == self.visits.keys() else None

    def _solve(self) -> None:
        summaries = {name: self.kept[name].summary for name in sorted(self.kept, key=name_order)}
        self.unsolved_since = math.inf
        self.pooled = None
        if not summaries:
            return
        try:
            with np.errstate(all="ignore"):
                self.cohort = self.cohort or Cohort(self.settings, summaries)
                self.pooled = Pooled(self.cohort, summaries)
        except (np.linalg.LinAlgError, ArithmeticError, InputError) as error:
            message = f"warning: the summaries give no model ({error}); forget the site that is at fault"
            self.out.append(Event("unpooled", {"reason": str(error)}, message))

    def _standing(self) -> Snapshot | None:
        """The model that all sites once fitted together, if their rows are still the same."""
        pooled, finished = self.pooled, self.finished
        return finished if pooled and finished and pooled.are_of(finished) else None

    def _ask(self, name: str, visit: Visit, now: float) -> None:
        if visit.request is None:
            if self.unsolved_since < math.inf or visit.exchanges >= MOST_EXCHANGES:
                return
            pooled, exact = self.pooled, self.exact or self._standing()
            is_outdated = exact is None and pooled is not None and pooled.is_outdated(name)
            if visit.answered and not (is_outdated or (pooled and self.exact)):
                return
            self.requests += 1
            visit.exchanges += 1
            visit.asked_at = -math.inf
            if pooled is None:
                visit.request = SummaryRequest(self.requests)
            elif exact is not None:
                visit.request = pooled.request_at(self.requests, exact)
            else:
                visit.request = pooled.request(self.requests, name)
        if now >= visit.asked_at + _ASK_AGAIN:
            visit.asked_at = now
            self.out.append(Reply(self.roster.by_name[name].route, visit.request))

    def _pooled_snapshot(self) -> Snapshot | None:
        pooled, standing, group = self.pooled, self._standing(), self.snapshot
        if pooled is None:
            return None
        schema = pooled.cohort.schema if standing is None else standing.schema
        incumbent = pooled.incumbent if standing is None else standing.incumbent
        view, peers, reached = (group.view, group.peers, group.round) if group else (0, (), 0)
        rows, names = sum(kept.summary.rows for kept in self.kept.values()), tuple(sorted(self.kept))
        return Snapshot(
            view, self.requests, view, schema, incumbent, peers, len(names), rows, reached, 0.0, names
        )

    def _verdict(self, pooled: Snapshot) -> str:
        if len(self.kept) < self.settings.min_nodes:
            return PROVISIONAL
        if self.kept.keys() == self.visits.keys() and not any(
            each.status.trouble for each in self.roster.live()
        ):
            return ""  # everybody is here, so the group's model is on its way
        return pooled.incumbent.verdict or PROVISIONAL

    def _show(self, snapshot: Snapshot, verdict: str) -> None:
        snapshot = self._labelled(snapshot, verdict)
        old, incumbent = self.shown, snapshot.incumbent
        same = old and (old.incumbent[1:5], old.members, old.rows) == (
            incumbent[1:5],
            snapshot.members,
            snapshot.rows,
        )
        if not (old and same and old.remarks.digest == snapshot.remarks.digest):
            if old is not None and old.members != snapshot.members:
                self.trend.clear()
            self.shown = snapshot
            self.trend.append(incumbent.loss or 0.0)
            self.out.append(Publish(snapshot))
        covered = set(snapshot.covered)
        for name, visit in (self.visits | self.replicas).items():
            if verdict and self.shown and visit.told is not self.shown and name in covered:
                visit.told = self.shown
                self.out.append(Reply(self.roster.by_name[name].route, m.Pooled(self.shown)))

    # Clients

    def is_settled(self) -> bool:
        busy = any(visit.request or not visit.answered for visit in self.visits.values())
        return bool(
            self.shown
            and self.shown.incumbent.verdict
            and not busy
            and self.shown.members == tuple(sorted(self.kept))
        )

    def overview(self) -> m.Overview:
        remarks = self.ledger.remarks
        views = {view.identity.name: view for view in self.roster.views(self.leader, self.snapshot, remarks)}
        members, now = set(self.shown.members if self.shown else ()), self.clock()
        for name, kept in self.kept.items():
            gone = m.NodeView(
                Identity(name, 0, 0, ""), "left", "member", 0, kept.summary.rows, 0, 0, False, None, ""
            )
            gone = gone._replace(dropped_rows=kept.profile.dropped_rows, file=kept.profile.file)
            views[name] = views.get(name, gone)._replace(summary_age=max(now - kept.time, 0.0))
        nodes = (
            views[name]._replace(in_model=name in members and name in self.kept)
            for name in sorted(views, key=name_order)
        )
        return m.Overview(
            self.settings, tuple(nodes), self.shown, self.is_settled(), tuple(self.trend), remarks=remarks
        )


def _has_succeeded(snapshot: Snapshot | None) -> bool:
    return snapshot is not None and snapshot.incumbent.verdict in ("converged", "separable")
