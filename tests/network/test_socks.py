"""A SOCKS proxy that goes away, refuses, or has nothing behind it."""

import signal
import socket
import socketserver
import subprocess
import threading
import time

import pytest

from tests.network.hosts import need_tools
from tests.processes.helpers import Sites, expect_optimum, states
from tests.support.processes import free_port, wait_until

OUTAGE = 30


def start_proxy(job, port):
    command = ["microsocks", "-i", "127.0.0.1", "-p", str(port)]
    job.started.append(proxy := subprocess.Popen(command, stderr=subprocess.DEVNULL))
    return proxy


def test_a_node_outlives_its_proxy_and_its_coordinator(job):
    need_tools("microsocks")
    sites, port = Sites(job.folder, "ab"), free_port()
    socks = ["--socks", f"127.0.0.1:{port}"]
    proxy = start_proxy(job, port)
    job.coordinator()
    node = job.node("a", sites.path("a"), *socks)
    job.node("b", sites.path("b"))
    watcher = job.start("watcher", "status", "--join", job.join, "--watch", "--json", *socks)
    expect_optimum(job, sites, "ab")
    wait_until(lambda: '"nodes"' in job.output("watcher"))

    proxy.kill()
    back_at = time.monotonic() + OUTAGE
    expect_optimum(job, sites, "b")
    assert job.start("status", "status", "--join", job.join, *socks).wait(30) == 1
    assert "can't be reached" in job.output("status")
    with pytest.raises(subprocess.TimeoutExpired):
        node.wait(back_at - time.monotonic())
    start_proxy(job, port)
    expect_optimum(job, sites, "ab")

    job.end("coordinator")
    wait_until(lambda: "is refused there" in job.output("watcher"))
    job.start("coordinator")
    expect_optimum(job, sites, "ab")
    assert watcher.poll() is None and job.end("a", number=signal.SIGTERM) == [0]
    wait_until(lambda: states(job)["a"] == "left", what="its farewell, which the proxy must still get")


ANSWERS = {
    "doesn't allow it": [b"\5\0", b"\5\2\0\1" + bytes(6)],
    "wants a password": [b"\5\xff"],
    "doesn't speak SOCKS5": [b"HTTP/1.1 400 Bad Request\r\n\r\n"],
    "closes the connection": [b""],
}


class Refuse(socketserver.BaseRequestHandler):
    def handle(self):
        for answer in self.server.answers:
            if self.request.recv(512):
                self.request.sendall(answer)
        self.request.shutdown(socket.SHUT_WR)


def test_a_proxy_that_refuses_is_named(job):
    servers, commands = [], {}
    for number, (words, answers) in enumerate(ANSWERS.items()):
        servers.append(server := socketserver.ThreadingTCPServer(("127.0.0.1", 0), Refuse))
        server.answers = answers
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        flags = ["--join", job.join, "--socks", f"127.0.0.1:{server.server_address[1]}"]
        job.start(f"ask-{number}", ("doctor", "status")[number % 2], *flags)
        commands[f"ask-{number}"] = words
    try:
        for name, words in commands.items():
            assert job.processes[name].wait(60) == 1
            assert words in job.output(name) and "Traceback" not in job.output(name)
    finally:
        for server in servers:
            server.shutdown()
            server.server_close()
