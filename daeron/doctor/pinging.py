"""Pings a job's nodes as a node on this machine would reach them."""

import os
import time

from daeron.doctor.knocking import PATIENCE
from daeron.remote.client import Client
from daeron_node.protocol.codec import BadMessage, decode, encode
from daeron_node.protocol.messages import NOBODY, Envelope, NodeView, Ping, Pong
from daeron_node.protocol.state import Identity
from daeron_node.runtime.addresses import is_outbound
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.sockets import poll

_REPEAT = 0.5


def present_nodes(client: Client) -> list[NodeView]:
    return [view for view in client.overview().nodes if view.state not in ("left", "dead")]


def ping_all(client: Client, mesh: Mesh, nodes: list[NodeView]) -> set[int]:
    """The process ids of those that answered. The coordinator's is NOBODY's."""
    sender = Identity("doctor", 0, int.from_bytes(os.urandom(7)) + 1, mesh.address)
    ping = Envelope("", sender, Ping())
    wanted = {view.identity.process_id for view in nodes}
    if not is_outbound(mesh.address):
        wanted.add(NOBODY.process_id)
    answered: set[int] = set()
    deadline, next_ping = time.monotonic() + PATIENCE, 0.0
    while wanted - answered and (now := time.monotonic()) < deadline:
        if now >= next_ping:
            next_ping = now + _REPEAT
            mesh.tidy(now)
            client.coordinator.receive()
            client.coordinator.send(ping)
            for view in nodes:
                if view.identity.process_id not in answered:
                    mesh.send(view.identity.address, encode(ping), now)
        for source, _ in poll(mesh.sources(), 100):
            for data in mesh.ready(source, now):
                try:
                    envelope = decode(data)
                except BadMessage:
                    continue
                if isinstance(envelope.body, Pong):
                    answered.add(envelope.sender.process_id)
    return answered
