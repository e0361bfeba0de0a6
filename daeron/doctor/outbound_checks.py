"""The checks for a node that listens on no port: on this machine, or elsewhere in the job."""

from collections.abc import Iterator

from daeron.doctor.finding import Finding
from daeron.doctor.pinging import ping_all, present_nodes
from daeron.remote.client import Client
from daeron_node.protocol.messages import NodeView
from daeron_node.runtime.addresses import is_outbound, seen_from
from daeron_node.runtime.mesh import Mesh

_RELAY = "restart the coordinator with --relay"


def check_outbound(client: Client) -> Iterator[Finding]:
    nodes = present_nodes(client)
    mesh = Mesh(client.coordinator, None)
    answered = ping_all(client, mesh, nodes)
    mesh.close(0)
    for view in nodes:
        yield judge_without_port(client, view, view.identity.process_id in answered)
    if not nodes:
        yield Finding(
            "nodes", "none yet; this one will need a peer that listens, or a coordinator with --relay"
        )


def judge_without_port(client: Client, view: NodeView, answered: bool) -> Finding:
    """For a node of which one end, it or this machine, is outbound."""
    subject, address = f"node {view.identity.name}", view.identity.address
    where = (
        "is outbound, and" if is_outbound(address) else str(seen_from(client.coordinator.location, address))
    )
    if answered and view.state != "isolated":
        return Finding(subject, f"{where} answers")
    if view.state == "hung":
        remedy = "check that its machine is up and connected, and restart the node"
        return Finding(subject, f"{where} has gone silent towards the coordinator too", remedy)
    words = f"{where} has no way to {'the other nodes' if answered else 'this machine'}"
    if client.coordinator.relays:
        return Finding(subject, words, "the coordinator relays, so the node is busy or stuck; see its log")
    return Finding(subject, words, f"{_RELAY}, or open the port of a node that both ends can connect to")
