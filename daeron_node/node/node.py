"""A node. It is given messages and the time, and returns effects and tasks.

It has no socket, clock, file or randomness, so real processes and the simulator run the same code. The time
only ever needs to be monotonic. Its role changes like this:

    Joining  -> Leader     the coordinator has it found a group
    Joining  -> Follower   it gets a view that counts it
    Follower -> Leader     the leader is overdue, and so is every member before this one
    Leader   -> Follower   it gets a newer view from another leader
    Edge                   stays an edge
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from daeron_node.errors import DaeronError, Refused
from daeron_node.membership.timing import model_pause
from daeron_node.methods import public
from daeron_node.model.objective import Objective
from daeron_node.node.courier import Courier
from daeron_node.node.edge import Edge
from daeron_node.node.effects import COORDINATOR, Effect, Exit, Log, Save, Task
from daeron_node.node.follower import Follower
from daeron_node.node.group import Group, InGroup
from daeron_node.node.joining import Joining
from daeron_node.node.leader import Leader
from daeron_node.node.process import Process, Role
from daeron_node.node.rows import SiteRows
from daeron_node.node.visit import Visit
from daeron_node.protocol import messages as m
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.finished import FitReceipt, Unstored
from daeron_node.protocol.merging import merge
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings, differences
from daeron_node.protocol.shapes import check_capacity, check_snapshot, require
from daeron_node.protocol.state import Identity, Member, Snapshot, View
from daeron_node.protocol.summaries import SummaryRequest

_SAVE_REST = 10  # a checkpoint and a model file cost this many times what sending the model does


class Node:
    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        objective: Objective,
        schema: Schema,
        job: str = "",
        past: Snapshot | None = None,
        pid: int = 0,
        edge: bool = False,
        revision: int = 0,
        own_method: type[public.Method] | None = None,
    ) -> None:
        objective.site = identity.name
        rows = SiteRows(objective, schema, revision)
        self.process = process = Process(identity, settings, rows, job, past, own_method)
        self.learner, self.pid = process.learner, pid
        self.role: Role = Edge(process) if edge else Joining(process)
        self.visit = Visit(process)
        self.courier = Courier(process)
        self.wake = -math.inf  # when `tick` wants to be called, if no message comes first
        self.now = 0.0  # at the last tick
        self.read_traffic: Callable[[], m.Traffic] = m.Traffic  # the driver's, since only it sees bytes
        self.saved: object = None
        self.next_save = self.next_snapshot = -math.inf

    # What the driver calls

    def receive(self, envelope: m.Envelope, now: float) -> list[Effect]:
        """A message from another node."""
        return self._act(now, self._from_peer, envelope)

    def receive_from_coordinator(self, envelope: m.Envelope, now: float) -> list[Effect]:
        return self._act(now, self._from_coordinator, envelope)

    def tick(self, now: float) -> list[Effect]:
        self.now = now
        return self._act(now, self._tick, None)

    def take_task(self, now: float) -> Task | None:
        """The driver computes it, hands it to `finish_task`, and calls `tick` before it sleeps."""
        try:
            task = self.visit.take_task() or self.role.take_task(now) or self.process.journal.take_task(now)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            raise _not_finite(error) from None
        self.process.busy = task is not None
        return task

    def finish_task(self, task: Task, result: Any, now: float) -> list[Effect]:
        self.process.busy, self.wake = False, now
        return self._act(now, task.finish, result)

    @property
    def takes_rows(self) -> bool:
        return self.process.admitted and self.learner.offered is self.learner.rows

    def replace_rows(self, rows: SiteRows, now: float) -> list[Effect]:
        """The old rows count until a view lists the new. Raises InputError if they don't fit the job."""
        process, learner = self.process, self.learner
        check_capacity(len(learner.view.members), merge(learner.view.schema, rows.schema), process.settings)
        rows.objective.site = process.identity.name
        learner.offered, self.wake = rows, now
        if isinstance(self.role, InGroup):
            self.role.group.hub.revision += 1
        process.session.join_again()
        process.emit(Log("rows", {"rows": rows.objective.rows}))
        return self._drain()

    def leave(self) -> list[Effect]:
        if not self.process.busy and (task := self.process.journal.take_task(self.now)) is not None:
            with suppress(DaeronError):  # the log's last line, where the job stops as soon as it has ended
                task.finish(compute(task), self.now)
        self._depart("")
        self.process.emit(Exit(0))
        return self._drain()

    def fail(self, error: DaeronError) -> list[Effect]:
        self._depart(error.public)
        self.process.emit(Exit(error.exit_status, str(error), error.public))
        return self._drain()

    def counted_traffic(self) -> m.Traffic:
        traffic = self.read_traffic()
        return traffic._replace(dropped=traffic.dropped + self.process.dropped)

    def snapshot(self) -> Snapshot | None:
        snapshot = self.learner.measured if self.process.admitted else None
        if snapshot is None:
            return self.process.past
        past = self.process.past
        return snapshot._replace(remarks=self.process.session.remarks or (past or snapshot).remarks)

    def _act(self, now: float, action: Callable[[Any, float], None], argument: object) -> list[Effect]:
        try:
            try:
                action(argument, now)
            except BadMessage:
                self.process.dropped += 1
            self._change_role(now)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            return self.fail(_not_finite(error))
        except DaeronError as error:
            return self.fail(error)
        return self._drain()

    def _drain(self) -> list[Effect]:
        effects, self.process.effects = self.process.effects, []
        return effects

    def _change_role(self, now: float) -> None:
        role = self.role
        if isinstance(role, Follower):
            if role.succeeds():
                self.role = leader = self._lead(role.group)
                leader.take_over(now)
        elif isinstance(role, Leader):
            if not role.group.leads:
                self.role = Follower(role.group)
                self.process.session.offered = None
        elif isinstance(role, Joining) and role.group is not None:
            self.role = Follower(role.group)
        if self.role is not role:
            self.wake = now

    def _lead(self, group: Group) -> Leader:
        return Leader(group)

    def _from_peer(self, envelope: m.Envelope, now: float) -> None:
        (job, sender, body), process = envelope, self.process
        if isinstance(body, m.Ping):
            process.send(sender.address, m.Pong())
            return
        require(process.job and job == process.job, "the message is from another job")
        if sender.process_id != process.identity.process_id:
            self.role.receive(sender, body, now)

    def _tick(self, _: None, now: float) -> None:
        process, session = self.process, self.process.session
        self.wake = now  # in case the role's tick ends early
        wake = self.role.tick(now)
        if not process.job:
            session.hurry(process.timing.join_retry)  # peers can't be heard before the job has a name
        if now >= session.due:
            if session.welcomed:
                session.send_status(self._status(), process.timing, now)
            else:
                session.send_join(self._join(), process.timing, now)
        measured = self.learner.measured if process.admitted else None
        if measured and measured is not self.saved and (now >= self.next_save or measured.incumbent.verdict):
            pause = max(process.timing.saving, _SAVE_REST * model_pause(len(measured.incumbent.best)))
            self.saved, self.next_save = measured, now + pause
            self._save(now)
        self.courier.tick(now)
        has_chore = self.visit.request is not None or process.journal.unwritten is not None
        task_due = math.inf if process.busy else now if has_chore else self.role.task_due(now)
        self.wake = min(wake, session.due, task_due, self.courier.due)

    def _save(self, now: float) -> None:
        snapshot = self.snapshot()
        self.process.emit(Save(snapshot))
        self.courier.note(snapshot, now)

    # The coordinator

    def _from_coordinator(self, envelope: m.Envelope, now: float) -> None:
        (job, _, body), process, session = envelope, self.process, self.process.session
        if isinstance(body, m.Refusal):
            if not process.admitted:
                raise Refused(body.reason)
            session.refused(body.reason, now)
        elif isinstance(body, m.Job):
            session.join_again()
        elif isinstance(body, m.Stop) and (not job or not process.job or job == process.job):
            process.effects = self.leave()
        elif process.job and job != process.job:
            raise BadMessage("the message is from another job")
        elif isinstance(body, m.Welcome):
            self._welcomed(job, body, now)
        elif isinstance(body, m.Noted):
            session.noted(body, now)
            if body.remarks is not None:
                self.saved = None  # this node's model file must have them too
            self.role.learn_contacts(body.contacts, now)
        elif isinstance(body, m.Gone):
            self.role.hint_gone(body.process_ids, now)
        elif isinstance(body, SummaryRequest | m.Pooled):
            self.visit.receive(body)
        elif isinstance(body, FitReceipt | Unstored):
            self.courier.receive(body, now)
        else:
            raise BadMessage("not a message from a coordinator")

    def _welcomed(self, job: str, welcome: m.Welcome, now: float) -> None:
        process, settings, handed = self.process, welcome.settings, welcome.snapshot
        check_snapshot(handed)
        require(not differences(process.settings, settings), "the settings are another job's")
        check_settings(settings)
        process.session.welcome(now)
        self.role.learn_contacts(welcome.contacts, now)
        if process.admitted:
            # A coordinator that is started again may have another aim. The graph and the timeout must be
            # the same on all members at every moment, so they stay.
            aimed = process.settings._replace(
                tol=settings.tol, max_rounds=settings.max_rounds, errors=settings.errors
            )
            changed, process.settings = (
                aimed != process.settings,
                aimed._replace(require=settings.require, keep_departed=settings.keep_departed),
            )
            if changed and isinstance(self.role, Leader):
                self.role.change_aim(now)
            return
        process.job, process.settings = job, settings
        incarnation = max(process.identity.incarnation, welcome.incarnation)
        process.identity = process.identity._replace(incarnation=incarnation)
        if handed is not None and (process.past is None or handed[:2] > process.past[:2]):
            process.past = handed
        if welcome.founders:
            self._found(welcome, now)

    def _found(self, welcome: m.Welcome, now: float) -> None:
        own = self.process.identity
        if welcome.schema is None or not isinstance(self.role, Joining):
            raise BadMessage("this node can't found a group")
        self.process.check_fit(View(0, own.process_id, welcome.founders, welcome.schema))
        self.role = leader = self._lead(Group(self.process))
        leader.found(welcome.founders, welcome.schema, now)

    def _join(self) -> m.Join:
        process = self.process
        member, edge = (
            Member(process.identity, (process.site,), 0, process.patience),
            isinstance(self.role, Edge),
        )
        rows = self.learner.offered
        fresh = not process.admitted
        return m.Join(
            member,
            rows.schema,
            process.settings,
            fresh,
            edge,
            self.pid,
            self.snapshot(),
            rows.objective.profile,
        )

    def _status(self) -> m.Status:
        process, learner, traffic, snapshot = self.process, self.learner, self.counted_traffic(), None
        if not process.admitted:
            return m.Status(0, 0, 0, learner.steps, traffic, (), process.trouble, None, process.busy)
        offered = process.session.offered
        if (
            offered
            and process.session.has_news
            and (self.now >= self.next_snapshot or offered.incumbent.verdict)
        ):
            snapshot = offered
            self.next_snapshot = self.now + model_pause(len(offered.incumbent.best))
        return m.Status(
            leader=learner.view.leader,
            view_version=learner.view.version,
            round=learner.method.round,
            steps=learner.steps,
            traffic=traffic,
            progress=(),
            trouble=process.trouble,
            snapshot=snapshot,
            busy=process.busy,
            patience=process.patience,
            rows=learner.rows.objective.rows,
            revision=learner.rows.revision,
        )

    def _depart(self, error: str) -> None:
        process = self.process
        process.busy, self.next_snapshot = False, -math.inf
        if process.session.welcomed and process.session.lines:
            process.session.send_status(self._status(), process.timing, self.now)
        for address in (*self.role.farewell_addresses(), COORDINATOR):
            process.send(address, m.Farewell(error))
        if process.admitted:
            self._save(self.now)
            self.courier.depart()


def _not_finite(error: Exception) -> DaeronError:
    return DaeronError(f"the numbers are no longer finite ({error}), so this node has stopped")


def compute(task: Task) -> Any:
    """Raises DaeronError if the node can't go on."""
    try:
        return task.compute()
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise _not_finite(error) from None
