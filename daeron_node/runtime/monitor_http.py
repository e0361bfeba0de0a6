"""/healthz and /metrics, served from a thread so that a wedged loop can be reported."""

import importlib.util
import os
import socket
import socketserver
import threading
from collections.abc import Callable, Iterable, Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any

from daeron_node.errors import InputError
from daeron_node.records.files import Warn
from daeron_node.runtime.addresses import Address, parse_address, resolve

Health = Callable[[], tuple[bool, str]]
Readings = Callable[[], Iterable[tuple[str, str, float | dict[str, int] | None]]]

_NO_METRICS = "/metrics needs prometheus-client: in daeron's folder, run pip install '.[metrics]'"
_MOST_CONNECTIONS = 32


class Server(socketserver.ThreadingTCPServer):
    """Unlike http.server's, it looks up no name when it binds."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows it would let another process share the port

    def __init__(self, host: str, port: int, health: Health, readings: Readings) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.health, self.readings = health, readings
        self.has_metrics = importlib.util.find_spec("prometheus_client") is not None
        super().__init__((host, port), Handler)

    def verify_request(self, *_: object) -> bool:
        return threading.active_count() < _MOST_CONNECTIONS

    def handle_error(self, *_: object) -> None:
        """A scraper that hangs up is not worth a traceback."""

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, meaning, value in self.readings():
            if isinstance(value, dict):
                family = GaugeMetricFamily(name, meaning, labels=["state"])
                for state, count in value.items():
                    family.add_metric([state], count)
                yield family
            elif value is not None:
                yield (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                    name, meaning, value
                )


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/healthz":
            healthy, words = self.server.health()
            self._answer(200 if healthy else 503, words)
        elif path != "/metrics":
            self._answer(404, "there are /healthz and /metrics")
        elif not self.server.has_metrics:
            self._answer(501, _NO_METRICS)
        else:
            from prometheus_client import generate_latest

            self._answer(200, generate_latest(self.server).decode().rstrip(), "text/plain; version=0.0.4")

    def _answer(self, status: int, text: str, kind: str = "text/plain") -> None:
        body = f"{text}\n".encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Probes come every few seconds, and would drown the process's own messages."""


def serve(health: Health, readings: Readings, text: str, say: Warn) -> None:
    address = parse_address(text, "--monitor")
    if address.last_port or not (address.port or text.endswith(":0") or text == "0"):
        raise InputError(f"--monitor {text!r} is not PORT or HOST:PORT")
    hosts = resolve(address.host or "127.0.0.1")
    if not hosts:
        raise InputError(f"--monitor can't listen at {address}: the host name is unknown")
    try:
        server = Server(hosts[0], address.port, health, readings)
    except OSError as error:
        raise InputError(
            f"--monitor can't listen at {Address(hosts[0], address.port)}: {error.strerror}"
        ) from None
    threading.Thread(target=server.serve_forever, args=(60,), daemon=True).start()
    where = f"http://{Address(hosts[0], server.server_address[1])}"
    say(f"serving {where}/healthz" + (" and /metrics" if server.has_metrics else f"; {_NO_METRICS}"))
