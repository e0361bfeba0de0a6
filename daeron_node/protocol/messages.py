"""Every message. `KINDS` fixes their numbers on the wire."""

from typing import NamedTuple

from daeron_node.arrays import NO_VECTOR, Counters, Matrix, Vector
from daeron_node.formula.basis import Basis
from daeron_node.protocol.finished import FitOffer, FitReceipt, Unstored
from daeron_node.protocol.profiles import Profile, Remarks
from daeron_node.protocol.questions import Asked
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity, Member, Plan, Site, Snapshot, View
from daeron_node.protocol.summaries import Summary, SummaryRequest

PROTOCOL_VERSION = 3

# Between nodes


class Gossip(NamedTuple):
    view_version: int
    leader: int
    plan_version: int
    anchor: int  # its number
    clock: Counters  # for each member: the round held, the round the receiver is taken to hold, the heartbeat
    entries: Matrix  # what lies between those two rounds
    view: View | None = None
    plan: Plan | None = None
    probe: bool = False  # the sender fears that the receiver is dead
    ack: bool = False  # answers a probe
    sent_at: float = 0.0  # by the sender's clock
    skew: float | None = None  # the least that the receiver's messages have taken, by the two clocks


class Arrays(NamedTuple):
    """What a method on the public class sends. Without shapes, it has nothing to say."""

    shapes: tuple[tuple[int, ...], ...] = ()
    values: Vector = NO_VECTOR


class MethodMessage(NamedTuple):
    view_version: int
    leader: int
    round: int  # counted from the view's beginning
    arrays: Arrays | None = None  # None asks for the receiver's message of that round again


class Ask(NamedTuple):
    """A question, from a node to its child in the tree."""

    view_version: int
    leader: int
    series: int
    number: int  # within the view and the series
    question: Asked | None  # None in a reminder, to a child that has it
    wait: float = 0.0  # seconds for each level of the tree, if the sum may go without stragglers


class Subtotal(NamedTuple):
    """The sum of the answers of the sender and of all below it."""

    view_version: int
    leader: int
    series: int
    number: int
    total: Vector | None  # None while they work


class Detour(NamedTuple):
    """One of the last two, which the members pass on because the direct link fails."""

    origin: int  # process id
    target: int
    serial: int
    ask: Ask | None = None
    subtotal: Subtotal | None = None


class Parcel(NamedTuple):
    """Between the workers of a training job, whose messages are in `daeron_node.training`."""

    data: bytes


class JoinProbe(NamedTuple):
    """From a node that looks for a group."""

    wants_state: bool = False


class Handover(NamedTuple):
    """A peer's state, from which a newcomer works until it is admitted."""

    view: View
    plan: Plan
    total: Vector  # of the peer's table
    model: Vector
    round: int
    arrays: Arrays = Arrays()


class Invite(NamedTuple):
    """To a node outside the sender's group. That it arrives shows that the node can be reached."""

    size: int  # members that the sender hears from
    view_version: int
    leader: int
    incarnation: int  # of the member that has the receiver's name, or 0
    state: Handover | None = None


class JoinRequest(NamedTuple):
    """Also how a member says that its sites have changed."""

    member: Member
    schema: Schema
    view_version: int  # the view that admits it must have a higher one
    hops: int = 0


class Farewell(NamedTuple):
    """The sender leaves. Also sent to the coordinator."""

    error: str = ""


# Between an edge and its hub


class Uplink(NamedTuple):
    site: Site
    schema: Schema | None  # until the edge is in the view
    view_version: int = 0
    leader: int = 0
    plan_version: int = 0
    anchor: int = 0
    round: int = 0
    total: Vector = NO_VECTOR  # the method's: all that the edge has added under this anchor, or its pull
    waiting: bool = False  # the edge wants an answer
    patience: float = 0.0


class Downlink(NamedTuple):
    view_version: int = 0  # 0 while the edge waits to be admitted
    leader: int = 0
    anchor: int = 0
    round: int = 0
    rest: Vector = NO_VECTOR  # the method's: the table's total less this edge's part, or the hub's model
    view: View | None = None
    plan: Plan | None = None


# Between a node and the coordinator


class Hello(NamedTuple):
    """Asks for the job."""


class Job(NamedTuple):
    """The answer to Hello, and to a node that the coordinator doesn't know."""

    settings: Settings
    public: bool  # the coordinator listens beyond loopback


class BasisRequest(NamedTuple):
    """From a node that needs a formula's knots and centres before it can join, with its last answer."""

    series: str = ""
    number: int = 0
    answer: Vector | None = None


class BasisReply(NamedTuple):
    """The job's basis, or until it has one, a question about the node's columns."""

    basis: Basis
    series: str = ""
    number: int = 0
    question: Asked | None = None


class Join(NamedTuple):
    member: Member
    schema: Schema
    settings: Settings
    fresh: bool  # this process has never been in a group
    edge: bool
    pid: int
    snapshot: Snapshot | None
    profile: Profile = Profile()


class Welcome(NamedTuple):
    incarnation: int
    settings: Settings
    contacts: tuple[str, ...]
    snapshot: Snapshot | None
    founders: tuple[Member, ...] = ()  # the receiver is to lead these
    schema: Schema | None = None


class Progress(NamedTuple):
    """One `loss` line of a node's log."""

    round: int
    steps: int
    local_loss: float
    network_loss: float
    step: float
    staleness: int
    disagreement: float
    peers: int
    passes: float = 0.0  # over this node's rows, by this process


class Traffic(NamedTuple):
    sent_bytes: int = 0
    received_bytes: int = 0
    sent_messages: int = 0
    received_messages: int = 0
    dropped: int = 0


class Status(NamedTuple):
    leader: int  # 0 outside a group
    view_version: int
    round: int
    steps: int
    traffic: Traffic
    progress: tuple[tuple[float, Progress], ...]  # new lines, each with its age in seconds
    trouble: str
    snapshot: Snapshot | None  # from a leader, or while that is silent from another member
    busy: bool = False  # in a long computation
    patience: float = 0.0
    rows: int = 0  # that it works on under that view
    revision: int = 0
    remarks_digest: int = 0  # of those that it holds


class Noted(NamedTuple):
    """The answer to Status."""

    view_version: int  # of the sender's snapshot that the coordinator holds
    plan_version: int
    contacts: tuple[str, ...] = ()
    remarks: Remarks | None = None  # unless the receiver holds them


class Gone(NamedTuple):
    """These processes closed their connections. A hint: the leader checks before it acts."""

    process_ids: tuple[int, ...]


class Pooled(NamedTuple):
    """Under --keep-departed: the job's model, once the receiver has nothing more to add to it."""

    snapshot: Snapshot


class Refusal(NamedTuple):
    reason: str


class Stop(NamedTuple):
    """From a client to the coordinator, from there to every node, and back to the client."""

    unstored: str = ""  # why a model or a summary could not be written


# Between a client and the coordinator


class Query(NamedTuple):
    wait: float = 0.0  # hold the answer for up to this many seconds, until the work is over
    held: tuple[int, int] = (0, 0)  # the versions of the snapshot that the sender has


class Forget(NamedTuple):
    name: str


class Forgotten(NamedTuple):
    refusal: str = ""


class NodeView(NamedTuple):
    identity: Identity
    state: str
    role: str
    pid: int
    rows: int
    round: int
    steps: int
    in_model: bool
    local_loss: float | None
    trouble: str
    busy: bool = False
    revision: int = 0  # of its rows
    summary_age: float | None = None  # in seconds
    dropped_rows: int = 0
    file: str = ""
    replica_of: str = ""  # the node that has the same rows, and counts in this one's place

    @property
    def is_counted_live(self) -> bool:
        """In the model itself or as a replica, and not merely by a summary that it left."""
        if self.replica_of:
            return self.state == "live"
        return self.in_model and (self.summary_age is None or self.state in ("live", "isolated"))


class KeptModel(NamedTuple):
    file: str  # within the coordinator's folder
    members: tuple[str, ...]
    rows: int
    time: str


class Overview(NamedTuple):
    settings: Settings
    nodes: tuple[NodeView, ...]
    snapshot: Snapshot | None
    settled: bool  # the snapshot has a verdict, and is about exactly the nodes that are live
    trend: tuple[float, ...]
    fullest: KeptModel | None = None  # the finished model of the most rows
    unchanged: bool = False  # the snapshot is left out, since the query holds it
    unstored: str = ""  # why a model or a summary is not written yet
    remarks: Remarks = Remarks()  # also while there is no snapshot

    @property
    def verdict(self) -> str:
        """How the fit of the live nodes has ended, or "" while it goes on."""
        return self.snapshot.incumbent.verdict if self.snapshot and self.settled else ""


# Between `daeron doctor` and a node or the coordinator


class Ping(NamedTuple):
    """Asks for a Pong at the sender's address."""


class Pong(NamedTuple):
    # From the coordinator: each node's process id, and where it connects from.
    hosts: tuple[tuple[int, str], ...] = ()


Body = (
    Gossip | Ask | Subtotal | Detour | JoinProbe | Invite | JoinRequest | Farewell | Uplink | Downlink
    | Hello | Job | Join | Welcome | Status | Noted | Gone | Refusal | Stop
    | Query | Overview | Ping | Pong
    | SummaryRequest | Summary | Pooled | Forget | Forgotten | MethodMessage
    | FitOffer | FitReceipt | Unstored | BasisRequest | BasisReply | Parcel
)  # fmt: skip
KINDS: tuple[type[Body], ...] = Body.__args__


class Envelope(NamedTuple):
    job: str  # empty until the sender belongs to a job
    sender: Identity
    body: Body


NOBODY = Identity("nobody", 0, 0, "")
