"""The coordinator's logic: it answers messages, and chooses the model to show. It does no I/O."""

from collections import deque

from coordinator.actions import Action, Event, Finish, Publish, Reply
from coordinator.agreeing import Agreeing
from coordinator.entrance import Entrance
from coordinator.liveness import Liveness
from coordinator.quorum import Quorum
from coordinator.remarks import news_between, without_values
from coordinator.roster import Record, Roster
from daeron_node.errors import InputError
from daeron_node.profiling.ledger import Ledger, Refused
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings, differences, missing_from
from daeron_node.protocol.shapes import check_member, check_profile, check_snapshot
from daeron_node.protocol.state import Identity, Snapshot
from daeron_node.records.result import PARTIAL, SUCCESSES

_LONGEST_WAIT = 5.0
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
        self.roster = Roster()
        gathers_again &= not settings.keep_departed  # the summaries count for those who are away
        self.quorum = Quorum(settings.min_nodes, self.roster, snapshot is not None, gathers_again)
        self.agreeing = Agreeing(settings, new_job, grace)
        self.out: list[Action] = []
        self.leader = 0  # of the group whose model is shown
        self.liveness = Liveness(self.roster, settings.timeout, self.out.append, now)
        schema, self.grace = snapshot.schema if snapshot else None, grace
        self.entrance = Entrance(settings, self.roster, self.quorum, schema, now + grace)
        self.waiting: dict[bytes, tuple[float, m.Query]] = {}
        self.trend: deque[float] = deque(maxlen=40)
        self.stoppers: list[bytes] = []
        self.dropped = 0
        self.wake = now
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
        if self.liveness.is_stopping:
            self.out.append(Reply(route, m.Stop()))
        elif self.entrance.schema is not None:
            self.out.append(Reply(route, m.BasisReply(self.entrance.schema.basis)))
        else:
            self.out += self.agreeing.receive(route, node, request, now)

    def _schemas_behind(self, body: m.Body) -> set[Schema]:
        """All whose levels the refusal of this message may quote."""
        schemas = (self.entrance.schema, getattr(body, "schema", None))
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
            self.liveness.depart(record, "dead", "died: its connection closed")
        return self._drain()

    def check_connections(self) -> list[Action]:
        """Some connection has closed. Finds out at once whether it was a node's."""
        for record in self.roster.by_name.values():
            if record.present:
                self.liveness.ping(record)
        return self._drain()

    def stop(self, now: float) -> None:
        """Ends the job. The model stays as it is, whatever the nodes do as they leave one by one."""
        self.liveness.stop(now)

    def tick(self, now: float) -> list[Action]:
        liveness, entrance = self.liveness, self.entrance
        self.changed |= liveness.tick(now)
        if liveness.is_stopping:
            if now >= liveness.stop_by or not any(self.roster.live()):
                self.out += [*(Reply(route, m.Stop()) for route in self.stoppers), Finish()]
        elif self.changed:
            self.changed = False
            self._choose_model(now)
            self._found_if_due(now)
        self._answer_queries(now)
        self.wake = min(liveness.next_sweep, liveness.stop_by, *(due for due, _ in self.waiting.values()))
        if now < entrance.found_after:
            self.wake = min(self.wake, entrance.found_after)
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
        actions = self.out.copy()
        self.out.clear()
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
        if self.liveness.is_stopping:
            self.out.append(Reply(route, m.Stop()))
            return
        if found := differences(self.settings, join.settings):
            raise InputError(f"it belongs to a job with other settings ({found[0]}); give it another --out")
        if job and self.job and job != self.job:
            raise InputError("it belongs to another job than this coordinator; give it another --out")
        record = self.roster.by_name.get(identity.name)
        if record is None or record.identity.process_id != identity.process_id:
            if record is not None and not self.entrance.may_replace(record, join, self.liveness.ping, now):
                return
            record = self._enrol(route, join, record, now)
        elif join.member.sites[0].revision != record.member.sites[0].revision:
            record.member = record.member._replace(sites=join.member.sites)
            record.schema, record.profile = join.schema, join.profile
            self.changed = True
        if job and not self.job:
            self._name_job(job)
        self.liveness.hear(record, route, now)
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

    def _enrol(self, route: bytes, join: m.Join, former: Record | None, now: float) -> Record:
        identity = join.member.identity
        is_first_back = not self.leader and self.snapshot is not None and not any(self.roster.live())
        record = self.entrance.admit(route, join, former, now)
        if is_first_back:  # the others may be restarting too
            self.entrance.found_after = max(self.entrance.found_after, now + self.grace)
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

    def _name_job(self, job: str) -> None:
        self.job = job
        self.out.append(Event("job", {"job": job}))

    def _welcome(self, record: Record, founders: tuple[Record, ...] = ()) -> None:
        members = tuple(founder.member for founder in founders)
        contacts = () if founders else self.roster.contacts(record, self.leader, self.settings)
        schema = self.entrance.schema_for(founders)
        welcome = m.Welcome(
            record.identity.incarnation, self.settings, contacts, self.snapshot, members, schema
        )
        self.out.append(Reply(record.route, welcome))

    def _found_if_due(self, now: float) -> None:
        """Has one node open a group with all who wait."""
        if not (founders := self.entrance.take_founders(now)):
            return
        if not self.job:
            self._name_job(self.new_job)
        founder = min(founders, key=lambda record: record.joined_at)
        for record in self.roster.live():
            if record.fresh and record is not founder:
                self._welcome(record)  # they need the job's name before they can hear from the founder
        self._welcome(founder, founders)

    # Running

    def _on_status(self, route: bytes, envelope: m.Envelope, status: m.Status, now: float) -> None:
        record = self.roster.by_process_id.get(envelope.sender.process_id)
        if record is None or (envelope.job and envelope.job != self.job):
            self.out.append(Reply(route, m.Job(self.settings, self.public)))
            return
        if record.state == "left":
            return
        check_snapshot(status.snapshot)
        self.liveness.hear(record, route, now)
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

    def _on_farewell(self, node: Identity, error: str) -> None:
        record = self.roster.by_process_id.get(node.process_id)
        if error and (record is None or record.fresh):  # it never got into a group
            self._note_refusal(node, error, record.profile.fingerprint if record else 0)
        if record is not None and record.state != "left":
            record.error = error
            self.liveness.depart(record, "left", f"failed: {error}" if error else "left")

    # The model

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
