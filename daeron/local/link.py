"""What the owner of a local cluster gives its commands to, and hears its processes' events from."""

import sys
from typing import Any, Protocol

from daeron_node.shards.shard import Shard
from daeron_node.system import can_fork


class Link(Protocol):
    @property
    def ended(self) -> bool:
        """Whether no more processes can be started."""

    def send(self, command: dict[str, Any]) -> None:
        """Starts a process, or signals one."""

    def receive(self, wait: float) -> list[dict[str, Any]]:
        """The events that have come, or else the first to come within `wait` seconds."""

    def close(self) -> list[dict[str, Any]]:
        """Ends every process, and returns the last events."""


def open_link(inherited: dict[str, Shard] | None) -> tuple[Link, dict[str, Shard]]:
    """Also gives those of the shards that its processes can't inherit."""
    if sys.platform != "win32" and can_fork():
        from daeron.local.fork_link import ForkLink

        return ForkLink(inherited), {}
    from daeron.local.spawn_link import SpawnLink

    return SpawnLink(), dict(inherited or {})
