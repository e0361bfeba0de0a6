"""The outcome of one check."""

from typing import NamedTuple


class Finding(NamedTuple):
    subject: str
    words: str
    remedy: str = ""  # only a failed check has one
