"""A member's dealings with nodes outside its view: it invites them, or applies to their group."""

from daeron_node.errors import InputError
from daeron_node.gossip.gossiper import Gossiper
from daeron_node.membership.detector import FailureDetector
from daeron_node.membership.discovery import outranks
from daeron_node.node.hub import Hub
from daeron_node.node.process import Process
from daeron_node.protocol import messages as m
from daeron_node.protocol.state import Identity, Member


class Inviter:
    """Lives for one view."""

    def __init__(self, process: Process, hub: Hub, detector: FailureDetector, gossiper: Gossiper) -> None:
        self.process, self.hub, self.detector, self.gossiper = process, hub, detector, gossiper
        self.view, self.roll = process.learner.view, process.learner.roll
        self.outdated_at: float | None = None  # when a member first showed that it is in a better group

    def _own_invite(self, name: str) -> m.Invite:
        known = [peer.incarnation for peer in self.roll.peers if peer.name == name]
        return m.Invite(len(self.detector.heard), *self.view.key, max(known, default=0))

    def invite(self, outsider: Identity, now: float, with_state: bool = False) -> None:
        process, learner = self.process, self.process.learner
        if (slot := self.roll.slots.get(outsider.process_id)) is not None:
            self.gossiper.peer(slot).has_view = False
            self.gossiper.tell([slot], now)
        elif process.discovery.may_write("invite", outsider.address, now):
            invite, method = self._own_invite(outsider.name), learner.method
            if with_state:
                total = method.memory.total.copy()
                state = m.Handover(
                    self.view, learner.plan, total, method.point(), method.round, method.handover
                )
                invite = invite._replace(state=state)
            process.send(outsider.address, invite)

    def on_invite(self, sender: Identity, invite: m.Invite, now: float) -> None:
        process, from_member = self.process, sender.process_id in self.roll.slots
        process.discovery.answered()
        if invite.incarnation > process.identity.incarnation:
            raise InputError(f"a newer node has taken the name {process.identity.name!r}")
        if invite.leader == self.view.leader and invite.view_version <= self.view.version:
            return
        if not outranks(invite, self._own_invite(sender.name), from_member):
            if not from_member:
                self.invite(sender, now)
            return
        if from_member and self.outdated_at is None:
            self.outdated_at = now
        if process.discovery.may_write("join", sender.address, now):
            process.send(sender.address, self.join_request())

    def join_request(self) -> m.JoinRequest:
        process, hub = self.process, self.hub
        member = Member(process.identity, (process.site, *hub.sites()), hub.revision, process.patience)
        return m.JoinRequest(member, hub.schema(), self.view.version)
