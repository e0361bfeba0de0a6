"""Turns the bytes of a user's file into text."""

_ENCODINGS = ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def _is_plain(content: bytes) -> bool:
    """ASCII needs no library, whose import would add to the start of every node."""
    return content.isascii() and b"\0" not in content


def encoding_of(content: bytes) -> str | None:
    """UTF-8, 16, 32 or Windows-1252, as Python's codecs call it. None if the bytes are no text."""
    from chardet import detect

    found = detect(
        content,
        max_bytes=len(content) or 1,
        include_encodings=_ENCODINGS,
        no_match_encoding=None,
        compat_names=False,
    )
    return found["encoding"]


def decoded(content: bytes) -> str | None:
    """The text without its byte-order mark. None if the bytes are no text."""
    encoding = "ascii" if _is_plain(content) else encoding_of(content)
    try:
        return None if encoding is None else content.decode(encoding)
    except UnicodeDecodeError:  # cut within a character
        return None
