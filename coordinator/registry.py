"""The coordinator's logic. It takes envelopes and the time and returns effects, and does no I/O."""

import math
from collections import deque

from coordinator.actions import Action, Event, Finish, Publish, Reply
from coordinator.agreeing import Agreeing
from coordinator.quorum import Quorum
from coordinator.remarks import news_between, without_values
from coordinator.roster import Record, Roster
from daeron_node.errors import InputError
from daeron_node.membership.timing import timing_for
from daeron_node.profiling.ledger import Ledger, Refused
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.coordinates import with_levels_of
from daeron_node.protocol.merging import merge, narrowed
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.schema import Schema, validate
from daeron_node.protocol.settings import Settings, differences, missing_from
from daeron_node.protocol.shapes import (
    LONGEST_PATIENCE,
    check_capacity,
    check_member,
    check_profile,
    check_snapshot,
)
from daeron_node.protocol.state import Identity, Snapshot
from daeron_node.records.result import PARTIAL, SUCCESSES

_STOP_PATIENCE = 2.0
_LONGEST_WAIT = 5.0
_STRANDED_AFTER = 6.0
# Long enough for the nodes of a running job to find a coordinator that has just started.
GRACE = 0.8


class Registry:
    def __init__(
        self,
        settings: Settings,
        new_job: str,
        now: float,
        job: str = "",
        snapshot: Snapshot | None = None,
        public: bool = False,
        grace: float = GRACE,
        gathers_again: bool = False,
    ) -> None:
        """`job` and `snapshot` are what was stored. `new_job` names the job if no node brings one along.

        With `gathers_again`, --min-nodes holds whenever no group is left, and not only for the first.
        """
        self.settings, self.new_job, self.job, self.public = settings, new_job, job, public
        self.snapshot = self.source = snapshot  # as published, and as the leader sent it
        self.ledger = Ledger(snapshot.remarks if snapshot else Remarks())
        self.schema: Schema | None = snapshot.schema if snapshot else None
        self.roster = Roster()
        gathers_again &= not settings.keep_departed  # the summaries count for those who are away
        self.quorum = Quorum(settings.min_nodes, self.roster, snapshot is not None, gathers_again)
        self.agreeing = Agreeing(settings, new_job, grace)
        self.out: list[Action] = []
        self.leader = 0  # of the group whose model is shown
        self.found_after, self.grace = now + grace, grace
        self.claims: dict[str, tuple[int, float]] = {}
        self.waiting: dict[bytes, tuple[float, m.Query]] = {}
        self.gone: list[int] = []
        self.trend: deque[float] = deque(maxlen=40)
        self.stop_by = math.inf
        self.stoppers: list[bytes] = []
        self.dropped = 0
        self.wake = self.next_sweep = self.ticked_at = now
        self.changed = False

    def receive(self, route: bytes, envelope: m.Envelope, now: float) -> list[Action]:
        body = envelope.body
        try:
            if isinstance(body, m.Status):
                self._on_status(route, envelope, body, now)
            elif isinstance(body, m.Join):
                self._on_join(route, envelope.job, body, now)
            elif isinstance(body, m.Hello):
                self.out.append(Reply(route, m.Job(self.settings, self.public)))
            elif isinstance(body, m.BasisRequest):
                self._on_basis_request(route, envelope.sender, body, now)
            elif isinstance(body, m.Farewell):
                self._on_farewell(envelope.sender, body.error)
            elif isinstance(body, m.Query):
                self.waiting[route] = now + min(body.wait, _LONGEST_WAIT), body
            elif isinstance(body, m.Stop):
                self.stoppers.append(route)
                self.stop(now)
            else:
                self._on_other(route, envelope, now)
        except BadMessage:
            self.dropped += 1
        except InputError as error:
            self.out.append(Reply(route, m.Refusal(str(error))))
            reason = without_values(str(error), self._schemas_behind(body))
            fingerprint = body.profile.fingerprint if isinstance(body, m.Join) else 0
            self._note_refusal(envelope.sender, reason, fingerprint)
        return self._drain()

    def _on_basis_request(self, route: bytes, node: Identity, request: m.BasisRequest, now: float) -> None:
        if self.stop_by < math.inf:
            self.out.append(Reply(route, m.Stop()))
        elif self.schema is not None:
            self.out.append(Reply(route, m.BasisReply(self.schema.basis)))
        else:
            self.out += self.agreeing.receive(route, node, request, now)

    def _schemas_behind(self, body: m.Body) -> set[Schema]:
        """All whose levels the refusal of this message may quote."""
        schemas = (self.schema, getattr(body, "schema", None))
        return {schema for schema in schemas if schema is not None}

    def _note_refusal(self, node: Identity, reason: str, fingerprint: int) -> None:
        if self.ledger.refuse(node.name, Refused(reason, node.process_id, fingerprint)):
            self.changed = True
            fields = {"node": node.name, "reason": reason}
            self.out.append(Event("refused", fields, f"refused {node.name}: {reason}"))

    def _on_other(self, route: bytes, envelope: m.Envelope, now: float) -> None:
        if not isinstance(envelope.body, m.Forget):
            raise BadMessage("not a message for the coordinator")
        was_refused = self.ledger.pardon(envelope.body.name)
        self.changed |= was_refused
        why_not = self._forget(envelope.body.name)
        self.out.append(Reply(route, m.Forgotten("" if was_refused else why_not)))

    def _forget(self, name: str) -> str:
        """Returns why not, if it can't be done."""
        return "the job has no --keep-departed, so a site that has gone doesn't count"

    def connection_closed(self, route: bytes) -> list[Action]:
        self.agreeing.connection_closed(route)
        record = self.roster.by_route.get(route)
        if record is not None and record.present:
            self._depart(record, "dead", "died: its connection closed")
        return self._drain()

    def check_connections(self) -> list[Action]:
        """Some connection has closed. Finds out at once whether it was a node's."""
        for record in self.roster.by_name.values():
            if record.present:
                self._ping(record)
        return self._drain()

    def stop(self, now: float) -> None:
        """Ends the job. The model stays as it is, whatever the nodes do as they leave one by one."""
        self.stop_by, self.next_sweep = min(self.stop_by, now + _STOP_PATIENCE), now

    def tick(self, now: float) -> list[Action]:
        if now >= self.next_sweep:
            self._sweep(now)
        if self.stop_by < math.inf:
            if now >= self.stop_by or not any(self.roster.live()):
                self.out += [*(Reply(route, m.Stop()) for route in self.stoppers), Finish()]
        elif self.changed:
            self.changed = False
            self._choose_model(now)
            self._found_if_due(now)
        if self.gone:
            hint, self.gone = m.Gone(tuple(self.gone)), []
            self.out += [Reply(record.route, hint) for record in self.roster.live()]
        self._answer_queries(now)
        self.ticked_at = now
        self.wake = min(self.next_sweep, self.stop_by, *(due for due, _ in self.waiting.values()))
        if now < self.found_after:
            self.wake = min(self.wake, self.found_after)
            self.changed = True
        return self._drain()

    def overview(self) -> m.Overview:
        remarks = self.ledger.remarks
        views = self.roster.views(self.leader, self.snapshot, remarks)
        return m.Overview(
            self.settings, views, self.snapshot, self.is_settled(), tuple(self.trend), remarks=remarks
        )

    def is_settled(self) -> bool:
        snapshot, leader = self.snapshot, self.roster.by_process_id.get(self.leader)
        if (
            snapshot is None
            or not snapshot.incumbent.verdict
            or leader is None
            or leader.snapshot is not self.source
        ):
            return False
        return self.roster.is_exactly(self.leader, snapshot, self.settings)

    def _drain(self) -> list[Action]:
        actions, self.out = self.out, []
        return actions

    def _answer_queries(self, now: float) -> None:
        if self.waiting:
            settled = self.is_settled()
            for route in [route for route, (due, _) in self.waiting.items() if settled or now >= due]:
                query, overview, snapshot = self.waiting.pop(route)[1], self.overview(), self.snapshot
                is_held = snapshot is not None and (snapshot.view, snapshot.plan) == query.held
                if snapshot and is_held and not (snapshot.incumbent.verdict or snapshot.tracked):
                    overview = overview._replace(snapshot=None, unchanged=True)
                self.out.append(Reply(route, overview))

    # Joining

    def _on_join(self, route: bytes, job: str, join: m.Join, now: float) -> None:
        check_member(join.member)
        check_snapshot(join.snapshot)
        check_profile(join.profile, join.schema)
        identity = join.member.identity
        if self.stop_by < math.inf:
            self.out.append(Reply(route, m.Stop()))
            return
        if found := differences(self.settings, join.settings):
            raise InputError(f"it belongs to a job with other settings ({found[0]}); give it another --out")
        if job and self.job and job != self.job:
            raise InputError("it belongs to another job than this coordinator; give it another --out")
        record = self.roster.by_name.get(identity.name)
        if record is None or record.identity.process_id != identity.process_id:
            if record is not None and not self._may_replace(record, join, now):
                return
            record = self._enrol(route, join, record, now)
        elif join.member.sites[0].revision != record.member.sites[0].revision:
            record.member = record.member._replace(sites=join.member.sites)
            record.schema, record.profile = join.schema, join.profile
            self.changed = True
        if job and not self.job:
            self._name_job(job)
        self._hear(record, route, now)
        if (
            join.snapshot is not None
            and join.snapshot.incumbent.loss is not None  # or it is only a start
            and not self.leader
            and (not self.snapshot or join.snapshot[:2] > self.snapshot[:2])
        ):
            self.source = join.snapshot
            self._review(join.snapshot)
            self._publish(self._labelled(join.snapshot, join.snapshot.incumbent.verdict))
        self._welcome(record)

    def _may_replace(self, holder: Record, join: m.Join, now: float) -> bool:
        """A name is free once its holder is gone. Until that is known, the newcomer is left to ask again."""
        name, process_id = holder.identity.name, join.member.identity.process_id
        if holder.state != "live":
            newer = join.fresh or join.member.identity.incarnation >= holder.identity.incarnation
            return newer or not holder.present
        claimant, since = self.claims.get(name, (0, 0.0))
        if claimant != process_id:
            self.claims = {key: old for key, old in self.claims.items() if now < old[1] + 10}
            self.claims[name] = process_id, now
            self._ping(holder)
        elif holder.heard_at > since + 0.2:
            raise InputError(
                f"the name {name!r} is held by a live node at {holder.identity.address}; use another --name"
            )
        return False

    def _enrol(self, route: bytes, join: m.Join, former: Record | None, now: float) -> Record:
        identity = join.member.identity
        schema = self._merged(join.schema, identity.name)
        members = sum(not record.edge for record in self.roster.live()) + (not join.edge)
        check_capacity(members, schema, self.settings)
        self.schema = schema
        incarnation = identity.incarnation
        if join.fresh and former is not None:
            incarnation = max(incarnation, former.identity.incarnation + 1)
        if not self.leader and self.snapshot is not None and not any(self.roster.live()):
            self.found_after = max(self.found_after, now + self.grace)  # the others may be restarting too
        record = Record(route, join, incarnation, now)
        self.roster.add(record)
        self.ledger.pardon(identity.name)
        self.changed = True
        fields = {
            "node": identity.name,
            "address": identity.address,
            "rows": record.rows,
            "pid": join.pid,
            "file": join.profile.file,
            "dropped_rows": join.profile.dropped_rows,
        }
        rows = "" if self.settings.loss == "external" else f" with {record.rows:,} rows"
        self.out.append(Event("join", fields, f"{identity.name} joined{rows}"))
        return record

    def _merged(self, own: Schema, name: str) -> Schema:
        if self.schema is None:
            return validate(own)
        if self.settings.loss == "external" and own.inputs != self.schema.inputs:
            theirs, ours = (" ".join(schema.inputs) for schema in (own, self.schema))
            raise InputError(f"the agent's model is {theirs}, but the job's is {ours}")
        try:
            return merge(self.schema, own)
        except InputError:
            # The level that it clashes with may be one that only a departed node had.
            others = [
                other.schema for key, other in self.roster.by_name.items() if other.present and key != name
            ]
            return merge(narrowed(self.schema, others) if others else with_levels_of(self.schema, own), own)

    def _name_job(self, job: str) -> None:
        self.job = job
        self.out.append(Event("job", {"job": job}))

    def _welcome(self, record: Record, founders: tuple[Record, ...] = ()) -> None:
        members = tuple(founder.member for founder in founders)
        contacts = () if founders else self.roster.contacts(record, self.leader, self.settings)
        schema = self.schema if founders else None
        if schema is not None:
            schema = narrowed(schema, [founder.schema for founder in founders])._replace(labels=schema.labels)
        welcome = m.Welcome(
            record.identity.incarnation, self.settings, contacts, self.snapshot, members, schema
        )
        self.out.append(Reply(record.route, welcome))

    def _found_if_due(self, now: float) -> None:
        """Has one node open a group with all who wait, if there is no group that they can get into."""
        live = list(self.roster.live())
        waiting = [record for record in live if record.fresh and not record.edge]
        if now < self.found_after or not waiting:
            return
        if any(not record.fresh and not record.edge for record in live):
            # Stranded nodes may outnumber a group that none of them can reach. One whose summary counts
            # needs a group even alone, since only a view can list its new rows.
            waiting = [record for record in waiting if now > record.joined_at + _STRANDED_AFTER]
            may_be_alone = self.settings.keep_departed or any(
                self.roster.is_apart(it, self.settings) for it in waiting
            )
            if len(waiting) < (1 if may_be_alone else 2):
                return
        elif not self.quorum.allows_founding():
            return
        if not self.job:
            self._name_job(self.new_job)
        self.found_after = now + timing_for(self.settings.timeout, len(waiting)).silence
        self.quorum.founded = True
        founder = min(waiting, key=lambda record: record.joined_at)
        for record in live:
            if record.fresh and record is not founder:
                self._welcome(record)  # they need the job's name before they can hear from the founder
        self._welcome(founder, tuple(waiting))

    # Running

    def _on_status(self, route: bytes, envelope: m.Envelope, status: m.Status, now: float) -> None:
        record = self.roster.by_process_id.get(envelope.sender.process_id)
        if record is None or (envelope.job and envelope.job != self.job):
            self.out.append(Reply(route, m.Job(self.settings, self.public)))
            return
        if record.state == "left":
            return
        check_snapshot(status.snapshot)
        self._hear(record, route, now)
        before, name = record.status, record.identity.name
        record.status, record.fresh = status, not status.leader
        record.identity = envelope.sender if envelope.sender.name == name else record.identity
        self.changed |= (
            before[:2] != status[:2] or status.snapshot is not None or status.trouble != before.trouble
        )
        if status.leader != record.identity.process_id:
            record.snapshot = None
        if status.snapshot is not None:
            self._take_model(record, status.snapshot)
        if status.rows and (status.revision, status.rows) != (record.revision, record.rows):
            record.revision, record.rows = status.revision, status.rows
            self.out.append(Event("rows", {"node": name, "rows": status.rows}))
        if status.trouble and not before.trouble:
            self.out.append(
                Event("isolated", {"node": name, "detail": status.trouble}, f"{name}: {status.trouble}")
            )
        for age, progress in status.progress:
            record.local_loss = progress.local_loss
            self.out.append(
                Event("loss", {"node": name, **progress._asdict(), **status.traffic._asdict()}, "", age)
            )
        if self.job and not envelope.job:
            self._welcome(record)
        else:
            self.out.append(
                Reply(route, self._noted(record, self.roster.contacts(record, self.leader, self.settings)))
            )

    def _take_model(self, sender: Record, snapshot: Snapshot) -> None:
        """It is kept under the group's leader. Any member may send the table's."""
        leader = self.roster.by_process_id.get(sender.status.leader)
        if leader is None or not (leader is sender or snapshot.tracked):
            return
        if leader.snapshot is None or _edition(snapshot) >= _edition(leader.snapshot):
            leader.snapshot = snapshot

    def _noted(self, record: Record, contacts: tuple[str, ...] = ()) -> m.Noted:
        remarks = self.ledger.remarks
        news = remarks if remarks.digest != record.status.remarks_digest else None
        held = record.snapshot
        return m.Noted(*((0, 0) if held is None or held.tracked else _edition(held)), contacts, news)

    def _ping(self, record: Record) -> None:
        """Sending is what finds a closed connection."""
        self.out.append(Reply(record.route, m.Gone(())))

    def _hear(self, record: Record, route: bytes, now: float) -> None:
        record.heard_at = now
        if route != record.route:
            self.roster.reroute(record, route)
        if record.state != "live" and self.stop_by == math.inf:
            record.state, self.changed = "live", True
            self.out.append(Event("back", {"node": record.identity.name}, f"{record.identity.name} is back"))

    def _on_farewell(self, node: Identity, error: str) -> None:
        record = self.roster.by_process_id.get(node.process_id)
        if error and (record is None or record.fresh):  # it never got into a group
            self._note_refusal(node, error, record.profile.fingerprint if record else 0)
        if record is not None and record.state != "left":
            record.error = error
            self._depart(record, "left", f"failed: {error}" if error else "left")

    def _depart(self, record: Record, state: str, words: str) -> None:
        record.state, self.changed = state, True
        if self.stop_by < math.inf:
            return
        name = record.identity.name
        if state != "hung":
            self.gone.append(record.identity.process_id)
        event = {"left": "leave", "dead": "death", "hung": "hang"}[state]
        self.out.append(Event(event, {"node": name, "error": record.error}, f"{name} {words}"))

    def _sweep(self, now: float) -> None:
        nodes = sum(record.present for record in self.roster.by_name.values())
        timing = timing_for(self.settings.timeout, nodes)
        interval = timing.status / timing.stretch
        self.next_sweep, self.changed = now + interval / 2, True
        paused = now - self.ticked_at if now > self.ticked_at + 2 * interval else 0.0
        for record in self.roster.by_name.values():
            record.heard_at = min(record.heard_at + paused, now)
            if not record.present:
                continue
            if self.stop_by < math.inf:
                self.out.append(Reply(record.route, m.Stop()))
            elif now > record.heard_at + 1.1 * timing.status:
                self._ping(record)
            patience = min(max(record.member.patience, record.status.patience), LONGEST_PATIENCE)
            if record.state == "live" and now > record.heard_at + timing.silence + patience:
                self._depart(record, "hung", "is silent: it hangs, or its machine is cut off")
        self.roster.forget_oldest()

    def _choose_model(self, now: float) -> None:
        self.quorum.notice_a_blackout()
        self.leader = self.roster.main_leader()
        record = self.roster.by_process_id.get(self.leader)
        newest, old = record.snapshot if record else None, self.snapshot
        if newest is None or newest.incumbent.loss is None:
            self._review(old)
            # A stored model stays as it is until some node has got in: the job may never resume.
            if old and self.roster.by_name and old.remarks.digest != self.ledger.remarks.digest:
                self._publish(self._labelled(old, old.incumbent.verdict))
            return
        self._review(newest)
        snapshot = self._labelled(newest, newest.incumbent.verdict)
        if not self.quorum.accepts(snapshot):
            snapshot = self._labelled(newest, "")
        if newest is not self.source or old is None or not _same_labels(old, snapshot):
            self.source = newest
            self._publish(snapshot)

    def _review(self, snapshot: Snapshot | None) -> None:
        members = set(snapshot.members if snapshot else ())
        records = self.roster.by_name.items()
        sites = [record.described for name, record in records if record.state == "live" or name in members]
        self.out += news_between(*self.ledger.review(sites, members))

    def _labelled(self, snapshot: Snapshot, verdict: str) -> Snapshot:
        """With the remarks and the verdict under which it is shown."""
        snapshot = snapshot._replace(remarks=self.ledger.remarks)
        if verdict in SUCCESSES and missing_from(snapshot.covered, self.settings):
            verdict = PARTIAL
        return snapshot._replace(incumbent=snapshot.incumbent._replace(verdict=verdict))

    def _publish(self, snapshot: Snapshot) -> None:
        if self.snapshot is not None and self.snapshot.members != snapshot.members:
            self.trend.clear()  # those losses were of other rows
        self.snapshot = snapshot
        if snapshot.incumbent.loss is not None:
            self.trend.append(snapshot.incumbent.loss)
        self.out.append(Publish(snapshot))


def _same_labels(old: Snapshot, new: Snapshot) -> bool:
    return old.incumbent.verdict == new.incumbent.verdict and old.remarks.digest == new.remarks.digest


def _edition(snapshot: Snapshot) -> tuple[int, int]:
    return snapshot.view, snapshot.plan
