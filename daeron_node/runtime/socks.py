"""Connections through a SOCKS5 proxy, made by a thread to which ZeroMQ connects locally.

libzmq 4.3.5 speaks SOCKS itself, but aborts the process if a socket is closed after an error of the proxy.
"""

import asyncio
import contextlib
import ipaddress
import os
import socket
import struct
import threading
from dataclasses import dataclass, field
from functools import partial

from daeron_node.runtime.addresses import Address, numeric
from daeron_node.runtime.sockets import Socket
from daeron_node.system import local_listener, notice_dead_peers

_VERSION, _NO_PASSWORD, _CONNECT = 5, 0, 1
_IPV4, _NAME, _IPV6 = 1, 3, 4
_REPLIES = {2: "doesn't allow it", 3: "has no route there", 4: "can't reach that host", 5: "is refused there"}
_PATIENCE = 10.0
_PAUSE_AFTER_FAILURE = 0.25  # ZeroMQ connects again as soon as it is hung up on
_CHUNK = 2**16

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class ProxyError(Exception):
    pass


@dataclass
class Door:
    """The local endpoint that leads to one target."""

    endpoint: str
    server: asyncio.Server
    users: list[Socket] = field(default_factory=list)


class SocksBridge:
    def __init__(self, proxy: Address) -> None:
        self.proxy = proxy
        self.doors: dict[Address, Door] = {}
        self.troubles: dict[Address, str] = {}  # what the proxy did at the last attempt, if that failed
        self.carrying: set[asyncio.Task[None]] = set()
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()

    def connect(self, sock: Socket, target: Address) -> None:
        """Raises OSError if no descriptor is left."""
        if target not in self.doors:
            self._close_unused()
            self.doors[target] = asyncio.run_coroutine_threadsafe(self._open_door(target), self.loop).result()
        door = self.doors[target]
        door.users = [sock, *(user for user in door.users if not user.closed)]
        sock.connect(door.endpoint)

    def _close_unused(self) -> None:
        for target, door in list(self.doors.items()):
            if all(user.closed for user in door.users):
                self.loop.call_soon_threadsafe(self.doors.pop(target).server.close)
                self.troubles.pop(target, None)

    async def _open_door(self, target: Address) -> Door:
        listener, endpoint = local_listener()
        return Door(endpoint, await asyncio.start_server(partial(self._accept, target), sock=listener))

    def _accept(self, target: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = self.loop.create_task(self._carry(target, (reader, writer)))
        self.carrying.add(task)
        task.add_done_callback(self.carrying.discard)

    async def _carry(self, target: Address, inner: Stream) -> None:
        with contextlib.ExitStack() as open_ends:
            open_ends.callback(inner[1].close)
            try:
                async with asyncio.timeout(_PATIENCE):
                    outer = await asyncio.open_connection(self.proxy.host, self.proxy.port)
                    open_ends.callback(outer[1].close)
                    notice_dead_peers(outer[1].get_extra_info("socket"))
                    await _ask_for(target, *outer)
            except (OSError, EOFError, UnicodeError, ProxyError) as error:
                self.troubles[target] = _in_words(error)
                await asyncio.sleep(_PAUSE_AFTER_FAILURE)
                return
            self.troubles.pop(target, None)
            await asyncio.gather(_copy(inner[0], outer[1]), _copy(outer[0], inner[1]))

    def close(self, linger: float) -> None:
        """Waits for up to `linger` seconds for what the closed sockets had left to send."""
        if self.loop.is_closed():
            return
        asyncio.run_coroutine_threadsafe(self._wind_up(linger), self.loop).result()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    async def _wind_up(self, linger: float) -> None:
        for door in self.doors.values():
            door.server.close()
        if self.carrying:
            await asyncio.wait(self.carrying, timeout=linger)
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


async def _ask_for(target: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """The handshake of RFC 1928. A name goes to the proxy as it is, since only the proxy may know it."""
    writer.write(bytes((_VERSION, 1, _NO_PASSWORD)))
    version, method = await reader.readexactly(2)
    if version != _VERSION:
        raise ProxyError("doesn't speak SOCKS5")
    if method != _NO_PASSWORD:
        raise ProxyError("wants a password")
    writer.write(bytes((_VERSION, _CONNECT, 0)) + _packed(target.host) + struct.pack("!H", target.port))
    _, reply, _, kind = await reader.readexactly(4)
    if reply:
        raise ProxyError(_REPLIES.get(reply, f"fails with code {reply}"))
    host_length = {_IPV4: 4, _IPV6: 16}.get(kind) or (await reader.readexactly(1))[0]
    await reader.readexactly(host_length + 2)


def _packed(host: str) -> bytes:
    if numeric(host):
        address = ipaddress.ip_address(host)
        return bytes((_IPV4 if address.version == 4 else _IPV6,)) + address.packed
    name = host.encode("ascii")
    if len(name) > 255:
        raise ProxyError("can't be given so long a name")
    return bytes((_NAME, len(name))) + name


def _in_words(error: Exception) -> str:
    if isinstance(error, ProxyError):
        return str(error)
    if isinstance(error, socket.gaierror | UnicodeError):
        return "has an unknown name"
    if isinstance(error, OSError) and error.errno:
        return f"can't be reached ({os.strerror(error.errno)})"
    return "closes the connection" if isinstance(error, EOFError) else "doesn't answer"


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Closing the writer ends the copy in the other direction too."""
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(_CHUNK):
            writer.write(data)
            await writer.drain()
