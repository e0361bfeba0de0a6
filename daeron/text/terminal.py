"""Text that is safe to put on a terminal."""

import re

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files and from other machines, and must not steer the terminal."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)
