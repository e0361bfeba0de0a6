"""Makes a process's outgoing connections, straight or through a SOCKS proxy."""

from typing import TYPE_CHECKING

import zmq

from daeron_node.errors import InputError
from daeron_node.runtime.addresses import Address, connect, parse_address
from daeron_node.runtime.resolver import Resolver
from daeron_node.runtime.security import Security
from daeron_node.runtime.sockets import Socket, make_socket
from daeron_node.system import UNACKNOWLEDGED_MS

if TYPE_CHECKING:
    from daeron_node.runtime.socks import SocksBridge

_NEXT_ADDRESS_AFTER = 1.5


def parse_proxy(text: str) -> Address | None:
    if "@" in text:
        raise InputError("--socks takes HOST:PORT, and no user or password")
    bare = text.removeprefix("socks5://").removeprefix("socks5h://")
    return parse_address(bare, "--socks", needs_port=True) if text else None


class Dialer:
    def __init__(self, security: Security, proxy: Address | None = None) -> None:
        self.security, self.proxy = security, proxy
        self.resolver = Resolver(by_proxy=proxy is not None)
        self.bridge: SocksBridge | None = None
        if proxy is not None:
            from daeron_node.runtime import socks  # asyncio is slow to import

            self.bridge = socks.SocksBridge(proxy)

    def connect(self, sock: Socket, target: Address) -> None:
        """The target's host is one that the resolver gave."""
        if self.bridge is None:
            connect(sock, target)
        else:
            self.bridge.connect(sock, target)

    def proxy_trouble(self, target: Address) -> str:
        """What the proxy did when it was last asked for the target, if that failed."""
        return self.bridge.troubles.get(target, "") if self.bridge else ""

    def close(self, linger: int) -> None:
        """After the sockets that it has connected."""
        if self.bridge is not None:
            self.bridge.close(linger / 1000)

    def dial(self, target: Address, queue: int, now: float) -> "Connection | None":
        """To a node or a relay. None while the name is unknown, or if no socket can be had."""
        if not (host := self.resolver.current(target.host)):
            return None
        sock = None
        try:
            sock = make_socket(self.security.context, zmq.DEALER, queue)
            # Without this, messages pile up for a dead peer and are all replayed to its successor.
            sock.setsockopt(zmq.IMMEDIATE, 1)
            sock.setsockopt(zmq.TCP_MAXRT, UNACKNOWLEDGED_MS)
            self.security.protect_client(sock)
            self.connect(sock, target._replace(host=host))
        except (zmq.ZMQError, OSError):
            if sock is not None:
                sock.close()
            return None
        return Connection(sock, self.resolver, target.host, host, now)


class Connection:
    def __init__(self, sock: Socket, resolver: Resolver, name: str, host: str, now: float) -> None:
        self.socket, self.resolver = sock, resolver
        self.name, self.host = name, host  # the host as advertised, and its number
        self.opened_at, self.reached = now, False

    def has_moved(self, now: float) -> bool:
        """For one that is stuck: whether its name now stands for another address, which is worth a try."""
        if self.name == self.host:
            return False
        if not self.reached and now > self.opened_at + _NEXT_ADDRESS_AFTER:
            self.resolver.pass_over(self.name, self.host)
        return self.resolver.current(self.name) != self.host
