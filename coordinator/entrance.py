"""Who may join under which name and with which columns, and when those who wait found a group."""

from collections.abc import Callable

from coordinator.quorum import Quorum
from coordinator.roster import Record, Roster
from daeron_node.errors import InputError
from daeron_node.membership.timing import timing_for
from daeron_node.protocol import messages as m
from daeron_node.protocol.coordinates import with_levels_of
from daeron_node.protocol.merging import merge, narrowed
from daeron_node.protocol.schema import Schema, validate
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_capacity

_STRANDED_AFTER = 6.0


class Entrance:
    def __init__(
        self, settings: Settings, roster: Roster, quorum: Quorum, schema: Schema | None, found_after: float
    ) -> None:
        self.settings, self.roster, self.quorum = settings, roster, quorum
        self.schema = schema  # of all who have joined
        self.found_after = found_after
        self.claims: dict[str, tuple[int, float]] = {}  # by name: who wants it, and since when

    def may_replace(self, holder: Record, join: m.Join, ping: Callable[[Record], None], now: float) -> bool:
        """A name is free once its holder is gone. Until that is known, the newcomer is left to ask again."""
        name, process_id = holder.identity.name, join.member.identity.process_id
        if holder.state != "live":
            newer = join.fresh or join.member.identity.incarnation >= holder.identity.incarnation
            return newer or not holder.present
        claimant, since = self.claims.get(name, (0, 0.0))
        if claimant != process_id:
            self.claims = {key: old for key, old in self.claims.items() if now < old[1] + 10}
            self.claims[name] = process_id, now
            ping(holder)
        elif holder.heard_at > since + 0.2:
            raise InputError(
                f"the name {name!r} is held by a live node at {holder.identity.address}; use another --name"
            )
        return False

    def admit(self, route: bytes, join: m.Join, former: Record | None, now: float) -> Record:
        """`former` had the name before. Raises InputError if the node doesn't fit the job."""
        identity = join.member.identity
        schema = self._merged(join.schema, identity.name)
        members = sum(not record.edge for record in self.roster.live()) + (not join.edge)
        check_capacity(members, schema, self.settings)
        self.schema = schema
        incarnation = identity.incarnation
        if join.fresh and former is not None:
            incarnation = max(incarnation, former.identity.incarnation + 1)
        record = Record(route, join, incarnation, now)
        self.roster.add(record)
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

    def schema_for(self, founders: tuple[Record, ...]) -> Schema | None:
        """Without the levels that only departed nodes had."""
        if not founders or self.schema is None:
            return None
        theirs = narrowed(self.schema, [founder.schema for founder in founders])
        return theirs._replace(labels=self.schema.labels)

    def take_founders(self, now: float) -> tuple[Record, ...]:
        """All who wait, if it is time for them to open a group since there is none that they can get into."""
        live = list(self.roster.live())
        waiting = [record for record in live if record.fresh and not record.edge]
        if now < self.found_after or not waiting:
            return ()
        if any(not record.fresh and not record.edge for record in live):
            # Stranded nodes may outnumber a group that none of them can reach. One whose summary counts
            # needs a group even alone, since only a view can list its new rows.
            waiting = [record for record in waiting if now > record.joined_at + _STRANDED_AFTER]
            may_be_alone = self.settings.keep_departed or any(
                self.roster.is_apart(it, self.settings) for it in waiting
            )
            if len(waiting) < (1 if may_be_alone else 2):
                return ()
        elif not self.quorum.allows_founding():
            return ()
        self.found_after = now + timing_for(self.settings.timeout, len(waiting)).silence
        self.quorum.founded = True
        return tuple(waiting)
