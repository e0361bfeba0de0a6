"""The command that installs one of daeron's extras, as it must be typed here."""

import importlib.metadata
import importlib.util
import re
import sys

from daeron_node.system import command_line


def install_command(extra: str) -> str:
    """Names the libraries themselves and this very Python, so that it works from any folder and shell."""
    try:
        required = importlib.metadata.requires("daeron") or []
    except importlib.metadata.PackageNotFoundError:
        required = []
    wanted = (line for line in required if re.search(f"extra == .{extra}.$", line))
    libraries = [line.partition(";")[0].strip() for line in wanted] or [f".[{extra}]"]
    if importlib.util.find_spec("pip") is None:  # as in an environment that uv made
        return command_line(["uv", "pip", "install", "-q", "--python", sys.executable, *libraries])
    return command_line([sys.executable, "-m", "pip", "install", "-q", *libraries])
