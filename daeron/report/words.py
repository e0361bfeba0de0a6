"""Numbers and names as the report writes them."""

import math
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from daeron.text.terminal import printable


def plain(text: str, longest: int = 0) -> str:
    """Text that any file and font can hold. A long one keeps both its ends, where names differ."""
    text = printable(text).replace("\n", " ").encode(errors="backslashreplace").decode()
    if longest and len(text) > longest:
        return text[: longest // 2 - 1] + "…" + text[-longest // 2 :]
    return text


def file_title(source: Mapping[str, Any]) -> str:
    """A node's rows, from the fields of its `source` event. Pages get passed on, so no folder is named."""
    path, part, parts = (source.get(key) for key in ("path", "part", "parts"))
    if not path or not isinstance(path, str):
        return ""
    name = PureWindowsPath(path).name  # it knows both separators, and a folder may come from either system
    is_split = isinstance(part, int) and isinstance(parts, int) and parts > 1
    return f"{name}, part {source['part'] + 1} of {parts}" if is_split else name


def name_of_gap(proven: object) -> str:
    """Where a record doesn't say which kind its gap is, neither is claimed."""
    return "proven gap" if proven is True else "estimated gap" if proven is False else "gap"


def figure(value: float, spec: str = ".8g") -> str:
    return "" if math.isnan(value) else format(value, spec)


def count(value: float) -> str:
    return figure(value, ",.0f")


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"


def byte_size(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.0f} B"
