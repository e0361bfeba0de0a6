"""What a node is told on its own command line."""

from typing import NamedTuple

from daeron_node.runtime.faults import Faults


class NodeOptions(NamedTuple):
    join: str
    name: str
    out: str
    bind: str = ""
    advertise: str = ""
    secret_file: str = ""
    insecure: bool = False
    edge: bool = False
    objective: str = ""  # module:name
    faults: Faults = Faults()
    monitor: str = ""  # HOST:PORT for metrics and the health check
    outbound: bool = False
    socks: str = ""  # HOST:PORT of a proxy, which implies `outbound`
    data: str = ""  # the file to watch
    follow: bool = False
    once: bool = False
    method: str = ""  # module:name
    narrates: bool = False  # it has a terminal of its own, to which it tells its progress
