"""The node inside an optimiser: an agent's membership, status and log, and a worker's messages."""

from collections import deque
from collections.abc import Collection

import numpy as np

from daeron_node.agent.node import AgentNode
from daeron_node.node.group import InGroup
from daeron_node.protocol.messages import Envelope, Parcel
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import require
from daeron_node.protocol.state import Identity, View
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.training.messages import Message, from_bytes, to_bytes
from daeron_node.training.worker import Worker

_STEP_PERIOD = 0.25


class Outbox:
    """Any thread may put a message in."""

    def __init__(self) -> None:
        self.messages: deque[tuple[Collection[str], Message]] = deque()

    def put(self, names: Collection[str], message: Message) -> None:
        if names:
            self.messages.append((names, message))


class TrainingNode(AgentNode):
    """Its own table has one number, which stays 0. That table carries only the losses."""

    def __init__(
        self,
        identity: Identity,
        settings: Settings,
        stored: Checkpoint,
        pid: int,
        worker: Worker,
        outbox: Outbox,
    ) -> None:
        super().__init__(
            identity, settings, np.zeros(1), worker.terms.model, stored.job, stored.snapshot, pid
        )
        self.worker, self.outbox = worker, outbox
        self.addresses: dict[str, str] = {}  # of the members
        self.addressed_view: View | None = None

    def step_period(self) -> float:
        return _STEP_PERIOD

    def _from_peer(self, envelope: Envelope, now: float) -> None:
        if not isinstance(envelope.body, Parcel):
            super()._from_peer(envelope, now)
            return
        require(self.process.job and envelope.job == self.process.job, "the message is from another job")
        # A worker that is not yet in the view, or is about to be replaced there, will be asked again.
        if self.addresses.get(envelope.sender.name) == envelope.sender.address:
            self.worker.receive(envelope.sender.name, from_bytes(envelope.body.data), now)

    def _tick(self, _: None, now: float) -> None:
        super()._tick(None, now)
        if not isinstance(self.role, InGroup):
            return
        if (group := self.role.group).view is not self.addressed_view:
            self.addressed_view = group.view
            self.addresses = {peer.name: peer.address for peer in group.roll.peers}
        self.wake = min(self.wake, self.worker.tick(set(self.addresses), now))
        while self.outbox.messages:
            names, message = self.outbox.messages.popleft()
            parcel = Parcel(to_bytes(message))
            for name in self.addresses.keys() & names:
                self.process.send(self.addresses[name], parcel)
