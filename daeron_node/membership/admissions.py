"""How the leader makes the next view: who is in it, and which columns and levels they have."""

from collections.abc import Collection, Iterable
from functools import reduce

from daeron_node.errors import InputError
from daeron_node.membership.topology import reachable
from daeron_node.protocol.merging import merge
from daeron_node.protocol.messages import JoinRequest
from daeron_node.protocol.schema import Schema, coded_columns
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_capacity, require
from daeron_node.protocol.state import Member, View, name_order


def in_order(members: Iterable[Member]) -> tuple[Member, ...]:
    return tuple(sorted(members, key=lambda member: name_order(member.identity.name)))


def _seniority(member: Member) -> tuple[int, int]:
    return member.identity.incarnation, member.revision


def may_have_unused_levels(schema: Schema) -> bool:
    return schema.multiclass or schema.sparse or bool(schema.indices) or bool(coded_columns(schema))


class Admissions:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.waiting: dict[str, JoinRequest] = {}
        self.schema: Schema | None = None  # for the next view, where it differs
        # An applicant's level may clash with one that only a departed site had, or its own former rows.
        self.clashing: set[str] = set()  # applicants for whom the sites are yet to be asked what they use
        self.in_use: dict[str, Schema] = {}  # by all sites of this view but the one of that name

    @property
    def has_news(self) -> bool:
        return bool(self.waiting) or self.schema is not None

    def consider(self, view: View, request: JoinRequest) -> None:
        """Raises InputError if the node can't be taken. One that is neither taken nor refused asks again."""
        applicant = request.member
        name, process_id = applicant.identity.name, applicant.identity.process_id
        known = [*view.members, *(other.member for other in self.waiting.values())]
        twins = {member.identity.name for member in known if member.identity.process_id == process_id}
        require(twins <= {name}, "an applicant has another member's process id")
        rivals = [member for member in known if member.identity.name == name]
        if any(_seniority(rival) >= _seniority(applicant) for rival in rivals):
            return
        if name not in self._linked_to_leader(view, [*known, applicant]):
            return
        try:
            schema = merge(self.schema or view.schema, request.schema)
        except InputError:
            if name not in self.in_use:
                self.clashing.add(name)
                return
            others = [other.schema for key, other in self.waiting.items() if key != name]
            schema = reduce(merge, [*others, request.schema], self.in_use[name])
        check_capacity(1 if rivals else len(known) + 1, schema, self.settings)
        self.schema, self.waiting[name] = schema, request

    def note_usage(self, without: str, in_use: Schema, job: Schema) -> None:
        """Where no site is left out, the next view drops the levels that none uses."""
        if without:
            self.in_use[without] = in_use
            self.clashing.discard(without)
        else:
            # One of two labels stays, since the sign of every coefficient rests on it.
            in_use = in_use if job.multiclass and in_use.labels else in_use._replace(labels=job.labels)
            self.schema = None if in_use == job else in_use

    def next_view(self, view: View, leader: int, gone: Collection[int]) -> View:
        """With those who wait, and without the process ids in `gone`."""
        requests = self.waiting.values()
        members = {old.identity.name: old for old in view.members if old.identity.process_id not in gone}
        members |= {request.member.identity.name: request.member for request in requests}
        version = 1 + max([view.version, *(request.view_version for request in requests)])
        view = View(version, leader, in_order(members.values()), self.schema or view.schema)
        self.waiting, self.schema, self.in_use = {}, None, {}
        return self.connected(view)

    def connected(self, view: View) -> View:
        """Without the members that no gossip can reach. They go on as a group of their own."""
        names = self._linked_to_leader(view, view.members)
        return view._replace(
            members=tuple(member for member in view.members if member.identity.name in names)
        )

    def _linked_to_leader(self, view: View, members: Collection[Member]) -> set[str]:
        leader = next(member.identity.name for member in members if member.identity.process_id == view.leader)
        return reachable(self.settings, [member.identity.name for member in members], leader)
