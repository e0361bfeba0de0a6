"""Feeds damaged bytes to the decoders, and well-formed nonsense to live nodes, edges and a registry.

    python -m benchmarks.fuzz --seconds 600
    python -m benchmarks.fuzz --replay SEED

A decoder may raise BadMessage, and a node may stop with a message. Any other exception is a finding,
and so is a call that hangs, or a message that costs memory out of all proportion.
"""

import argparse
import json
import math
import random
import resource
import signal
import struct
import sys
import time
import traceback
import tracemalloc
import zlib
from collections import Counter, deque
from contextlib import suppress
from functools import partial

import msgpack
import numpy as np

from coordinator.actions import Publish, Reply, Store
from coordinator.keeping import KeepingRegistry
from coordinator.registry import Registry
from daeron_node.errors import DaeronError, InputError
from daeron_node.limits import MAX_MESSAGE_BYTES
from daeron_node.node.effects import COORDINATOR, Exit, Save, Send
from daeron_node.node.node import Node, compute
from daeron_node.protocol.codec import BadMessage, decode, encode
from daeron_node.protocol.messages import NOBODY, Envelope, Forget, Ping, Query, Stop
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.records.checkpoint import Checkpoint, from_bytes, to_bytes
from daeron_node.records.model import model_to_json
from daeron_node.records.result import to_model
from daeron_node.runtime.objectives import make_objective
from daeron_node.shards.shard import Shard

JOBS = [
    Settings(),
    Settings(loss="squared", l2=0.1, topology="ring"),
    Settings(loss="logistic", l1=0.01),
    Settings(loss="huber", constraint="ball:1"),
    Settings(method="plain", step=0.01),
    Settings(loss="logistic", holdout=0.3),
    Settings(loss="multinomial", tune="l2"),
    Settings(method="plain", step=0.01, memory="buffer", buffer=16),
    Settings(method="dgd", step=0.01),
    Settings(keep_departed=True),
    Settings(keep_departed=True, loss="logistic", l1=0.01),
]
COUNTS = [0, 1, 2, 3, 7, 64, 65, 2**20, 2**31, 2**40 - 1, 2**62 - 1]
NUMBERS = [0.0, -1.0, 1.0, 1e-300, 5e-324, 1e-12, 1e12, 1e150, -1e299, 1e299]
FOREIGN = [None, True, -1, 2**63, math.nan, math.inf, "", "../x", b"", [], [[]], {}, {"a": 1}]
MOST_BYTES = 4 * MAX_MESSAGE_BYTES  # that decoding one message may allocate
HANG = 30  # seconds of processor time, for a trial that takes a fraction of one


def leaves(value):
    """So that a field deep in a record is changed as often as one at its top."""
    if not isinstance(value, list) or not value:
        return 1
    return 3 if isinstance(value[0], bytes) else sum(map(leaves, value))


def mutate_tree(value, chance):
    """Changes one part of an unpacked message, mostly into something that is still well-formed."""
    if chance.random() < 0.02:
        return chance.choice(FOREIGN)
    if isinstance(value, list) and value:
        if isinstance(value[0], bytes):
            return mutate_array(value, chance)
        place, copy = chance.choices(range(len(value)), [leaves(item) for item in value])[0], list(value)
        roll = chance.random()
        if roll < 0.94:
            copy[place] = mutate_tree(copy[place], chance)
        elif roll < 0.96:
            del copy[place:]
        elif roll < 0.98:
            copy.insert(place, chance.choice(copy))
        else:
            chance.shuffle(copy)
        return copy
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return chance.choice([*COUNTS, *[min(value + 1, 2**62), max(value - 1, 0)] * 4])
    if isinstance(value, float):
        return chance.choice([*NUMBERS, -value, 2 * value])
    if isinstance(value, str):
        return chance.choice(["", "a", "b", "x0", "y", "converged", "é\x1b", value + "1", "x" * 5000])
    return chance.choice([*FOREIGN, 0.0, 1e299, ["a"], [0.0], [1]])


def mutate_array(value, chance):
    data, *shape = value
    if len(data) % 8 or not all(type(size) is int and 0 <= size < 100 for size in shape):
        return value
    cells = np.frombuffer(data, "<i8").copy()
    if chance.random() < 0.3 or not len(cells):
        shape = [chance.choice([0, 1, size, size + 1, max(size - 1, 0)]) for size in shape]
        return [np.resize(cells, math.prod(shape)).tobytes(), *shape]
    where = slice(None) if chance.random() < 0.3 else chance.randrange(len(cells))
    if chance.random() < 0.3:
        cells[where] = chance.choice(COUNTS)
    else:
        cells.view("<f8")[where] = chance.choice([*NUMBERS, math.nan])
    return [cells.tobytes(), *shape]


def mutate_record(data, chance, keep=0):
    """The first `keep` fields stay, so that the message gets past the checks of its envelope."""
    tree = msgpack.unpackb(data)
    head, rest = tree[:keep], tree[keep:]
    for _ in range(chance.choice([1, 1, 1, 2, 4])):
        rest = mutate_tree(rest, chance)
    return msgpack.packb(head + rest if isinstance(rest, list) else rest)


def mutate_bytes(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 8])):
        at = chance.randrange(len(data) + 1)
        new = chance.choice([chance.randbytes(1), chance.randbytes(4), b"", b"\xdd\0\0\xff\xff", b"\xd6\xff"])
        data[at : at + chance.choice([0, 1, 1, 1, 4, len(data)])] = new
    return bytes(data)


class Trial:
    """A small job in memory, in which a share of the envelopes also arrives changed or at a wrong address."""

    def __init__(self, seed, share):
        self.chance, self.share, self.now = random.Random(seed), share, 0.0
        self.settings = JOBS[seed % len(JOBS)]._replace(timeout=0.3)
        self.names = ["a", "b", "c", *(["edge"] if self.settings.method != "dgd" else [])]
        self.rows = np.random.default_rng(seed).normal(size=(len(self.names), 12, 3))
        self.nodes, self.stored, self.mail = {}, {}, deque()
        self.messages, self.checkpoints, self.summaries = {}, [], {}
        self.accepted = 0
        self.last = None
        for name in (COORDINATOR, *self.names):
            self.start(name)

    def start(self, name):
        stored = self.stored.get(name) or Checkpoint("", self.settings, None)
        if name == COORDINATOR:
            keeping = partial(KeepingRegistry, self.summaries.values(), lambda: self.now)
            make = keeping if self.settings.keep_departed else Registry
            self.registry = make(self.settings, "job", self.now, stored.job, stored.snapshot, grace=0.0)
            return
        rows, labels = (
            self.rows[self.names.index(name)],
            ("0", "1") * (self.settings.loss in ("logistic", "multinomial")),
        )
        schema = Schema(
            "y", (Column("x0"), Column("x1")), labels, multiclass=self.settings.loss == "multinomial"
        )
        shard = Shard(rows[:, :2].copy(), 1.0 * (rows[:, 2] > 0) if labels else rows[:, 2].copy(), schema)
        identity = Identity(name, stored.incarnation + 1, self.chance.getrandbits(56) + 1, name)
        self.nodes[name] = Node(
            identity,
            self.settings,
            *make_objective(shard, self.settings),
            stored.job,
            stored.snapshot,
            edge=name == "edge",
        )

    def run(self, turns=120):
        chance = self.chance
        with np.errstate(all="ignore"):
            for turn in range(turns):
                self.now += chance.choice([0.002, 0.01, 0.05])
                if turn % 30 == 29:
                    self.restart(chance.choice([COORDINATOR, *self.names]))
                    self.post("client", COORDINATOR, Envelope("", NOBODY, Query()))
                    self.post("client", COORDINATOR, Envelope("", NOBODY, Forget(chance.choice(self.names))))
                    self.post("client", chance.choice(self.names), Envelope("", NOBODY, Ping()))
                for _ in range(min(len(self.mail), 200)):
                    self.deliver(*self.mail.popleft())
                self.answer(self.registry.tick(self.now))
                for name in self.names:
                    self.carry_out(name, self.nodes[name].tick(self.now))
                    self.work(name)
            self.post("client", COORDINATOR, Envelope("", NOBODY, Stop()))
        return self

    def work(self, name):
        node = self.nodes[name]
        try:
            for _ in range(3):
                if node is self.nodes[name] and (task := node.take_task(self.now)):
                    self.carry_out(name, node.finish_task(task, compute(task), self.now))
        except DaeronError as error:
            self.carry_out(name, node.fail(error))

    def restart(self, name):
        if name != COORDINATOR and self.chance.random() < 0.5:
            self.carry_out(name, self.nodes[name].leave())
        else:
            self.start(name)

    def post(self, source, target, envelope):
        data, chance = encode(envelope), self.chance
        self.messages[type(envelope.body), len(data) // 32] = data
        # Each kind gets its turn, though most envelopes are gossip.
        rare = type(envelope.body).__name__ not in ("Gossip", "Uplink", "Downlink")
        if chance.random() < self.share * (4 if rare else 1):
            anywhere = chance.choice([COORDINATOR, *self.names])
            wrong = mutate_record(data, chance, keep=chance.choice([2, 4, 4, 4]))
            self.mail.append((source, anywhere if chance.random() < 0.1 else target, wrong, True))
        self.mail.append((source, target, data, False))

    def deliver(self, source, target, data, changed):
        try:
            envelope = decode(data)
        except BadMessage:
            return
        if changed:
            self.accepted, self.last = self.accepted + 1, (target, envelope)
        if target == COORDINATOR:
            self.answer(self.registry.receive(source.encode(), envelope, self.now))
        elif node := self.nodes.get(target):
            receive = node.receive_from_coordinator if source == COORDINATOR else node.receive
            self.carry_out(target, receive(envelope, self.now))

    def answer(self, actions):
        for action in actions:
            if isinstance(action, Reply):
                self.post(
                    COORDINATOR, action.route.decode(), Envelope(self.registry.job, NOBODY, action.body)
                )
            elif isinstance(action, Store) and action.kept:
                self.summaries[action.name] = action.kept
            elif isinstance(action, Publish):
                self.store(COORDINATOR, Checkpoint(self.registry.job, self.settings, action.snapshot))

    def carry_out(self, name, effects):
        process = self.nodes[name].process
        for effect in effects:
            if isinstance(effect, Send):
                self.post(name, effect.address, Envelope(process.job, process.identity, effect.body))
            elif isinstance(effect, Save):
                self.store(
                    name,
                    Checkpoint(process.job, self.settings, effect.snapshot, process.identity.incarnation),
                )
        if any(isinstance(effect, Exit) for effect in effects):
            self.start(name)

    def store(self, name, checkpoint):
        data = to_bytes(checkpoint)
        self.checkpoints.append(data)
        self.stored[name] = read_checkpoint(data)
        write_out(checkpoint)


def write_out(checkpoint):
    if checkpoint.snapshot is not None:
        json.dumps(model_to_json(to_model(checkpoint.settings, checkpoint.snapshot)))


def read_checkpoint(data):
    try:
        checkpoint = from_bytes(data)
    except (BadMessage, InputError):
        return None
    write_out(checkpoint)
    return checkpoint


def fuzz_decoders(trial, count):
    """Returns how many of `count` damaged inputs were accepted."""
    chance, messages, accepted = trial.chance, list(trial.messages.values()), 0
    for _ in range(count):
        mutate = chance.choice([mutate_bytes, mutate_record])
        if trial.checkpoints and chance.random() < 0.4:
            whole = chance.choice(trial.checkpoints)
            body = mutate(whole[16:], chance)
            # With a right checksum, or nothing would get past it.
            data = whole[:12] + struct.pack("<I", zlib.crc32(body, whole[8])) + body
            accepted += bool(read_checkpoint(data if chance.random() < 0.9 else mutate_bytes(whole, chance)))
        else:
            with suppress(BadMessage):
                accepted += bool(decode(mutate(chance.choice(messages), chance)))
    return accepted


def bombs():
    """Messages that are cheap to send and could be dear to unpack."""

    def array(length):
        return b"\xdd" + struct.pack(">I", length)

    yield "nested lists that claim to be long", array(100_000) * 1000 + bytes(100_000)
    for size in (2**20 - 8, MAX_MESSAGE_BYTES - 4096):
        for name, item in (("empty lists", b"\x90"), ("short lists", b"\x91\x91\x00"), ("texts", b"\xa2ab")):
            block = array(10_000) + item * 10_000
            yield f"{size >> 10} KiB of {name}", array(size // len(block)) + block * (size // len(block))
    block = array(100_000) + b"\xa2ab" * 99_999
    yield "long lists, each the last item of another", block * (MAX_MESSAGE_BYTES // len(block)) + b"\0"


def cost_of(data):
    tracemalloc.start()
    with suppress(BadMessage):
        decode(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def hang(*_):
    raise TimeoutError(f"no end after {HANG} s")


def fuzz_once(seed, counts):
    trial = Trial(seed, share=[0.01, 0.05, 0.2][seed % 3])
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
    try:
        trial.run()
        counts["damaged inputs still well-formed"] += fuzz_decoders(trial, 500)
        counts["damaged inputs to the decoders"] += 500
    except Exception as error:
        error.add_note(f"the last changed envelope, and its receiver: {trial.last}")
        raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        counts.update({"jobs": 1, "well-formed nonsense in live jobs": trial.accepted})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, and show its traceback")
    args = parser.parse_args()
    signal.signal(signal.SIGVTALRM, hang)
    counts, findings = Counter(), {}
    if args.replay is not None:
        return fuzz_once(args.replay, counts)
    seed, end = args.seed, time.monotonic() + args.seconds
    while time.monotonic() < end:
        try:
            fuzz_once(seed, counts)
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "numpy" not in frame[0]]
            place = f"{type(error).__name__} in {frames[-1].name}, {frames[-1].filename}:{frames[-1].lineno}"
            if place not in findings:
                print(f"seed {seed}: {place}: {str(error)[:200]}", flush=True)
            findings.setdefault(place, []).append(seed)
        seed += 1
    for what, count in counts.items():
        print(f"{count:12,}  {what}")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB")
    for name, data in bombs():
        cost = cost_of(data)
        print(f"{cost / 2**20:8.1f} MiB to refuse {name}")
        if cost > MOST_BYTES:
            findings[name] = []
    print(f"{len(findings)} findings")
    for place, seeds in findings.items():
        print(f"  {place}  {seeds[:5] or ''}")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
