"""Asks a consortium for one analysis, and waits for it."""

import contextlib
import math
import os
import time
from collections.abc import Callable

from daeron.text.toml import load_toml
from daeron_node.consortium.agreement import Agreement, parse_agreement
from daeron_node.consortium.analyst import Analyst, progress_text
from daeron_node.consortium.kinds import make_analysis
from daeron_node.consortium.messages import Order
from daeron_node.consortium.party import Party
from daeron_node.errors import DaeronError, InputError
from daeron_node.runtime.consortium_line import Line

_QUIET = 1.0  # seconds between two lines of progress


def read_agreement(path: str | os.PathLike[str]) -> Agreement:
    document = load_toml(os.fspath(path), "consortium file")
    try:
        return parse_agreement(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def ask_consortium(
    party: Party,
    order: Order,
    join: str,
    socks: str,
    say: Callable[[str], None],
    seconds: float | None = None,
) -> bytes:
    """The result. Raises Refusal, or DaeronError if the analysis fails or the time runs out."""
    began = time.monotonic()
    deadline = began + (math.inf if seconds is None else seconds)
    said, said_at = "", began
    with contextlib.closing(Line(party, join, socks)) as line:
        analyst = Analyst(party, order, line.send)
        while True:
            for message in line.turn(analyst.hello):
                analyst.receive(message)
                if analyst.result is not None:
                    return analyst.result
            if not line.is_up:
                analyst.progress = None
            now, progress = time.monotonic(), analyst.progress
            state = progress_text(progress) if progress else f"waiting for the coordinator at {line.address}"
            if now >= deadline:
                raise DaeronError(f"no result after {seconds:g} seconds: {state}")
            if state != said and now >= said_at + _QUIET:
                # The sites get the order if they can, so that their logs hold it. But a slip needs no wait.
                if not analyst.attempts:
                    make_analysis(party.agreement, order)
                say(state)
                said, said_at = state, now
