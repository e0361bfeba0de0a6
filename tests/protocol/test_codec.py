import math
import random
import types
import typing

import msgpack
import numpy as np
import pytest

from benchmarks import fuzz
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MESSAGE_BYTES
from daeron_node.protocol.codec import BadMessage, OtherVersion, decode, encode
from daeron_node.protocol.declaration import Setting
from daeron_node.protocol.messages import KINDS, NOBODY, PROTOCOL_VERSION, Envelope, Gossip, Query, Uplink
from daeron_node.protocol.schema import Column, Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_capacity
from daeron_node.protocol.state import Identity, Site


def draw(hint, chance):
    """A random value of an annotated type."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated and isinstance(arguments[1], Setting):
        return draw(arguments[0], chance)
    if origin is typing.Annotated:
        shape = [chance.randrange(4) for _ in range(arguments[2])]
        cell = float if np.dtype(arguments[1]).kind == "f" else int
        return np.array([draw(cell, chance) for _ in range(math.prod(shape))], cell).reshape(shape[::-1]).T
    if origin in (types.UnionType, typing.Union):
        return None if chance.random() < 0.3 else draw(arguments[0], chance)
    if origin is tuple:
        items = arguments[:1] * chance.randrange(3) if arguments[-1] is Ellipsis else arguments
        return tuple(draw(item, chance) for item in items)
    if hint in (int, float, str, bool):
        return {
            int: chance.getrandbits(chance.randint(1, 62)),
            float: chance.uniform(-1, 1) * 10.0 ** chance.randint(-300, 299),
            str: "".join(chance.choices("aZ9é名 /\n\0", k=chance.randrange(6))),
            bool: chance.random() < 0.5,
        }[hint]
    fields = typing.get_type_hints(hint, include_extras=True).values()
    record = hint(*(draw(field, chance) for field in fields))
    return record._replace(name="node-é") if hint is Identity else record


def equal(first, second):
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if isinstance(first, tuple):
        return type(first) is type(second) and len(first) == len(second) and all(map(equal, first, second))
    return type(first) is type(second) and first == second


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_message_comes_back_exactly_and_no_part_of_it_passes(kind):
    chance = random.Random(kind.__name__)
    for _ in range(25):
        envelope = Envelope(draw(str, chance), draw(Identity, chance), draw(kind, chance))
        data = encode(envelope)
        assert equal(decode(data), envelope)
        for wrong in (data[: chance.randrange(len(data))], data + b"\0"):
            with pytest.raises(BadMessage):
                decode(wrong)


@pytest.mark.parametrize(("used", "most_bytes"), [(0, 2_000), (1_000, 10_000), (9_000, 81_000)])
def test_a_long_vector_costs_what_its_non_zeros_do(used, most_bytes):
    chance, vector = np.random.default_rng(0), np.zeros(10_001)
    vector[chance.choice(len(vector), used, replace=False)] = chance.normal(size=used)
    envelope = Envelope("job", NOBODY, Uplink(Site("a", 1, 1, 1.0, 1), None, total=vector))
    assert len(data := encode(envelope)) < most_bytes and equal(decode(data), envelope)


CLOCK = np.zeros((3, 1), dtype=np.int64)


@pytest.mark.parametrize(
    "body",
    [
        Query(math.nan),
        Query(-math.inf),
        Query("1"),
        Query({}),
        Query(msgpack.ExtType(1, b"")),
        Gossip(1, 1, 1, 1, CLOCK, np.array([[1.0, math.nan]])),
        Gossip(1, 1, 1, 1, CLOCK, np.array([[math.inf]])),
        Gossip(1, 1, 1, 1, CLOCK - 1, np.zeros((1, 1))),
        Gossip(-1, 1, 1, 1, CLOCK, np.zeros((1, 1))),
        Gossip(True, 1, 1, 1, CLOCK, np.zeros((1, 1))),
        Gossip(1, 1, 1, 1, CLOCK, np.zeros(1)),
        Uplink(Site("a", 1, 1, 1.0, 1), None, 1, 1, 1, 1, 1, (bytes(8), 2)),
        Uplink(Site("a", 1, 1, 1.0, 1), None, 1, 1, 1, 1, 1, (bytes(8), 8, b"\x03")),
        Uplink(Site("a", 1, 1, 1.0, 1), None, 1, 1, 1, 1, 1, (b"", 2**40, b"\0")),
    ],
    ids=str,
)
def test_wrong_types_shapes_and_values_are_refused(body):
    with pytest.raises(BadMessage):
        decode(encode(Envelope("job", NOBODY, body)))


@pytest.mark.parametrize("name", ["", "..", "../a", "a/b", "a\\b", ".a", "-a", "a\n", "a\0", "a" * 65])
def test_a_name_that_could_be_a_path_is_refused(name):
    with pytest.raises(BadMessage, match="name"):
        decode(encode(Envelope("job", NOBODY._replace(name=name), Query())))


def test_another_version_and_an_oversize_message_are_named():
    with pytest.raises(OtherVersion):
        decode(msgpack.packb([PROTOCOL_VERSION + 1, "laid out in some other way"]))
    with pytest.raises(BadMessage, match="larger"):
        decode(bytes(MAX_MESSAGE_BYTES + 1))


@pytest.mark.parametrize("seed", range(len(fuzz.JOBS)))
def test_nonsense_raises_nothing_in_a_live_job(seed):
    trial = fuzz.Trial(seed, share=0.05).run()
    assert trial.accepted > 10 and trial.checkpoints
    assert 0 < fuzz.fuzz_decoders(trial, 300) < 300


@pytest.mark.parametrize(("loss", "labels"), [("lad", ("a", "b")), ("multinomial", ())])
def test_columns_that_were_read_for_another_loss_are_refused(loss, labels):
    schema = Schema("y", (Column("x"),), labels=labels, multiclass=True)
    with pytest.raises(InputError, match="not read for the loss"):
        check_capacity(1, schema, Settings(loss=loss))
