"""How the replicas come to agree: changes are pushed, missed ones are pulled, and failing that the model is.

A worker downloads a peer's model when it has none, or when the peer is further on and its log can't make up
the difference. It then adds again, from its own log, whatever that model lacks.
"""

import math
from collections.abc import Callable, Collection

import numpy as np

from daeron_node.protocol.shapes import require
from daeron_node.training.download import Download, Uploads
from daeron_node.training.messages import (
    Change,
    Digest,
    Echo,
    Fetch,
    Message,
    Outline,
    Piece,
    Repair,
    Singles,
    Update,
    Want,
)
from daeron_node.training.replica import Replica, Waiting, bytes_of, check_change, is_finite, log_capacity
from daeron_node.training.squares import Halves, read_halves

_BEAT = 0.1
_BEAT_PER_MEMBER = 0.025
_ANSWER_SLACK = 0.01
_REPAIR_BYTES = 2**19
_SILENCE = 3.0  # after which a peer's digest no longer counts
_NO_WRITERS = np.zeros((3, 0), np.int64)


class Peer:
    def __init__(self, digest: Digest, now: float) -> None:
        self.digest = digest
        self.heard_at = now


class Spread:
    def __init__(
        self,
        name: str,
        size: int,
        has_squares: bool,
        send: Callable[[Collection[str], Message], None],
        new_serial: Callable[[], int],
    ) -> None:
        self.name, self.size, self.send, self.new_serial = name, size, send, new_serial
        self.replica: Replica | None = None
        # The pooled squares of a moment ago, which go with the model to a newcomer.
        self.squares: Halves = np.zeros(size * has_squares, "<u2")
        self.writer = new_serial()
        self.members: set[str] = set()  # the others
        self.peers: dict[str, Peer] = {}
        self.waiting = Waiting(log_capacity(size))
        self.uploads = Uploads(self.freeze, new_serial)
        self.download: Download | None = None
        self.has_downloaded = False
        self.losses = 0  # replacements that dropped some of this worker's changes
        self.round_trips: dict[str, float] = {}
        self.want_again_at: dict[int, float] = {}  # by writer
        self.beat_at = -math.inf

    # The model as a whole

    def freeze(self) -> tuple[Outline, bytes]:
        assert self.replica is not None
        total = self.replica.total.astype("<f4", copy=False)
        return self.replica.outline(), b"".join((total.data, self.squares.data))

    def thaw(self, outline: Outline, data: bytes | bytearray) -> None:
        """Takes in what `freeze` gave."""
        fits = len(data) == 4 * self.size + self.squares.nbytes and len(outline.held) == 2
        require(fits and outline.anchor, "a copy doesn't fit the model")
        total = np.frombuffer(data, "<f4", self.size)
        require(is_finite(total), "a copy of the model is not finite")
        self.squares = read_halves(memoryview(data)[total.nbytes :]).copy()
        self._replace(Replica(outline, total.astype(np.float32)))

    def found(self, start: Singles) -> None:
        """A second start takes a higher anchor, so that the peers prefer it to the first."""
        anchor = self.new_serial() + (self.replica.anchor if self.replica else 0)
        self._replace(Replica(Outline(anchor, 0, _NO_WRITERS[:2]), start))

    def _replace(self, new: Replica) -> None:
        old, self.replica = self.replica, new
        if old is not None and old.anchor == new.anchor:
            for writer in old.numbers:
                for change in old.changes_after(writer, new.number(writer)):
                    new.add(change)
        for change in self.waiting.take_all(new.anchor):
            self._take(new.anchor, change)
        if old is not None and (
            old.anchor != new.anchor or old.number(self.writer) > new.number(self.writer)
        ):
            # A peer may hold the lost changes, so their numbers must never be used again.
            self.losses += old.number(self.writer) > 0
            self.writer = self.new_serial()
        self.uploads.latest = self.download = None
        self.beat_at = -math.inf

    # This worker's changes

    def write(self, steps: int, places: bytes, values: bytes) -> Change:
        assert self.replica is not None
        change = Change(self.writer, self.replica.number(self.writer) + 1, steps, places, values)
        self.replica.add(change)
        return change

    def is_acknowledged(self, now: float) -> bool:
        """Some peer holds all of this worker's changes, or none is there to take them."""
        if self.replica is None or not (last := self.replica.number(self.writer)):
            return True
        digests = [peer.digest for peer in self.heard(now).values()]
        return not digests or any(self._own_number_in(digest) >= last for digest in digests)

    def _own_number_in(self, digest: Digest) -> int:
        writers, numbers, _ = digest.held
        return int(numbers[writers == self.writer].sum())

    # Messages

    def set_members(self, members: set[str]) -> None:
        if members - self.members:
            self.beat_at = -math.inf
        self.members = members

    def heard(self, now: float) -> dict[str, Peer]:
        peers = self.peers.items()
        return {name: peer for name, peer in peers if name in self.members and now < peer.heard_at + _SILENCE}

    def receive(self, sender: str, message: Message, now: float) -> None:
        """Raises BadMessage."""
        if isinstance(message, Update):
            check_change(message.change, self.size)
            self._take(message.anchor, message.change)
            self._want(sender, message.anchor, {message.change.writer: message.change.number}, now)
        elif isinstance(message, Digest):
            self._compare(sender, message, now)
        elif isinstance(message, Echo):
            self._time_link(sender, max(now - message.sent_at, 0.0))
        elif isinstance(message, Want):
            self._supply(sender, message)
        elif isinstance(message, Repair):
            self._repair(sender, message, now)
        elif isinstance(message, Fetch):
            if self.replica is not None:
                self.send([sender], self.uploads.answer(sender, message, now))
        else:
            self._take_piece(sender, message, now)

    def _take(self, anchor: int, change: Change) -> None:
        replica = self.replica
        if replica is None or anchor != replica.anchor or change.number > replica.number(change.writer) + 1:
            self.waiting.put(anchor, change)
        elif change.number == replica.number(change.writer) + 1:
            following: Change | None = change
            while following is not None:
                replica.add(following)
                following = self.waiting.take(anchor, following.writer, following.number + 1)

    def _want(self, source: str, anchor: int, offered: dict[int, int], now: float) -> None:
        """Asks for the changes that this worker lacks, of one peer at a time for each writer."""
        replica = self.replica
        if replica is None or anchor != replica.anchor or self.download:
            return
        lacking = [
            writer
            for writer, number in offered.items()
            if number > replica.number(writer) and now >= self.want_again_at.get(writer, now)
        ]
        if lacking:
            answered_by = now + self.round_trips.get(source, _BEAT) + _ANSWER_SLACK
            self.want_again_at.update(dict.fromkeys(lacking, answered_by))
            self.send([source], Want(anchor, np.array([lacking, list(map(replica.number, lacking))])))

    def _supply(self, asker: str, want: Want) -> None:
        require(len(want.held) == 2, "a request is malformed")
        if self.replica is None or want.anchor != self.replica.anchor:
            return
        changes, room = [], _REPAIR_BYTES
        for writer, number in want.held.T.tolist():
            for change in self.replica.changes_after(writer, number):
                if room <= 0:
                    break
                changes.append(change)
                room -= bytes_of(change)
        if changes:
            self.send([asker], Repair(want.anchor, tuple(changes)))

    def _repair(self, sender: str, repair: Repair, now: float) -> None:
        for change in repair.changes:
            check_change(change, self.size)
            self._take(repair.anchor, change)
            self.want_again_at.pop(change.writer, None)
        if peer := self.peers.get(sender):
            self._want_all(sender, peer.digest, now)

    def _want_all(self, source: str, digest: Digest, now: float) -> None:
        if (replica := self.replica) is not None:
            held = digest.held.T.tolist()
            in_log = {writer: last for writer, last, forgotten in held if forgotten <= replica.number(writer)}
            self._want(source, digest.anchor, in_log, now)

    def _compare(self, sender: str, digest: Digest, now: float) -> None:
        require(len(digest.held) == 3, "a digest is malformed")
        earlier = self.peers.get(sender)
        self.peers[sender] = Peer(digest, now)
        self.send([sender], Echo(digest.sent_at))
        if not digest.anchor and (earlier is None or self.replica is not None):
            self.send([sender], self.digest(now))  # a newcomer waits for it
        if self.must_download(sender, digest):
            if self.download is None and sender in self.members:
                length = 4 * self.size + self.squares.nbytes
                self.download = Download(sender, self.new_serial(), length, now)
                self._fetch(now)
        elif earlier is not None and self.replica is not None:
            # What only the latest digest has is most likely on its way from its writer.
            self._want_all(sender, earlier.digest, now)

    def _time_link(self, peer: str, seconds: float) -> None:
        """One long time, as from a peer that was frozen, counts for little."""
        usual = self.round_trips.get(peer, min(seconds, _SILENCE))
        self.round_trips[peer] = usual + (min(seconds, 3 * usual + 0.01) - usual) / (
            2 if seconds < usual else 4
        )

    def round_trip(self) -> float:
        """In seconds, with the time in queues."""
        return sum(self.round_trips.values()) / max(len(self.round_trips), 1)

    def must_download(self, name: str, digest: Digest) -> bool:
        replica = self.replica
        if replica is None or not digest.anchor:
            return bool(digest.anchor)
        if (digest.steps, digest.anchor, name) < (replica.steps, replica.anchor, self.name):
            return False
        out_of_reach = (forgotten > replica.number(writer) for writer, _, forgotten in digest.held.T.tolist())
        return digest.anchor != replica.anchor or any(out_of_reach)

    def _take_piece(self, sender: str, piece: Piece, now: float) -> None:
        download = self.download
        if download is None or sender != download.source:
            return
        download.take(piece, now)
        if download.is_complete and download.outline is not None:
            self.download = None
            self.thaw(download.outline, download.data)
            self.has_downloaded = True
        else:
            self._fetch(now)

    def _fetch(self, now: float) -> None:
        if (download := self.download) is None:
            return
        if download.has_failed(now) or download.source not in self.heard(now):
            self.download = None
            return
        for request in download.requests(now):
            self.send([download.source], request)

    def digest(self, now: float) -> Digest:
        if self.replica is None:
            return Digest(0, 0, _NO_WRITERS, now)
        return Digest(self.replica.anchor, self.replica.steps, self.replica.holdings(), now)

    def tick(self, now: float) -> float:
        """Says when to call again."""
        if now >= self.beat_at:
            self.beat_at = now + max(_BEAT, _BEAT_PER_MEMBER * len(self.members))
            self.peers = {name: peer for name, peer in self.peers.items() if now < peer.heard_at + _SILENCE}
            self.round_trips = {name: it for name, it in self.round_trips.items() if name in self.members}
            self.send(self.members, self.digest(now))
            self.uploads.tidy(now)
            self._fetch(now)
        return self.beat_at
