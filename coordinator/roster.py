"""What the coordinator knows of each node."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from daeron_node.membership.topology import is_open, neighbours, reachable
from daeron_node.profiling.comparison import Described
from daeron_node.protocol.messages import Join, NodeView, Status, Traffic
from daeron_node.protocol.profiles import Remarks
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot, name_order

_MOST_DEPARTED = 256
_MOST_HUBS = 256
_CONTACTS = 4
_LEADER_INVITES = 32  # in a larger group the leader has enough to do
_NO_STATUS = Status(0, 0, 0, 0, Traffic(), (), "", None)


class Record:
    """A node is live, or has left, died (its connection closed) or hung (it is connected, and silent)."""

    def __init__(self, route: bytes, join: Join, incarnation: int, now: float) -> None:
        self.route = route
        self.identity = join.member.identity._replace(incarnation=incarnation)
        self.member = join.member._replace(identity=self.identity)
        self.edge, self.pid, self.fresh, self.schema = join.edge, join.pid, join.fresh, join.schema
        self.rows, self.revision = join.member.sites[0].rows, join.member.sites[0].revision
        self.profile = join.profile
        self.state = "live"
        self.joined_at = self.heard_at = now
        self.status = _NO_STATUS
        self.snapshot: Snapshot | None = None  # while it leads
        self.local_loss: float | None = None
        self.error = ""

    @property
    def present(self) -> bool:
        return self.state in ("live", "hung")

    @property
    def described(self) -> Described:
        return Described(self.identity.name, self.rows, self.schema, self.profile, bool(self.status.trouble))


class Roster:
    def __init__(self) -> None:
        self.by_name: dict[str, Record] = {}
        self.by_route: dict[bytes, Record] = {}
        self.by_process_id: dict[int, Record] = {}

    def add(self, record: Record) -> None:
        self._remove(self.by_name.get(record.identity.name))
        self.by_name[record.identity.name] = self.by_route[record.route] = record
        self.by_process_id[record.identity.process_id] = record

    def reroute(self, record: Record, route: bytes) -> None:
        self.by_route.pop(record.route, None)
        record.route, self.by_route[route] = route, record

    def _remove(self, record: Record | None) -> None:
        if record is not None:
            del self.by_name[record.identity.name]
            self.by_route.pop(record.route, None)
            self.by_process_id.pop(record.identity.process_id, None)

    def forget_oldest(self) -> None:
        departed = [record for record in self.by_name.values() if record.state != "live"]
        for record in sorted(departed, key=lambda record: record.heard_at)[:-_MOST_DEPARTED]:
            self._remove(record)

    def live(self) -> Iterator[Record]:
        return (record for record in self.by_name.values() if record.state == "live")

    def main_leader(self) -> int:
        """The process id of the leader that most live nodes follow, or 0."""
        following = Counter(record.status.leader for record in self.live() if record.status.leader)
        newest = {record.status.leader: record.status.view_version for record in self.live()}
        hubs = {record.status.leader for record in self.live() if not record.edge}  # edges alone are no group
        return max(
            following,
            key=lambda process_id: (
                process_id in hubs,
                following[process_id],
                newest[process_id],
                process_id,
            ),
            default=0,
        )

    def is_exactly(self, leader: int, snapshot: Snapshot, settings: Settings) -> bool:
        """Whether the snapshot is of every live node that can be reached, and of none that has gone."""
        counted, replicas = 0, dict(snapshot.remarks.replicas)
        linked = self._linked_to(self.by_process_id[leader], settings)
        for record in self.by_name.values():
            if record.present and record.status[:2] == (leader, snapshot.view):
                counted += record.identity.name not in replicas
            elif (
                record.state == "live"
                and not record.status.trouble
                and (record.edge or record.identity.name in linked)
            ):
                return False
        return counted == snapshot.process_count

    def _linked_to(self, record: Record, settings: Settings) -> set[str]:
        names = [other.identity.name for other in self.live() if not other.edge]
        return reachable(settings, names, record.identity.name)

    def is_apart(self, record: Record, settings: Settings) -> bool:
        """Whether the job's graph leads from this node to no member of a group."""
        return all(self.by_name[name].fresh for name in self._linked_to(record, settings))

    def contacts(self, record: Record, leader: int, settings: Settings) -> tuple[str, ...]:
        """Hubs for an edge, and the main group for a node outside it. Its leader gets a rival group."""
        members = (other for other in self.live() if not other.edge)
        if record.edge:
            reachable = (hub.identity.address for hub in members if not hub.status.trouble)
            return tuple(islice(reachable, _MOST_HUBS))
        inside = record.status.leader == leader
        if not leader or (inside and record.identity.process_id != leader):
            return ()
        others = [
            other for other in members if other.status.leader and (other.status.leader == leader) != inside
        ]
        if not others:
            return ()
        start, first = record.identity.process_id % len(others), []
        if not is_open(settings):
            first = self._neighbours(record, settings, set(others))
        elif len(others) <= _LEADER_INVITES:
            first = [other for other in others if other.identity.process_id == leader]
        chosen = dict.fromkeys([*first, *others[start : start + _CONTACTS], *others[:_CONTACTS]])
        return tuple(other.identity.address for other in islice(chosen, _CONTACTS))

    def _neighbours(self, record: Record, settings: Settings, among: set[Record]) -> list[Record]:
        """Only the graph's links may be open, so those at their other ends come first."""
        names = {other.identity.name for other in self.live() if not other.edge} | {record.identity.name}
        ordered = tuple(sorted(names, key=name_order))
        slots = neighbours(settings.topology, ordered, ordered.index(record.identity.name), settings.links)
        return [other for slot in slots if (other := self.by_name[ordered[slot]]) in among]

    def views(self, leader: int, snapshot: Snapshot | None, remarks: Remarks) -> tuple[NodeView, ...]:
        views = []
        members = set(snapshot.members if snapshot and leader else ())
        replicas = dict(remarks.replicas)
        for name in sorted(self.by_name, key=name_order):
            record = self.by_name[name]
            status = record.status
            in_model = record.present and status.leader == leader and name in members
            state = "isolated" if record.state == "live" and status.trouble and not in_model else record.state
            role = "edge" if record.edge else "leader" if record.identity.process_id == leader else "member"
            views.append(
                NodeView(
                    identity=record.identity,
                    state=state,
                    role=role,
                    pid=record.pid,
                    rows=record.rows,
                    round=status.round,
                    steps=status.steps,
                    in_model=in_model,
                    local_loss=record.local_loss,
                    trouble=record.error or status.trouble,
                    busy=state == "live" and status.busy,
                    revision=status.revision,
                    dropped_rows=record.profile.dropped_rows,
                    file=record.profile.file,
                    replica_of=replicas.get(name, ""),
                )
            )
        return tuple(views)
