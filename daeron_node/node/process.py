"""What a node keeps from one role to the next, and what each role must do."""

from abc import ABC, abstractmethod

from daeron_node.errors import InputError, Refused
from daeron_node.gossip.clocks import Clocks
from daeron_node.membership.discovery import Discovery
from daeron_node.membership.roll import roll_of
from daeron_node.membership.timing import COORDINATOR_NEWS, PROBE_AT, timing_for
from daeron_node.methods import public
from daeron_node.node.effects import Effect, Log, Send, Task
from daeron_node.node.journal import Journal
from daeron_node.node.learner import Learner
from daeron_node.node.rows import SiteRows
from daeron_node.node.session import CoordinatorSession
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.merging import positions
from daeron_node.protocol.messages import Body
from daeron_node.protocol.names import level_key
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import LONGEST_PATIENCE, check_plan, require
from daeron_node.protocol.state import Identity, Plan, Site, Snapshot, View


class Process:
    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        rows: SiteRows,
        job: str,
        past: Snapshot | None,
        own_method: type[public.Method] | None = None,
    ) -> None:
        self.identity, self.settings, self.job, self.past = identity, settings, job, past
        self.effects: list[Effect] = []
        self.timing = timing_for(settings.timeout, past.process_count if past else settings.min_nodes)
        self.learner = Learner(rows, settings, identity.process_id, own_method)
        self.session, self.discovery = CoordinatorSession(self.emit), Discovery()
        self.clocks = Clocks()
        self.journal = Journal(self.learner, self.session, self.emit)
        self.admitted = False  # to some view, at some time
        self.numbered = 0  # anchors and metrics, in all its terms as leader
        self.busy = False  # a task is running
        self.dropped = 0  # messages that made no sense
        self.trouble = self.refusal = ""
        self.patience = 0.0  # the further silence that others are asked to allow

    def emit(self, effect: Effect) -> None:
        self.effects.append(effect)

    def send(self, address: str, body: Body) -> None:
        self.effects.append(Send(address, body))

    def new_number(self) -> int:
        """Unique in the job, since it counts from the process id."""
        self.numbered += 1
        return (self.identity.process_id + self.numbered) % 2**61

    @property
    def site(self) -> Site:
        identity, offered = self.identity, self.learner.offered
        rows = offered.objective
        return Site(
            identity.name,
            identity.process_id,
            rows.rows,
            rows.weight,
            rows.cells,
            offered.revision,
            rows.profile.fingerprint,
        )

    def note_silence(self, seconds: float) -> None:
        """How long the loop could not turn, because a call held Python's lock."""
        if seconds > PROBE_AT * self.settings.timeout and 2 * seconds > self.patience:
            self.patience = min(4 * seconds, LONGEST_PATIENCE)

    def check_state(self, view: View, plan: Plan) -> None:
        """Raises BadMessage unless this node's rows can work under the view."""
        self.check_fit(view)
        check_plan(plan, view)

    def check_fit(self, view: View) -> None:
        own, learner, schema = self.identity, self.learner, view.schema
        site = roll_of(view, self.settings).listed.get(own.process_id)
        require(site is None or site.name == own.name, "this node is listed under another name")
        if not (
            learner.has_state and learner.rows is learner.rows_for(view) and schema == learner.view.schema
        ):
            rows = learner.rows_for(view).schema
            try:
                positions(rows, schema)
            except InputError as error:
                raise BadMessage(str(error)) from None
            labels = {level_key(label) for label in schema.labels}
            known = all(level_key(label) in labels for label in rows.labels)
            require(
                schema.multiclass == rows.multiclass and (known or not rows.multiclass),
                "a view lacks a class",
            )

    def note_view(self, source: str, now: float) -> None:
        if not self.admitted and source != self.identity.name:
            self.emit(Log("joined", {"state_from": source, "round": self.learner.plan.anchor.round}))
        self.admitted = True
        self.journal.note_view(now)
        self.session.hurry(0.0)

    def refused_by_peer(self, sender: Identity, reason: str) -> None:
        if not self.admitted:
            raise Refused(reason)
        if self.learner.offered is not self.learner.rows:
            self.learner.offered = self.learner.rows
            self.session.join_again()
        if reason != self.refusal:
            self.refusal = reason
            message = f"{sender.name} would not take this node into its group: {reason}"
            self.emit(Log("refused", {"by": sender.name}, message))

    def check_reach(self, alone: bool, now: float) -> None:
        since = self.discovery.unanswered_since
        overdue = alone and since is not None and now > since + self.timing.isolation
        # Without the coordinator's word that others are up, a silent contact has most likely just died.
        self.note_isolation(
            overdue and now < self.session.others_up_at + COORDINATOR_NEWS, self.discovery.tried
        )

    def note_isolation(self, cut_off: bool, tried: list[str]) -> None:
        if cut_off == bool(self.trouble):
            return
        self.trouble = cut_off * (
            f"no answer from {', '.join(tried[:3])}: either this node can't reach them, or they can't reach "
            f"it at {self.identity.address}; check the firewall and --advertise, or run daeron doctor"
        )
        self.session.hurry(0.0)
        self.emit(Log("isolated" if cut_off else "reached", {"detail": self.trouble}, self.trouble))


class Role(ABC):
    """A node has one at a time. `Node` holds the transitions."""

    @abstractmethod
    def receive(self, sender: Identity, body: Body, now: float) -> None:
        """A message from another node of the job."""

    @abstractmethod
    def tick(self, now: float) -> float:
        """Does what is due, short of computing. Returns when to be called next."""

    @abstractmethod
    def task_due(self, now: float) -> float: ...

    @abstractmethod
    def take_task(self, now: float) -> Task | None: ...

    @abstractmethod
    def learn_contacts(self, addresses: tuple[str, ...], now: float) -> None: ...

    @abstractmethod
    def hint_gone(self, process_ids: tuple[int, ...], now: float) -> None: ...

    @abstractmethod
    def farewell_addresses(self) -> list[str]: ...
