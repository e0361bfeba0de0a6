"""Each node's port from here, and the way back. The doctor listens as a node would, and joins nothing."""

from collections.abc import Iterator
from typing import NamedTuple

from daeron.doctor.finding import Finding
from daeron.doctor.knocking import OPEN, Knocks
from daeron.doctor.outbound_checks import judge_without_port
from daeron.doctor.pinging import ping_all, present_nodes
from daeron.remote.client import Client
from daeron_node.errors import InputError
from daeron_node.protocol.messages import NOBODY, Hello, Job, NodeView, Ping, Pong
from daeron_node.runtime.addresses import (
    COORDINATOR_HOST,
    Address,
    choose_hosts,
    is_loopback,
    is_loopback_everywhere,
    is_outbound,
    parse_address,
    refuse_open_door,
    seen_from,
)
from daeron_node.runtime.mesh import Mesh
from daeron_node.system import descriptor_limit

_BACK = "way back"
_OUTBOUND = "--outbound; if it then reaches no node that listens, give the coordinator --relay"


class Listening(NamedTuple):
    bind: Address
    advertise: Address
    insecure: bool


class NodeChecks:
    def __init__(self, client: Client, listening: Listening) -> None:
        self.client, self.listening = client, listening
        self.public = client.ask(Hello(), Job).public
        self.sources = dict(client.ask(Ping(), Pong).hosts)
        self.nodes = present_nodes(client)
        self.answered: set[int] = set()  # process ids; the coordinator's is NOBODY's
        self.own, self.listens = Address(""), False

    def run(self) -> Iterator[Finding]:
        descriptor_limit()
        knocks = Knocks(self._where(view) for view in self.nodes if not is_outbound(view.identity.address))
        try:
            mesh = self._listen()
        except InputError as error:
            way_back = self._without_listening(error)
        else:
            self.answered = ping_all(self.client, mesh, self.nodes)
            mesh.close(0)
            way_back = self._way_back(knocks)
        # A node's silence is its own fault only if an answer could have arrived.
        audible = bool(self.answered) and not way_back.remedy
        yield from (self._judge(view, knocks, audible) for view in self.nodes)
        yield way_back

    def _where(self, view: NodeView) -> Address:
        return seen_from(self.client.coordinator.location, view.identity.address)

    def _listen(self) -> Mesh:
        listen, advertise, insecure = self.listening
        bind_host, host = choose_hosts(
            self.client.coordinator.location, listen.host, advertise.host, self.public
        )
        listen = listen._replace(host=bind_host)
        self.own = Address(host, advertise.port or listen.port)
        refuse_open_door(listen, self.client.security.named, insecure)
        mesh = Mesh(self.client.coordinator, listen, advertise._replace(host=host))
        self.own, self.listens = parse_address(mesh.address, "--advertise"), True
        return mesh

    def _judge(self, view: NodeView, knocks: Knocks, audible: bool) -> Finding:
        subject, where = f"node {view.identity.name}", self._where(view)
        answered = view.identity.process_id in self.answered
        if is_outbound(view.identity.address):
            if answered or audible or view.state != "live":
                return judge_without_port(self.client, view, answered)
            return Finding(subject, "is outbound, and can't be tried until the way back works")
        if self._is_proven_here(view):
            return Finding(subject, f"{where} is on this machine, and other nodes reach it")
        if view.state == "hung" and not answered:
            words = f"at {where}, has gone silent towards the coordinator too"
            return Finding(subject, words, "check that its machine is up and connected, and restart the node")
        if not answered and (outcome := knocks.outcome(where)) != OPEN:
            return self._unreachable(view, f"{where} {outcome}")
        if not answered and audible:
            if self._other_source(view):
                return self._unreachable(view, f"{where} {OPEN}, but this node doesn't answer there")
            return Finding(
                subject,
                f"{where} {OPEN}, but the node's answer doesn't reach this machine at {self._own_address()}",
                "let its machine connect to that address; if it can, the node is busy "
                "or another program has the port",
            )
        if view.state == "hung":
            words = f"{where} answers, but the coordinator doesn't hear from this node"
            return Finding(subject, words, f"let its machine connect to {self.client.address}")
        if view.state == "isolated":
            return Finding(
                subject,
                f"{where} can be reached from here, but the node is isolated: {view.trouble}",
                "mend the other nodes that fail here, or else run daeron doctor on this node's machine",
            )
        return Finding(subject, f"{where} {'answers' if answered else OPEN}")

    def _other_source(self, view: NodeView) -> str:
        """The host that the node's connection comes from, if it advertises another."""
        source, host = self.sources.get(view.identity.process_id, ""), self._where(view).host
        resolver = self.client.coordinator.resolver
        if not source or source == host or source in resolver.known.get(host, ()):
            return ""
        return "" if is_loopback(source) and host == self.client.coordinator.location.host else source

    def _unreachable(self, view: NodeView, words: str) -> Finding:
        subject, where = f"node {view.identity.name}", self._where(view)
        opening = f"open TCP port {where.port} in the firewall of {where.host}"
        told = view.identity.address.rpartition(":")[0].strip("[]")
        if self.public and is_loopback_everywhere(told):
            words += ": the node listens on loopback, since it began before the job spanned machines"
            return Finding(subject, words, "restart the node")
        if source := self._other_source(view):
            return Finding(
                subject,
                f"{words}, and the node connects from {source}: most likely its advertised address is wrong",
                f"restart it without --advertise, or with the address that others reach it at; "
                f"if {where} is that, {opening}",
            )
        return Finding(
            subject,
            f"{words}: most likely its port is blocked",
            f"{opening}, or restart the node with --bind :PORT for a port that is open; "
            "behind NAT or in a container, map a port and name it in --advertise. "
            f"If no port can be opened, restart the node with {_OUTBOUND}",
        )

    def _own_address(self) -> str:
        return f"port {self.own.port}" if self.own.host == COORDINATOR_HOST else str(self.own)

    def _way_back(self, knocks: Knocks) -> Finding:
        own, here = self._own_address(), seen_from(self.client.coordinator.location, str(self.own)).host
        # What comes from this very machine has crossed no firewall, so it counts only if nothing else could.
        callers = {
            view.identity.process_id
            for view in self.nodes
            if self._where(view).host != here
            and not is_outbound(view.identity.address)  # whose answer may have been relayed
            and view.state != "hung"
            and (view.identity.process_id in self.answered or self._should_have_answered(view, knocks))
        }
        if here != self.client.coordinator.location.host:
            callers.add(NOBODY.process_id)
        if callers & self.answered:
            return Finding(_BACK, f"the job reaches this machine at {own}")
        if self.answered and not callers:
            return Finding(_BACK, f"{own} answers; no other machine is there to try it")
        return Finding(
            _BACK,
            f"the job can't reach this machine at {own}",
            "open a TCP port in this machine's firewall and pass it as --bind :PORT, here and to the node; "
            "behind NAT or in a container, also pass --advertise HOST:PORT. "
            f"If no port can be opened, pass {_OUTBOUND}",
        )

    def _should_have_answered(self, view: NodeView, knocks: Knocks) -> bool:
        return knocks.outcome(self._where(view)) == OPEN and not self._other_source(view)

    def _is_proven_here(self, view: NodeView) -> bool:
        """The node that the flags are meant for is running. From inside, its mapped port may lead nowhere."""
        shared = view.in_model and sum(other.in_model for other in self.nodes) > 1
        return shared and not self.listens and view.identity.address == str(self.own)

    def _without_listening(self, error: InputError) -> Finding:
        if any(map(self._is_proven_here, self.nodes)):
            return Finding(_BACK, f"the job reaches the node that holds {self._own_address()}")
        return Finding(_BACK, "can't listen on this machine, so it was not tested", str(error))
