"""What `--topology` names: a generated graph, or the user's own."""

import os
from collections.abc import Collection, Iterable
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.limits import MAX_NODES
from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.settings import GRAPH_FORMS, OWN_GRAPH, names_a_graph
from daeron_node.protocol.state import NAME_RULE, is_valid_name, name_order

MAX_LINKS = 50_000  # they travel in the job's settings
_HEADERS = ("source target", "from to", "src dst", "node1 node2", "node_1 node_2", "node_a node_b")

Link = tuple[str, str]


class Graph(NamedTuple):
    kind: str  # with `links`, the job's settings
    links: tuple[Link, ...]
    places: dict[str, str]  # where each name first stands, for messages


def read_topology(text: str) -> Graph:
    """A generated graph's name wins over a file of that name."""
    if names_a_graph(text):
        return Graph(text, (), {})
    if not os.path.exists(text):
        raise InputError(f"--topology must be one of {GRAPH_FORMS}, or a file that exists, not {text!r}")
    from daeron.text.rows import read_rows

    rows = read_rows(text)
    headers = [at for at, row in enumerate(rows[:10]) if " ".join(row.cells[:2]).lower() in _HEADERS]
    if headers and all(len(row.cells) != 2 or row.separator == " " for row in rows[: headers[0]]):
        rows = rows[headers[0] + 1 :]  # with any title above it
    # NetworkX ends each line of an edge list with the link's attributes.
    lines = ((f"{text}: line {line}", cells[:2] if cells[2:] == ["{}"] else cells) for line, cells, _ in rows)
    return graph_of(lines, text)


def graph_of(lines: Iterable[tuple[str, list[str]]], title: str) -> Graph:
    """From each link's place and names. A link has no direction, and may be given more than once."""
    links: set[Link] = set()
    places: dict[str, str] = {}
    for place, names in lines:
        if len(names) != 2:
            raise InputError(f"{place}: a link is two node names, not {listed(names, 4) or 'nothing'}")
        for name in names:
            if not is_valid_name(name):
                raise InputError(f"{place}: {quoted(name)} is no node name, which has {NAME_RULE}")
            places.setdefault(name, place)
        if names[0] == names[1]:
            raise InputError(f"{place}: {quoted(names[0])} is linked to itself")
        links.add((min(names), max(names)))
        if len(links) > MAX_LINKS or len(places) > MAX_NODES:
            raise InputError(f"{place}: past the limit of {MAX_LINKS:,} links between {MAX_NODES:,} nodes")
    if not links:
        raise InputError(f"{title} has no links; a link is two node names")
    return Graph(OWN_GRAPH, tuple(sorted(links)), places)


def check_names(graph: Graph, known: Collection[str]) -> None:
    for name, place in graph.places.items():
        if name not in known:
            raise InputError(f"{place}: there is no node {quoted(name)}; the nodes are {listed(known, 8)}")


def components(links: Iterable[Link], names: Iterable[str]) -> list[list[str]]:
    """The connected parts of the graph on these names alone, the largest first."""
    around: dict[str, list[str]] = {name: [] for name in sorted(names, key=name_order)}
    for one, other in links:
        if one in around and other in around:
            around[one].append(other)
            around[other].append(one)
    parts, seen = [], set()
    for name in around:
        if name not in seen:
            seen.add(name)
            part = [name]
            for reached in part:
                part += [other for other in around[reached] if other not in seen]
                seen.update(around[reached])
            parts.append(part)
    return sorted(parts, key=len, reverse=True)


def split_warning(links: Collection[Link], names: Iterable[str]) -> str:
    """Empty if the graph connects these nodes, as a generated one always does."""
    parts = components(links, names) if links else []
    if len(parts) < 2:
        return ""
    apart = sorted((name for part in parts[1:] for name in part), key=name_order)
    return (
        f"warning: the graph is not connected: it has {len(parts)} parts, "
        f"and no path leads from {quoted(parts[0][0])} to {listed(apart, 6)}"
    )
