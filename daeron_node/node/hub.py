"""A member's edges, in the semi-centralised network. A member without edges is a hub of itself alone.

An edge has no entry in the table. The method says what it and its hub tell each other.
"""

from functools import reduce

from daeron_node.errors import InputError
from daeron_node.membership.timing import EDGE_LAG
from daeron_node.node.process import Process
from daeron_node.protocol.merging import merge
from daeron_node.protocol.messages import Downlink, Refusal, Uplink
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.shapes import LONGEST_PATIENCE, check_site, require
from daeron_node.protocol.state import Identity, Member, Site


class Link:
    def __init__(self, identity: Identity, site: Site, schema: Schema, now: float) -> None:
        self.identity, self.site, self.schema, self.heard_at = identity, site, schema, now
        self.patience = 0.0
        self.counted = self.has_view = False
        self.plan_version, self.round = -1, 0
        self.anchor = -1  # that the round is under


class Hub:
    def __init__(self, process: Process) -> None:
        self.process, self.learner = process, process.learner
        self.links: dict[int, Link] = {}
        self.revision = self.counted_revision = 0

    def sites(self) -> list[Site]:
        return [link.site for link in self.links.values()]

    def schema(self) -> Schema:
        return reduce(merge, (link.schema for link in self.links.values()), self.learner.offered.schema)

    def addresses(self) -> list[str]:
        return [link.identity.address for link in self.links.values()]

    def is_counted(self) -> bool:
        return self.revision == self.counted_revision

    def enter(self, member: Member) -> None:
        self.counted_revision, listed = member.revision, set(member.sites)
        for link in self.links.values():
            link.counted, link.has_view, link.plan_version = link.site in listed, False, -1

    def drop(self, process_ids: set[int]) -> None:
        for process_id in process_ids & self.links.keys():
            del self.links[process_id]
            self.revision += 1

    def forgive(self, now: float) -> None:
        for link in self.links.values():
            link.heard_at = now

    def review(self, now: float) -> None:
        since = now - self.process.timing.silence
        self.drop({key for key, link in self.links.items() if link.heard_at + link.patience < since})

    def on_uplink(self, sender: Identity, uplink: Uplink, now: float) -> None:
        link, method = self.links.get(sender.process_id), self.learner.method
        if link is None or link.site.revision < uplink.site.revision:
            link = self._attach(sender, uplink, now)
        if link is None:
            return
        link.heard_at, link.patience = now, min(max(uplink.patience, 0.0), LONGEST_PATIENCE)
        link.has_view = link.counted and (uplink.view_version, uplink.leader) == self.learner.view.key
        if link.has_view:
            link.plan_version = max(link.plan_version, uplink.plan_version)
            if uplink.anchor == method.anchor.number and uplink.round > self._current(link).round:
                method.hear_edge(sender.process_id, uplink.total, now)
                link.round = uplink.round
        if uplink.waiting:
            self._tell(link, now)

    def _attach(self, sender: Identity, uplink: Uplink, now: float) -> Link | None:
        check_site(uplink.site)
        require(uplink.site[:2] == (sender.name, sender.process_id), "an edge sends another's site")
        namesakes = {key: link for key, link in self.links.items() if link.identity.name == sender.name}
        if any(link.identity.incarnation > sender.incarnation for link in namesakes.values()):
            return None
        if uplink.schema is None:
            self.process.send(sender.address, Downlink())
            return None
        self.drop(set(namesakes))
        try:
            if not self.learner.method.has_edges:
                raise InputError("the baselines have no hubs and edges")
            merge(self.learner.view.schema, merge(self.schema(), uplink.schema))
        except InputError as error:
            self.process.send(sender.address, Refusal(str(error)))
            return None
        self.revision += 1
        return self.links.setdefault(sender.process_id, Link(sender, uplink.site, uplink.schema, now))

    def _current(self, link: Link) -> Link:
        anchor = self.learner.method.anchor
        if link.anchor != anchor.number:
            link.anchor, link.round = anchor.number, anchor.round
        return link

    def broadcast(self, now: float) -> None:
        for link in self.links.values():
            if link.counted:
                self._tell(link, now)

    def _tell(self, link: Link, now: float) -> None:
        view, plan, method, message = self.learner.view, self.learner.plan, self.learner.method, Downlink()
        if link.counted:
            message = Downlink(
                view_version=view.version,
                leader=view.leader,
                anchor=plan.anchor.number,
                round=method.round,
                rest=method.for_edge(link.identity.process_id, now),
                view=None if link.has_view else view,
                plan=None if link.has_view and link.plan_version >= plan.version else plan,
            )
        self.process.send(link.identity.address, message)

    def pace(self, median: int, now: float) -> int:
        """The hub keeps to the slower of the other hubs and its own edges."""
        heard = (link for link in self.links.values() if link.counted and now < link.heard_at + EDGE_LAG)
        rounds = sorted(self._current(link).round for link in heard)
        return min(median, rounds[len(rounds) // 2]) if rounds else median
