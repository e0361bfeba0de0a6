"""Turns the bytes of a user's file into text."""

from typing import Any

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def encoding_of(content: bytes) -> str | None:
    """UTF-8, 16, 32 or Windows-1252, as Python's codecs call it. None if the bytes are no text."""
    match = _best_match(content)
    return None if match is None else str(match.encoding)


def decoded(content: bytes) -> str | None:
    """The text without its byte-order mark. None if the bytes are no text."""
    match = _best_match(content)
    return None if match is None else str(match)


def _best_match(content: bytes) -> Any:
    from charset_normalizer import from_bytes

    # A table of codes and signs is too "messy" for the default threshold, which is meant for prose.
    return from_bytes(content, cp_isolation=_ENCODINGS, threshold=1e9, preemptive_behaviour=False).best()
