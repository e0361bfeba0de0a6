"""Tells a job that has ended from one whose coordinator is down, which its nodes outlive."""

import socket

from daeron.remote.client import Client
from daeron_node.protocol.messages import Overview
from daeron_node.runtime.addresses import Address, is_outbound, seen_from

_MOST_TRIED = 32
_PATIENCE = 2.5  # Windows tries a closed port for 2 s


def has_ended(last: Overview | None, client: Client) -> bool:
    """Whether the ports of the coordinator and its last nodes are all closed. Silence proves nothing."""
    if last is None or not last.nodes or client.coordinator.dialer.proxy is not None:
        return False
    join = client.address
    views = sorted(
        (view for view in last.nodes if view.identity.address), key=lambda view: view.state != "live"
    )[:_MOST_TRIED]
    return _is_closed(join) and all(_is_closed(seen_from(join, view.identity.address)) for view in views)


def _is_closed(address: Address) -> bool:
    if is_outbound(address.host):
        return False
    try:
        socket.create_connection((address.host, address.port), _PATIENCE).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False
