"""The page's HTTP server. It listens on loopback, and answers only its own page, which has the token."""

import contextlib
import hmac
import importlib.util
import json
import os
import re
import secrets
import socketserver
import threading
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qs

from daeron.dashboard.feed import Feed
from daeron.dashboard.orders import Orders
from daeron_node.errors import DaeronError, InputError
from daeron_node.extras import require

_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:[0-9]{1,5})?")  # a tunnel may change the port
_OWN_FILES = {
    "/": ("page.html", "html"),
    "/page.css": ("page.css", "css"),
    "/page.js": ("page.js", "javascript"),
}
_HEADERS = {
    # Plotly writes its own style sheet into the page.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LONGEST_BODY = 8192
_MOST_THREADS = 64


def plotly_script() -> Path:
    """Found without importing plotly, none of whose Python is needed."""
    spec = importlib.util.find_spec("plotly")
    script = Path(spec.origin if spec and spec.origin else require("plotly", "dashboard").__file__ or "")
    return script.with_name("package_data") / "plotly.min.js"


class Dashboard(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows it would let another program share the port
    request_queue_size = 32

    def __init__(self, port: int = 0) -> None:
        self.plotly, self.token = plotly_script(), secrets.token_urlsafe(24)
        self.feed: Feed | None = None
        self.orders: Orders | None = None
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"the live page can't listen at port {port}: {error.strerror}") from None
        self.url = f"http://127.0.0.1:{self.server_address[1]}/?token={self.token}"

    def serve(self, feed: Feed, orders: Orders | None = None) -> None:
        """Without `orders` the page has no buttons."""
        self.feed, self.orders = feed, orders
        feed.thread.start()
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def server_close(self) -> None:
        if self.feed is not None:
            self.feed.close()
            self.shutdown()
        super().server_close()

    def verify_request(self, *_: object) -> bool:
        return threading.active_count() < _MOST_THREADS

    def handle_error(self, *_: object) -> None:
        """A browser that hangs up is not worth a traceback."""


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard
    timeout = 10

    def do_GET(self) -> None:
        path, server = self.path.partition("?")[0], self.server
        if not self._admitted():
            return
        if path in _OWN_FILES:
            name, kind = _OWN_FILES[path]
            text = files(__package__).joinpath(name).read_text(encoding="utf-8")
            self._answer(200, text.replace("{token}", server.token).encode(), f"text/{kind}")
        elif path == "/plotly.js":
            self._answer(200, server.plotly.read_bytes(), "text/javascript")
        elif path == "/state" and server.feed is not None:
            known = self._parameter("since")
            state = server.feed.state(int(known) if re.fullmatch("[0-9]{1,15}", known) else 0)
            self._json(state | {"controls": server.orders and server.orders.controls})
            if state["ended"]:
                server.feed.end_shown.set()
        else:
            self._answer(404, b"there is no such page")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "0")
        if not re.fullmatch("[0-9]{1,9}", length) or int(length) > _LONGEST_BODY:
            self._answer(413, b"the request is too long")
            return
        body, orders = self.rfile.read(int(length)), self.server.orders
        if not self._admitted():
            return
        if orders is None or self.path.partition("?")[0] != "/order":
            self._answer(404, b"only the page of `daeron run --dashboard` takes orders")
            return
        order = None
        with contextlib.suppress(ValueError, RecursionError):
            order = json.loads(body)
        match order:
            case {"action": str(action), "subject": str(subject)}:
                try:
                    orders.place(action, subject)
                    self._json({})
                except DaeronError as error:
                    self._json({"error": str(error)})
            case _:
                self._answer(400, b"an order is a JSON object with an action and a subject")

    def _parameter(self, name: str) -> str:
        return parse_qs(self.path.partition("?")[2]).get(name, [""])[0]

    def _admitted(self) -> bool:
        """The host is checked because another site's name can be made to resolve to loopback."""
        host = self.headers.get("Host", "")
        if not _HOST.fullmatch(host) or self.headers.get("Origin", f"http://{host}") != f"http://{host}":
            self._answer(403, b"this page answers only itself, at 127.0.0.1 or localhost")
        elif not hmac.compare_digest(self._parameter("token").encode(), self.server.token.encode()):
            self._answer(403, b"open the address that daeron printed, with its token")
        else:
            return True
        return False

    def _json(self, value: dict[str, Any]) -> None:
        self._answer(200, json.dumps(value).encode(), "application/json")

    def _answer(self, status: int, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (own | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Each request would put the token on the terminal."""
