"""One process of a local cluster, however it was started: it runs its command and tells how that ended."""

import contextlib
import json
import os
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from coordinator.server import CoordinatorOptions, run_coordinator
from daeron.local.handover import TIME_TO_LEAVE, load_parked_shard, write_line
from daeron_node.errors import DaeronError
from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.settings import Settings
from daeron_node.runtime.faults import Faults
from daeron_node.runtime.node import run_node
from daeron_node.runtime.options import NodeOptions
from daeron_node.runtime.signals import Ending
from daeron_node.shards.shard import Shard
from daeron_node.system import adopt


class Child:
    def __init__(self, command: dict[str, Any], events: int, lifeline: int, shards: dict[str, Shard]) -> None:
        self.command, self.events, self.lifeline, self.shards = command, events, lifeline, shards

    def run(self) -> NoReturn:
        status = 1
        try:
            work: Callable[[], None] = self._coordinator if "settings" in self.command else self._node
            work()
            status = 0
        except Ending:
            status = 0
        except MemoryError:
            self.tell(error="out of memory")
        except DaeronError as error:
            status = error.exit_status
            self.tell(error=str(error)[-3000:])
        except BaseException:
            self.tell(error=traceback.format_exc()[-3000:])
        finally:
            with contextlib.suppress(OSError, ValueError, AttributeError):
                sys.stdout.flush()  # a custom objective may have printed
            os._exit(status)

    def tell(self, **event: Any) -> None:
        with contextlib.suppress(OSError):  # the owner has gone
            write_line(self.events, {"name": self.command["name"], "pid": os.getpid(), **event})

    def _say(self, message: str) -> None:
        """Passes on what the owner can't see in the coordinator's status."""
        if message.startswith("warning") or "outran" in message:
            self.tell(warning=message[:1000])

    def _coordinator(self) -> None:
        self.shards.clear()
        run_coordinator(
            CoordinatorOptions(*self.command["options"]),
            unpack(Settings, pack(self.command["settings"])),
            self._say,
            lambda address: self.tell(address=str(address)),
            self.lifeline,
        )

    def _node(self) -> None:
        options = NodeOptions(*self.command["options"])
        options = options._replace(faults=Faults(*options.faults))
        key = self.command["shard"]
        inherited = self.shards.get(key)
        self.shards.clear()
        run_node(
            options,
            lambda *_: (inherited, 0) if inherited else load_parked_shard(key),
            self._say,
            self.lifeline,
        )


def main() -> NoReturn:
    """For a new interpreter. Its input holds the command, and ends when the process is to."""
    events = adopt(sys.argv[-1])
    # On Windows, loading a library can hang while another thread waits on standard input itself.
    orders = open(os.dup(0), "rb")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    line = orders.readline()
    if not line.endswith(b"\n"):
        os._exit(0)
    lifeline, holder = socket.socketpair()

    def wait_for_the_end() -> None:
        orders.read()
        holder.close()
        time.sleep(TIME_TO_LEAVE)
        os._exit(0)

    threading.Thread(target=wait_for_the_end, daemon=True).start()
    child = Child(json.loads(line), events, lifeline.fileno(), {})
    child.tell()
    child.run()
