"""How the API speaks: notices go to a logger, a doubtful result to `warnings`, and errors get a note."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterator

from daeron_node.data.options import ReadOptions
from daeron_node.errors import DaeronError
from daeron_node.protocol.settings import Settings

_KEYWORDS = (*Settings._fields, "objective", "nodes", "split", "out")


class ConvergenceWarning(UserWarning):
    """The model is not the optimum for all the data that was given."""


def notify(message: str) -> None:
    logging.getLogger("daeron").warning("%s", message)


def warn_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Points at the first line outside this package, since Python shows a warning once for each line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("daeron."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def flags_explained() -> Iterator[None]:
    """Messages are shared with the command line, and name its flags."""
    try:
        yield
    except DaeronError as error:
        hints = []
        for flag in dict.fromkeys(re.findall(r"(?<![\w-])--([a-z][a-z0-9-]*)", str(error))):
            keyword = flag.replace("-", "_")
            if keyword in _KEYWORDS:
                hints.append(f"--{flag} is {keyword}=...")
            elif keyword in ReadOptions._fields:
                hints.append(f"--{flag} is daeron.File(path, {keyword}=...)")
        if hints and not hasattr(error, "__notes__"):
            error.add_note(f"In Python, {', and '.join(hints)}")
        raise
