"""Outsiders speak the protocol perfectly here, so that only the secret stands between them and the job."""

import contextlib
import math
import os
import signal
import stat
from pathlib import Path

import msgpack
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from daeron_node.protocol.codec import decode, encode
from daeron_node.protocol.messages import (
    NOBODY,
    Envelope,
    Farewell,
    Hello,
    Job,
    JoinProbe,
    Ping,
    Pong,
    Query,
    Stop,
)
from daeron_node.protocol.state import Identity
from daeron_node.runtime.security import Security, read_secret
from tests.processes.helpers import Sites, expect_optimum, one_message, start_job
from tests.support.processes import daeron, read_log, wait_until


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)


def make_secret(path):
    path.write_text(os.urandom(32).hex())
    return path


def test_the_secret_is_private_and_never_replaced(tmp_path):
    path = tmp_path / "secret"
    done = daeron("secret", path, umask=0)
    secret = path.read_text().strip()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and len(read_secret(path)) == 32
    assert secret not in done.stdout + done.stderr
    one_message(daeron("secret", path), "exists")
    assert path.read_text().strip() == secret
    pasted = daeron("status", "--join", "127.0.0.1:1", "--secret-file", secret)
    one_message(pasted, "path of a file")
    assert secret not in pasted.stderr


@pytest.mark.parametrize("command", ["run", "coordinator", "node --join 127.0.0.1:1 --name a --synthetic 0"])
def test_listening_beyond_loopback_needs_a_secret(tmp_path, command):
    done = daeron(*command.split(), "--bind", "0.0.0.0:0", "--out", tmp_path)
    one_message(done, "--secret-file", "--insecure")


def test_commands_without_the_secret_are_told_so(job):
    secret, wrong = make_secret(job.folder / "secret"), make_secret(job.folder / "wrong")
    sites = start_job(job, "ab", shared=("--secret-file", secret))
    node = ["node", "--name", "c", "--data", sites.path("a"), "--out", job.out]
    attempts = {
        f"{words[0]}-{len(flags)}": [*words, "--join", job.join, *flags]
        for words in (["status", "--json"], ["stop"], node)
        for flags in ([], ["--secret-file", wrong])
    }
    attempts["node-2"][2] = "d"
    for name, words in attempts.items():
        job.start(name, *words)
    for name in attempts:
        assert job.processes[name].wait(60) == 2
        assert "secret" in job.output(name).splitlines()[-1] and "coef" not in job.output(name)
    assert len(expect_optimum(job, sites, "ab", secret_file=secret)["nodes"]) == 2

    written = [
        path.read_bytes() for path in [*job.out.rglob("*.*"), *job.folder.glob("*.output")] if path.is_file()
    ]
    written += [
        Path(f"/proc/{job.processes[name].pid}/cmdline").read_bytes() for name in ("coordinator", "a")
    ]
    keys = Security(None, read_secret(secret))
    for private in (secret.read_bytes(), read_secret(secret), keys.server[1], keys.client[1]):
        assert not any(private in content for content in written)


def dial(context, kind, address, keys):
    """A socket, and whether its handshake succeeded."""
    sock = context.socket(kind)
    if keys:
        sock.curve_serverkey, sock.curve_publickey, sock.curve_secretkey = keys
    ends = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
    monitor = sock.get_monitor_socket(ends)
    sock.connect(f"tcp://{address}")
    assert monitor.poll(30_000)
    event = recv_monitor_message(monitor)["event"]
    sock.disable_monitor()
    return sock, event == zmq.EVENT_HANDSHAKE_SUCCEEDED


def offer(sock, envelope):
    with contextlib.suppress(zmq.Again):
        sock.send(encode(envelope), zmq.NOBLOCK)


def test_only_the_secrets_own_key_gets_in(job, context):
    secret = make_secret(job.folder / "secret")
    sites = start_job(job, "ab", shared=("--secret-file", secret))
    node = job.status(secret)["nodes"][0]["address"]
    ours, theirs = Security(context, read_secret(secret)), Security(context, os.urandom(32))
    ear = context.socket(zmq.ROUTER)
    ours.protect_server(ear)
    sender = Identity("outsider", 1, 1, f"127.0.0.1:{ear.bind_to_random_port('tcp://127.0.0.1')}")
    outsiders = {
        "no secret": None,
        "another secret": (theirs.server[0], *theirs.client),
        "the server's public key": (ours.server[0], *zmq.curve_keypair()),
        "both public keys": (ours.server[0], ours.client[0], zmq.curve_keypair()[1]),
    }
    lines = []
    for name, keys in outsiders.items():
        (line, to_coordinator), (push, to_node) = (
            dial(context, zmq.DEALER, job.join, keys),
            dial(context, zmq.DEALER, node, keys),
        )
        assert not to_coordinator and not to_node, name
        for body in (Hello(), Query(), Stop()):
            offer(line, Envelope("", sender, body))
        offer(push, Envelope("", sender, Farewell()))  # had it arrived, it would be counted as dropped
        lines += [line, push]

    # The same steps with the right key do get through, so the refusals above mean something.
    member = (ours.server[0], *ours.client)
    (line, to_coordinator), (push, to_node) = (
        dial(context, zmq.DEALER, job.join, member),
        dial(context, zmq.DEALER, node, member),
    )
    assert to_coordinator and to_node
    line.send(encode(Envelope("", NOBODY, Hello())))
    assert line.poll(30_000) and isinstance(decode(line.recv()).body, Job)
    push.send(encode(Envelope("", sender, Farewell())))
    push.send(encode(Envelope("", sender, Ping())))
    wait_until(lambda: ours.answer_gate() or ear.poll(10), what="the node's answer")
    assert isinstance(decode(ear.recv_multipart()[1]).body, Pong)

    assert not any(sock.poll(0) for sock in lines)
    expect_optimum(job, sites, "ab", secret_file=secret)
    job.end("a", number=signal.SIGTERM)
    assert job.log("a", "exit")[0]["dropped"] == 1


@pytest.mark.parametrize("encrypted", [False, True])
def test_an_impostor_coordinator_learns_nothing(job, context, encrypted):
    impostor = context.socket(zmq.ROUTER)
    if encrypted:
        impostor.curve_server, impostor.curve_secretkey = True, zmq.curve_keypair()[1]  # and lets anyone in
    impostor.bind(f"tcp://{job.join}")
    node = job.node(
        "a", Sites(job.folder, "a").path("a"), "--secret-file", make_secret(job.folder / "secret")
    )
    assert node.wait(60) == 2 and "secret" in job.output("a")
    assert not impostor.poll(0)


def test_bad_messages_are_dropped_and_counted(job, context):
    sites = start_job(job, "ab", shared=("--insecure",))
    name = read_log(job.out / "coordinator.jsonl", "job")[0]["job"]
    version, kind, _, sender, _ = msgpack.unpackb(encode(Envelope(name, NOBODY, Query())))
    bad = [
        b"",
        b"GET / HTTP/1.1\r\n\r\n",
        encode(Envelope(name, NOBODY, Query()))[:-2],
        msgpack.packb([version + 1, kind, name, sender, []]),
        msgpack.packb([version, 999, name, sender, []]),
        msgpack.packb([version, kind, name, sender, [math.nan]]),
        msgpack.packb([version, kind, name, ["../../a", 1, 1, ""], []]),
        encode(Envelope("another job", NOBODY, JoinProbe())),
    ]
    ear, push, line = (context.socket(kind) for kind in (zmq.ROUTER, zmq.DEALER, zmq.DEALER))
    back = NOBODY._replace(address=f"127.0.0.1:{ear.bind_to_random_port('tcp://127.0.0.1')}")
    push.connect(f"tcp://{job.status()['nodes'][0]['address']}")
    line.connect(f"tcp://{job.join}")
    for sock, last in ((push, Ping()), (line, Hello())):
        for data in [*bad, encode(Envelope("", back, last))]:
            sock.send(data)
    assert ear.poll(30_000)
    wait_until(lambda: line.poll(100) and isinstance(decode(line.recv()).body, Job))
    expect_optimum(job, sites, "ab")
    job.end("a", "coordinator", number=signal.SIGTERM)
    assert job.log("a", "exit")[0]["dropped"] == len(bad)
    assert read_log(job.out / "coordinator.jsonl", "exit")[0]["dropped"] == len(bad)
