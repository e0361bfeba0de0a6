"""A job's state as lines of text that fit a terminal."""

import math
import textwrap
from collections import Counter
from typing import NamedTuple

from daeron.remote.cohort import coverage_notes
from daeron.results.summary import progress_line
from daeron.text.table import table
from daeron.text.terminal import printable
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.runtime.addresses import Address, seen_from

_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-~=+*#"
_COLUMNS = ("node", "state", "role", "rows", "summary", "round", "local loss", "pid", "address")
_NUMBERS = ("rows", "round", "local loss", "pid")
_LEAST_NEEDED_FIRST = ("pid", "address", "rows", "role", "local loss", "round")


class Screen(NamedTuple):
    width: int = 10_000
    height: float = math.inf
    unicode: bool = True


def describe(overview: Overview | None, join: Address, screen: Screen, alarm: str = "") -> list[str]:
    """The job comes first, so that it stays in view however many nodes there are."""
    lines = _wrap(alarm, screen.width)
    if overview is not None:
        lines += [""] * bool(lines) + _wrap(progress_line(overview), screen.width) + _trend(overview, screen)
        lines += [line for note in coverage_notes(overview) for line in _wrap(note, screen.width)]
        lines += _wrap(overview.unstored and f"not stored yet: {overview.unstored}", screen.width)
        if overview.nodes:
            unused = ("rows",) if overview.settings.loss == "external" else ()
            lines += [*_wrap(_census(overview.nodes), screen.width), ""]
            lines += _nodes(overview.nodes, join, screen._replace(height=screen.height - len(lines)), unused)
    return [line[: screen.width] for line in lines[: int(min(screen.height, len(lines)))]]


def sparkline(losses: tuple[float, ...], bars: str = _BARS) -> str:
    """On a logarithmic scale above the least loss, where the late small gains still show."""
    least, spread = min(losses), max(losses) - min(losses)
    shares = [(loss - least) / spread if 0 < spread < math.inf else 0.0 for loss in losses]
    return "".join(bars[round(math.log10(1 + 999 * share) / 3 * (len(bars) - 1))] for share in shares)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(printable(text), width, subsequent_indent="  ", break_on_hyphens=False)


def _trend(overview: Overview, screen: Screen) -> list[str]:
    losses = tuple(filter(math.isfinite, overview.trend))
    for start in range(len(losses) - 1):
        bars = sparkline(losses[start:], _BARS if screen.unicode else _ASCII_BARS)
        if len(line := f"trend {losses[start]:.6g} {bars} {losses[-1]:.6g}") <= screen.width:
            return [line]
    return []


def _state(view: NodeView) -> str:
    return "busy" if view.busy else view.state


def _census(views: tuple[NodeView, ...]) -> str:
    states = Counter(_state(view) for view in views)
    return "nodes: " + ", ".join(f"{count} {state}" for state, count in states.most_common())


def _nodes(views: tuple[NodeView, ...], join: Address, screen: Screen, unused: tuple[str, ...]) -> list[str]:
    troubles = [
        line
        for view in views
        if view.trouble
        for line in _wrap(f"{view.identity.name}: {view.trouble}", screen.width)
    ]
    troubles = ["", *troubles] if troubles else []
    if 1 + len(views) + len(troubles) <= screen.height:
        return _table(views, join, screen.width, unused) + troubles
    troubles = troubles[: int(screen.height) // 3]
    return _grid(views, screen.width, int(screen.height) - len(troubles)) + troubles


def _cells(view: NodeView, join: Address) -> dict[str, str]:
    loss = "" if view.local_loss is None else f"{view.local_loss:.6g}"
    role = view.role if view.state == "live" else ""
    address = view.identity.address and str(seen_from(join, view.identity.address))
    cells = (
        view.identity.name,
        _state(view),
        role,
        f"{view.rows:,}",
        _age(view.summary_age),
        f"{view.round:,}",
        loss,
    )
    return dict(zip(_COLUMNS, (*cells, str(view.pid or ""), address), strict=True))


def _age(seconds: float | None) -> str:
    if seconds is None:
        return ""
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit} old"
    return f"{seconds:.0f} s old"


def _table(views: tuple[NodeView, ...], join: Address, width: int, unused: tuple[str, ...]) -> list[str]:
    cells = [_cells(view, join) | {"node": _short(view.identity.name, width - 10)} for view in views]
    unused += () if any(row["summary"] for row in cells) else ("summary",)
    for dropped in range(len(_LEAST_NEEDED_FIRST) + 1):
        columns = [name for name in _COLUMNS if name not in (*unused, *_LEAST_NEEDED_FIRST[:dropped])]
        rows = [columns, *([row[name] for name in columns] for row in cells)]
        lines = table(rows, [place for place, name in enumerate(columns) if name in _NUMBERS]).split("\n")
        if max(map(len, lines)) <= width:
            break
    return lines


def _grid(views: tuple[NodeView, ...], width: int, height: int) -> list[str]:
    """Names and states in columns, with rounds if there is room. If not all fit, the live ones give way."""
    rows = [(_short(view.identity.name, width - 10), _state(view), f"{view.round:,}") for view in views]
    for shown in (3, 2):
        cells = table([row[:shown] for row in rows], right=(2,)).split("\n")
        size = max(map(len, cells)) + 3
        across = max((width + 3) // size, 1)
        if len(cells) <= across * height:
            return _in_columns(cells, across, size)
    urgent_first = sorted(range(len(views)), key=lambda place: views[place].state == "live")
    kept = [cells[place] for place in urgent_first[: across * max(height - 1, 0)]]
    return [*_in_columns(kept, across, size), f"and {len(cells) - len(kept)} more"]


def _in_columns(cells: list[str], across: int, size: int) -> list[str]:
    down = math.ceil(len(cells) / across)
    return ["".join(cell.ljust(size) for cell in cells[row::down]).rstrip() for row in range(down)]


def _short(name: str, longest: int) -> str:
    """Keeps the end, where names differ."""
    return name if len(name) <= max(longest, 8) else ".." + name[2 - max(longest, 8) :]
