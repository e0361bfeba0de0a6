"""Which peers an agent is in range of. A link is up while neither end leaves the other out."""

from daeron_node.protocol.messages import Body, JoinProbe, JoinRequest
from daeron_node.protocol.state import Identity, View

_WELCOME = 0.5  # seconds for which a newcomer is sent the view, since no program can have linked to it yet


class Reach:
    def __init__(self) -> None:
        self.names: frozenset[str] | None = None  # None for everybody
        self.peers: dict[str, Identity] = {}  # by name: the last that some view has listed
        self.by_address: dict[str, Identity] = {}
        self.welcome_until: dict[str, float] = {}

    def note_view(self, view: View, now: float) -> None:
        is_first = not self.peers
        for member in view.members:
            peer = member.identity
            if self.peers.get(peer.name) != peer:
                self.peers[peer.name] = peer
                self.welcome_until[peer.name] = now if is_first else now + _WELCOME
        self.by_address = {peer.address: peer for peer in self.peers.values()}

    def may_send(self, address: str, now: float) -> bool:
        if self.names is None or (peer := self.by_address.get(address)) is None:
            return True
        return peer.name in self.names or now < self.welcome_until[peer.name]

    def may_hear(self, sender: Identity, body: Body) -> bool:
        if self.names is None or sender.name in self.names or not self.peers:
            return True
        known = self.peers.get(sender.name)
        is_newcomer = known is None or known.process_id != sender.process_id
        return is_newcomer and isinstance(body, JoinProbe | JoinRequest)
