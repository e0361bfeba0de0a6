"""What the workers of a training job tell each other. Arrays go as little-endian bytes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Counters
from daeron_node.protocol.codec import BadMessage, pack, unpack

Singles = NDArray[np.float32]
Rates = tuple[tuple[float, ...], ...]  # for each parameter group: the learning rate, the momentum and so on


class Change(NamedTuple):
    """One addition to a writer's entry."""

    writer: int  # a process has one of its own, and takes another if it loses any of its changes
    number: int  # from 1
    steps: int
    places: bytes  # uint32, rising. Empty if there is a value for every parameter.
    values: bytes  # float32


class Update(NamedTuple):
    """To every member, each time that a worker shares its steps."""

    anchor: int
    change: Change
    pace: float  # seconds a step
    own_steps: int  # the place in its schedule
    rates: Rates
    squares_start: int = 0
    squares: bytes = b""  # bfloat16: a stretch of Adam's mean squared gradients


class Digest(NamedTuple):
    """What a worker holds. It is sent by the clock, so whatever is lost gets noticed."""

    anchor: int  # 0 while it has no model
    steps: int
    held: Counters  # rows: the writers, the last change of each, and the last that has left the log
    sent_at: float


class Echo(NamedTuple):
    """Answers a Digest, to time the link."""

    sent_at: float


class Want(NamedTuple):
    anchor: int
    held: Counters  # rows: writers, and the last change of each that the sender has


class Repair(NamedTuple):
    anchor: int
    changes: tuple[Change, ...]


class Outline(NamedTuple):
    """Says which changes a copy of the model includes."""

    anchor: int
    steps: int
    held: Counters  # rows: writers, and the last change of each


class Fetch(NamedTuple):
    download: int
    piece: int


class Piece(NamedTuple):
    download: int
    piece: int
    copy: int  # pieces of different copies don't fit together
    data: bytes
    outline: Outline | None  # with the first piece


Message = Update | Digest | Echo | Want | Repair | Fetch | Piece
_KINDS: tuple[type[Message], ...] = Message.__args__


def to_bytes(message: Message) -> bytes:
    return bytes([_KINDS.index(type(message))]) + pack(message)


def from_bytes(data: bytes) -> Message:
    if not data or data[0] >= len(_KINDS):
        raise BadMessage("unknown kind of message")
    message: Message = unpack(_KINDS[data[0]], data[1:])
    return message
