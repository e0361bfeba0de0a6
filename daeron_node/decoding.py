"""Turns the bytes of a user's file into text."""

import re
from typing import Any

_NARROW = ["utf_8", "cp1252"]
_ENCODINGS = [*_NARROW, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def is_plain(content: bytes) -> bool:
    """ASCII needs no library, whose import would add to the start of every node."""
    return content.isascii() and b"\0" not in content


def encoding_of(content: bytes) -> str | None:
    """UTF-8, 16, 32 or Windows-1252, as Python's codecs call it. None if the bytes are no text."""
    match = _best_match(content)
    return None if match is None else str(match.encoding)


def decoded(content: bytes) -> str | None:
    """The text without its byte-order mark. None if the bytes are no text."""
    if is_plain(content):
        return content.decode()
    match = _best_match(content)
    return None if match is None else str(match)


def _best_match(content: bytes) -> Any:
    from charset_normalizer import from_bytes

    possible = _ENCODINGS if b"\0" in content else _NARROW  # every digit and line end of the others has a NUL
    # Its threshold and its ranking are meant for prose, and take a table of codes and signs for noise.
    matches = from_bytes(content, cp_isolation=possible, threshold=1e9, preemptive_behaviour=False)
    return min(matches, key=_rank, default=None)


def _rank(match: Any) -> tuple[int, int, int, int]:
    """In the wrong width or byte order, digits and separators come apart, NULs appear, or ASCII is lost."""
    text = str(match)
    neighbours = len(re.findall(r"[0-9,;\t\r\n]{2}", text))
    return (
        -neighbours,
        text.count("\0"),
        -len(text.encode("ascii", "ignore")),
        _ENCODINGS.index(match.encoding),
    )
