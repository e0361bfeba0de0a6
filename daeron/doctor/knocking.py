"""Plain TCP connections, since ZeroMQ doesn't say why one failed."""

import errno
import socket
import threading
import time
from collections.abc import Iterable

from daeron_node.runtime.addresses import Address

OPEN = "accepts a connection"
UNKNOWN = "has a name that is unknown here"
REFUSED = "refuses the connection"
SILENT = "doesn't answer"
NO_ROUTE = "can't be reached: no route, no such machine, or a firewall that rejects"

PATIENCE = 4.0  # Linux takes 3 s to say that no machine on the LAN has an address


class Knocks:
    """Tries all the addresses at once, in the background."""

    def __init__(self, addresses: Iterable[Address]) -> None:
        self.deadline = time.monotonic() + PATIENCE
        self.outcomes = dict.fromkeys(addresses, UNKNOWN)
        self.threads = {
            address: threading.Thread(target=self._try, args=(address,), daemon=True)
            for address in self.outcomes
        }
        for thread in self.threads.values():
            thread.start()

    def outcome(self, address: Address) -> str:
        self.threads[address].join(max(self.deadline - time.monotonic(), 0))
        return self.outcomes[address]

    def _try(self, address: Address) -> None:
        try:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return
        self.outcomes[address] = SILENT
        for family, kind, _, _, target in sorted(found, key=lambda entry: entry[0] != socket.AF_INET):
            try:
                with socket.socket(family, kind) as sock:
                    sock.settimeout(PATIENCE / len(found))
                    sock.connect(target)
            except TimeoutError:
                continue
            except OSError as error:
                if self.outcomes[address] != REFUSED:
                    self.outcomes[address] = REFUSED if error.errno == errno.ECONNREFUSED else NO_ROUTE
            else:
                self.outcomes[address] = OPEN
                return
