"""A churn trace: changes in time order, and their form in a CSV file."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from daeron_node.errors import InputError
from daeron_node.protocol.names import listed, quoted

COLUMNS = ("time", "node", "event")
MAX_CHANGES = 1_000_000
STATE_AFTER = {"kill": "down", "leave": "down", "freeze": "frozen", "thaw": "up", "join": "up"}
LINK_EVENTS = ("cut", "link")  # of two nodes, written as A:B
_EVENTS = (*STATE_AFTER, *LINK_EVENTS)
_STATES_BEFORE = {
    "kill": ("up", "frozen"),
    "leave": ("up", "frozen"),
    "freeze": ("up",),
    "thaw": ("frozen",),
    "join": ("down",),
}


Cuts = frozenset[tuple[str, ...]]  # the ends of each link that is down


class Change(NamedTuple):
    time: float  # seconds after the job began
    node: str
    event: str

    @property
    def is_of_link(self) -> bool:
        return self.event in LINK_EVENTS

    @property
    def ends(self) -> tuple[str, ...]:
        """The node that changes, or the two of a link in sorted order."""
        return tuple(sorted(self.node.split(":")))


class Plan(NamedTuple):
    """A trace, with what it says about the start taken out of its changes."""

    present: list[str]
    changes: list[Change]


def may_follow(state: str, event: str) -> bool:
    return state in _STATES_BEFORE[event]


def of_nodes(changes: Iterable[Change]) -> list[Change]:
    return [change for change in changes if not change.is_of_link]


def cuts_after(cuts: Cuts, change: Change) -> Cuts:
    return cuts | {change.ends} if change.event == "cut" else cuts - {change.ends}


def members_over_time(plan: Plan) -> Iterator[tuple[float, frozenset[str]]]:
    """The nodes that are up, from the start and after each change."""
    members = frozenset(plan.present)
    yield 0.0, members
    for time, node, event in of_nodes(plan.changes):
        members = members | {node} if STATE_AFTER[event] == "up" else members - {node}
        yield time, members


def trace_line(change: Change) -> str:
    """No node's name needs quoting, or can start a spreadsheet's formula."""
    return f"{change.time:.3f},{change.node},{change.event}\n"


def read_trace(path: str) -> list[tuple[str, Change]]:
    """Each change, with where it stands. The header may be missing, or put the columns in another order."""
    from daeron.text.rows import read_rows

    rows, columns, width = read_rows(path), [0, 1, 2], 3
    if not rows:
        raise InputError(f"{path} is empty; a trace has the columns {', '.join(COLUMNS)}")
    for at, row in enumerate(rows[:10]):
        words = [cell.lower() for cell in row.cells]
        if set(COLUMNS) <= set(words):
            rows, columns, width = rows[at + 1 :], [words.index(name) for name in COLUMNS], len(words)
        if set(COLUMNS) <= set(words) or set(_EVENTS) & set(words[2:]):
            break
    found = []
    for line, cells, separator in rows:
        place = f"{path}: line {line}"
        if not max(columns) < len(cells) <= width:
            raise InputError(f"{place}: a change is a time, a node and an event, not {listed(cells, 5)}")
        time, node, event = (cells[column] for column in columns)
        found.append(
            (place, change_of(place, time if separator == "," else time.replace(",", "."), node, event))
        )
    return found


def change_of(place: str, time: object, node: object, event: object) -> Change:
    try:
        seconds = float(str(time))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"{place}: the time is a number of seconds from 0 up, not {quoted(str(time))}")
    if str(event).lower() not in _EVENTS:
        raise InputError(f"{place}: the event is one of {', '.join(_EVENTS)}, not {quoted(str(event))}")
    change = Change(seconds, str(node), str(event).lower())
    if change.is_of_link and not len(change.ends) == len(set(change.ends)) == 2:
        raise InputError(
            f"{place}: {change.event} needs two nodes, as in node-0:node-1, not {quoted(str(node))}"
        )
    return change


def _check_link(place: str, change: Change, cuts: Cuts, names: Collection[str]) -> None:
    for end in change.ends:
        if end not in names:
            raise InputError(f"{place}: there is no node {quoted(end)}")
    if (change.ends in cuts) == (change.event == "cut"):
        state = "cut already" if change.event == "cut" else "not cut"
        raise InputError(f"{place}: at {change.time:g} s the link {change.node} is {state}")


def plan_trace(
    placed: Iterable[tuple[str, Change]],
    names: Sequence[str],
    may_add: Callable[[str], bool] = lambda _: False,
) -> Plan:
    """Checks a trace against the job's nodes. `may_add` says which other names can join.

    A node is absent at the start if its first change is a later `join`, or a `leave` at time 0.
    """
    known: Collection[str] = dict.fromkeys(names)
    plan, states, absent = Plan([], []), dict[str, str](), set()
    changes = sorted(placed, key=lambda each: each[1].time)
    ever = {*names, *(change.node for _, change in changes if not change.is_of_link)}
    cuts: Cuts = frozenset()
    for place, change in changes:
        if len(plan.changes) == MAX_CHANGES:
            raise InputError(f"{place}: past the limit of {MAX_CHANGES:,} changes")
        if change.is_of_link:
            _check_link(place, change, cuts, ever)
            cuts = cuts_after(cuts, change)
            plan.changes.append(change)
            continue
        time, node, event = change
        if node not in states:
            away = (event == "join" and time > 0) or (event == "leave" and time == 0)
            if node not in known and not (may_add(node) and (away or event == "join")):
                raise InputError(
                    f"{place}: there is no node {quoted(node)}; the nodes are {listed(names, 8)}"
                )
            states[node] = "down" if away or node not in known else "up"
            absent |= {node} if states[node] == "down" else set()
            if time == 0 and STATE_AFTER[event] == states[node] and event != "thaw":
                continue
        if not may_follow(states[node], event):
            raise InputError(
                f"{place}: {event} can't happen to {node} at {time:g} s, when it is {states[node]}"
            )
        states[node] = STATE_AFTER[event]
        plan.changes.append(change)
    plan.present.extend(name for name in names if name not in absent)
    if not plan.present:
        raise InputError("the trace leaves no node for the job to begin with; have one join at time 0")
    return plan
