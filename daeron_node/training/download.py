"""A whole model goes in small pieces, each on request, so that the workers' changes pass between them."""

import math
from collections.abc import Callable

from daeron_node.protocol.shapes import require
from daeron_node.training.messages import Fetch, Outline, Piece

PIECE_BYTES = 2**18
_WINDOW = 4  # pieces under way, which leaves room in a link's queue
_FIRST_RETRY = 0.25
_GIVE_UP_AFTER = 10.0
_COPY_KEPT = 3.0  # seconds after it was last asked for
_COPY_SHARED = 1.0  # seconds for which new downloads use the same copy


class Download:
    def __init__(self, source: str, serial: int, length: int, now: float) -> None:
        self.source, self.serial = source, serial
        self.data = bytearray(length)
        self.outline: Outline | None = None
        self.copy = 0
        self.pieces = math.ceil(length / PIECE_BYTES)
        self.next_piece = 0
        self.asked: dict[int, float] = {}  # the pieces under way, and when each was last asked for
        self.patience = _FIRST_RETRY
        self.advanced_at = now
        self.is_spoilt = False

    @property
    def is_complete(self) -> bool:
        return self.next_piece == self.pieces and not self.asked

    def has_failed(self, now: float) -> bool:
        return self.is_spoilt or now > self.advanced_at + _GIVE_UP_AFTER

    def requests(self, now: float) -> list[Fetch]:
        due = [piece for piece, asked_at in self.asked.items() if now >= asked_at + self.patience]
        if due:
            self.patience = min(1.5 * self.patience, _COPY_KEPT / 2)
        while len(self.asked) < _WINDOW and self.next_piece < self.pieces:
            due.append(self.next_piece)
            self.asked[self.next_piece] = now
            self.next_piece += 1
        self.asked.update(dict.fromkeys(due, now))
        return [Fetch(self.serial, piece) for piece in due]

    def take(self, piece: Piece, now: float) -> None:
        if piece.download != self.serial or piece.piece not in self.asked:
            return
        start = piece.piece * PIECE_BYTES
        fits = len(piece.data) == min(PIECE_BYTES, len(self.data) - start)
        require(fits and (piece.piece > 0 or piece.outline is not None), "a piece doesn't fit the model")
        self.copy = self.copy or piece.copy
        if piece.copy != self.copy:
            self.is_spoilt = True
            return
        self.data[start : start + len(piece.data)] = piece.data
        self.outline = self.outline or piece.outline
        self.patience = max(0.8 * self.patience, 3 * (now - self.asked.pop(piece.piece)), _FIRST_RETRY)
        self.advanced_at = now


class Copy:
    """The model at one moment."""

    def __init__(self, serial: int, outline: Outline, data: bytes, now: float) -> None:
        self.serial, self.outline, self.data = serial, outline, data
        self.made_at = self.used_at = now


class Uploads:
    def __init__(self, freeze: Callable[[], tuple[Outline, bytes]], new_serial: Callable[[], int]) -> None:
        self.freeze, self.new_serial = freeze, new_serial
        self.copies: dict[str, tuple[int, Copy]] = {}  # for each peer: its download, and what that reads
        self.latest: Copy | None = None

    def answer(self, peer: str, fetch: Fetch, now: float) -> Piece:
        download, copy = self.copies.get(peer, (0, None))
        if copy is None or download != fetch.download:
            if self.latest is None or now > self.latest.made_at + _COPY_SHARED:
                self.latest = Copy(self.new_serial(), *self.freeze(), now)
            copy = self.latest
            self.copies[peer] = (fetch.download, copy)
        copy.used_at = now
        start = fetch.piece * PIECE_BYTES
        outline = copy.outline if fetch.piece == 0 else None
        return Piece(
            fetch.download, fetch.piece, copy.serial, copy.data[start : start + PIECE_BYTES], outline
        )

    def tidy(self, now: float) -> None:
        self.copies = {peer: held for peer, held in self.copies.items() if now < held[1].used_at + _COPY_KEPT}
        if not self.copies:
            self.latest = None
