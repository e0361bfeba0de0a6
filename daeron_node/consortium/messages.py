"""What the parties of a consortium send. The coordinator passes on requests and letters, and opens no letter.

An attempt is one run of one request. It lives only while every party keeps its process and its connection,
so nothing is ever sent twice: after any break, the analyst signs a new request.
"""

import hashlib
from typing import NamedTuple, get_args

from daeron_node.protocol.codec import BadMessage, OtherVersion, pack, unpack
from daeron_node.protocol.messages import PROTOCOL_VERSION
from daeron_node.protocol.questions import Asked
from daeron_node.protocol.settings import Settings

HELLO_EVERY = 0.5  # seconds


class Ticket(NamedTuple):
    """A site takes one request that holds its present ticket, and then draws another."""

    nonce: bytes
    results: int  # the length of its ledger


class Hello(NamedTuple):
    """A site is there, or an analyst wants a turn."""

    agreement: bytes  # its digest
    process: bytes  # drawn when it starts
    ticket: Ticket | None = None


class Welcome(NamedTuple):
    attempt: bytes  # the one that is under way, if any


class Occupied(NamedTuple):
    """Another process is connected with this site's key."""


class Differs(NamedTuple):
    terms: bytes  # of the coordinator's consortium file, in JSON


class Offer(NamedTuple):
    """It is this analyst's turn."""

    tickets: tuple[Ticket, ...]  # in the order of the sites


class Progress(NamedTuple):
    ahead: int = 0  # analyses that come first
    away: tuple[str, ...] = ()  # sites that are silent, or not connected
    differing: tuple[str, ...] = ()  # those of them that came with another consortium file
    working: tuple[str, ...] = ()  # sites whose turn it is to send something
    exchanges: int = 0


class Order(NamedTuple):
    """What an analyst wants."""

    kind: str
    settings: Settings
    options: tuple[tuple[str, str], ...] = ()  # what the kind takes beside the settings


class Request(NamedTuple):
    agreement: bytes
    analyst: str
    nonce: bytes
    tickets: tuple[Ticket, ...]
    order: Order


class Signed(NamedTuple):
    request: bytes
    signature: bytes

    @property
    def attempt(self) -> bytes:
        return hashlib.sha256(self.request).digest()


class Declined(NamedTuple):
    """A site won't take a signed request at all."""

    attempt: bytes
    reason: str
    is_stale: bool = False  # a new request may do


class Letter(NamedTuple):
    attempt: bytes
    sender: str
    receiver: str
    share: bytes  # masked; the seal vouches for it too
    sealed: bytes  # a Query, a Reply or an Outcome


class Query(NamedTuple):
    """From the runner. The counts are number 0, and need no query."""

    number: int
    asked: tuple[Asked, ...] | None = None  # numbered as the analysis lists them; None: the last again
    start: int = 0  # of the answer's numbers that are wanted
    stop: int = 0
    is_wide: bool = False
    present: bytes = b""  # in number 1: which of the counts are above 0, a byte for each
    is_cleared: bool = False  # the rules are met, so the ledger must hold these rows before more is sent


class Reply(NamedTuple):
    number: int
    objection: bytes  # padded, so that its length doesn't tell the coordinator who objects


class Outcome(NamedTuple):
    """From the runner. Only the analyst's has a result."""

    refusal: str = ""
    failure: str = ""
    result: bytes = b""


Message = Hello | Welcome | Occupied | Differs | Offer | Progress | Signed | Declined | Letter
Note = Query | Reply | Outcome


def encode(message: Message) -> bytes:
    return pack((PROTOCOL_VERSION, get_args(Message).index(type(message)), pack(message)))


def decode(data: bytes) -> Message:
    version, kind, body = unpack(tuple[int, int, bytes], data)
    if version != PROTOCOL_VERSION:
        raise OtherVersion(version)
    if kind >= len(get_args(Message)):
        raise BadMessage("unknown kind of message")
    message: Message = unpack(get_args(Message)[kind], body)
    return message


def encode_note(note: Note) -> bytes:
    return bytes([get_args(Note).index(type(note))]) + pack(note)


def decode_note(data: bytes) -> Note:
    if not data or data[0] >= len(get_args(Note)):
        raise BadMessage("unknown kind of letter")
    note: Note = unpack(get_args(Note)[data[0]], data[1:])
    return note
