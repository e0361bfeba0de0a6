"""The transport of nodes that listen on no port, driven by hand on loopback."""

import os
import random
import time

import pytest

from daeron.remote.client import Client
from daeron_node.protocol.codec import BadMessage
from daeron_node.runtime import frames as f
from daeron_node.runtime.addresses import Address
from daeron_node.runtime.fragments import Incoming, Outgoing
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.sockets import poll
from tests.processes.helpers import one_message
from tests.support.processes import daeron, wait_until


@pytest.fixture
def mesh_of(job):
    clients = []

    def make(listens=False):
        clients.append(Client(job.join))
        return Mesh(clients[-1].coordinator, Address("127.0.0.1") if listens else None)

    yield make
    for client in clients:
        client.close()


def delivers(sender, receiver, message, *others, seconds=20.0):
    """Offers the message as gossip is offered: again and again, until it arrives."""
    meshes, deadline, next_offer = (sender, receiver, *others), time.monotonic() + seconds, 0.0
    while (now := time.monotonic()) < deadline:
        if now >= next_offer:
            next_offer = now + 0.3
            sender.send(receiver.address, message, now)
            for mesh in meshes:
                mesh.tidy(now)
        owners = {sock: (mesh, events) for mesh in meshes for sock, events in mesh.sources()}
        for sock, _ in poll([(sock, events) for sock, (_, events) in owners.items()], 20):
            mesh = owners[sock][0]
            arrived = mesh.ready(sock, now)
            assert mesh is receiver or message not in arrived
            if message in arrived:
                return True
    return False


def test_a_relay_carries_small_and_large_messages(job, mesh_of):
    job.coordinator("--relay")
    a, b = mesh_of(), mesh_of()
    assert delivers(a, b, b"small")
    assert delivers(b, a, b"large" + os.urandom(5_000_000))


def test_without_relay_only_a_peer_carries_them(job, mesh_of):
    job.coordinator()
    wait_until(job.status)
    a, b = mesh_of(), mesh_of()
    assert not delivers(a, b, b"by the coordinator", seconds=1.2)
    assert all(tunnel.connection.reached for mesh in (a, b) for tunnel in mesh.routes.tunnels.values())

    peer = mesh_of(listens=True)
    assert delivers(peer, a, b"called back", b)
    assert delivers(a, b, b"by the peer", peer)
    assert peer.relay.forwarded_bytes > 0


@pytest.mark.parametrize("seed", range(5))
def test_fragments_survive_loss_repeats_and_a_receiver_that_starts_afresh(seed):
    chance, sender, receiver = random.Random(seed), Outgoing("b", "a"), Incoming()
    messages = [chance.randbytes(size) for size in (f.FRAGMENT_BYTES + 1, 20 * f.FRAGMENT_BYTES)]
    sender.waiting.extend(messages)
    wire, arrived, now, restarted = [], [], 0.0, False
    while sender.waiting or sender.message:
        now += 0.05
        sender.check_progress(now)
        sender.pump(lambda *frame: not wire.extend([frame] * chance.choice((0, 1, 1, 1, 1, 1, 2))), now)
        while wire:
            ack, whole = receiver.add(*wire.pop(0), now)
            arrived += [whole] if whole else []
            if chance.random() > 0.1:
                sender.acknowledge(ack, now)
            if ack.held == 10 and not restarted:
                receiver, restarted = Incoming(), True
    assert arrived == messages and restarted


@pytest.mark.parametrize(
    "frame",
    [
        f.MARKER,
        f.MARKER + b"\x09" + bytes(4),
        f.encode_frame(f.Data("a", "b"), b"x")[:-3],
        f.encode_frame(f.Data("a", "b")),
        f.encode_frame(f.Data("", "b"), b"x"),
        f.encode_frame(f.Data("a", "b", 1, 2, 2), b"x"),
        f.encode_frame(f.Data("a", "b", 1, 0, 10**6), b"x"),
        f.encode_frame(f.Data("a", "b"), bytes(f.FRAGMENT_BYTES + 1)),
        f.encode_frame(f.Attach("a", 1e9, ())),
        f.encode_frame(f.Seek("a", "b", ("c",) * 4, False)),
    ],
    ids=lambda frame: len(frame),
)
def test_a_bad_frame_is_refused(frame):
    with pytest.raises(BadMessage):
        f.decode_frame(frame)


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--outbound --bind :7001", "leave out --bind"), ("--socks me:word@127.0.0.1:1", "no user or password")],
)
def test_flags_that_contradict_are_refused(tmp_path, flags, words):
    node = ["node", "--join", "127.0.0.1:1", "--name", "a", "--synthetic", 0, "--out", tmp_path]
    one_message(daeron(*node, *flags.split()), words)
