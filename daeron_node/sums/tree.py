"""Adds answers on their way up a tree, so that no node receives more than its children's subtotals.

A node passes each question to its children, and repeats it until each has sent its subtotal. A child's
subtotal is taken once, so messages may be lost, repeated or reordered. If a child's heartbeats arrive and
its replies don't, their link is broken, and they go round it.
"""

import math
from collections import deque
from typing import NamedTuple, Protocol

from daeron_node.arrays import Floats
from daeron_node.membership.timing import retry_pause
from daeron_node.protocol.messages import Ask, Subtotal
from daeron_node.protocol.shapes import require

_TRIES_BEFORE_DETOUR = 3
_SLOWEST_RETRY = 1.0
_LONG_VECTOR = 2**16  # such subtotals are added as they come, since they take too much room to keep


class Branch(NamedTuple):
    """A node's place in the tree, by process ids."""

    own: int
    parent: int  # 0 at the root
    children: tuple[int, ...] = ()
    height: int = 0  # the longest way down


class Links(Protocol):
    def post(self, to: int, body: Ask | Subtotal, by_detour: bool) -> None: ...

    def heartbeats(self, process_id: int) -> int: ...

    def round_trip(self) -> float:
        """The time in which a message is usually acknowledged."""


class _Child:
    def __init__(self) -> None:
        self.durations: deque[float] = deque(maxlen=4)  # of its last subtotals
        self.needs_detour = False
        self.expect(0)

    def expect(self, heartbeats: int) -> None:
        self.heartbeats = heartbeats  # when it was asked, or last replied
        self.has_question = False
        self.tries = self.unanswered = 0
        self.due = -math.inf


class Adder:
    """One node's part in one series of questions, within one view."""

    ask: Ask | None = None  # the latest

    def __init__(self, branch: Branch, links: Links) -> None:
        self.branch, self.links = branch, links
        self.children = {child: _Child() for child in branch.children}
        self.awaited: set[int] = set()  # the children, and this node itself
        self.parts: dict[int, Floats] = {}
        self.total: Floats | None = None
        self.length = 0
        self.began = self.deadline = self.due = math.inf
        self.replied_at: dict[bool, float] = {}  # for each way by which the parent has asked: by detour?

    @property
    def number(self) -> int:
        return 0 if self.ask is None else self.ask.number

    def begin(self, ask: Ask, length: int, absent: set[int], now: float) -> None:
        """A new question, whose answers have this length. One that may go without some skips `absent`."""
        self.ask, self.length, self.began = ask, length, now
        self.awaited = {self.branch.own, *(self.children.keys() - absent if ask.wait else self.children)}
        self.parts, self.total, self.replied_at = {}, None, {}
        self.deadline = math.inf
        for process_id, child in self.children.items():
            child.expect(self.links.heartbeats(process_id))
        self.due = now
        self.tick(now)

    def add_own(self, vector: Floats, now: float) -> None:
        assert self.ask is not None
        if self.ask.wait:  # the others may take as long again as this node did
            self.deadline = now + (now - self.began + self.ask.wait) * self.branch.height
            self.due = min(self.due, self.deadline)
        self._add(self.branch.own, vector, now)

    def on_subtotal(self, sender: int, subtotal: Subtotal, by_detour: bool, now: float) -> None:
        child = self.children.get(sender)
        if child is None or subtotal.number != self.number or sender not in self.awaited:
            return
        child.needs_detour, child.unanswered = by_detour, 0
        child.heartbeats = self.links.heartbeats(sender)
        child.has_question = True
        if subtotal.total is not None:
            require(len(subtotal.total) == self.length, "a subtotal doesn't fit its question")
            child.durations.append(now - self.began)
            self._add(sender, subtotal.total, now)

    def on_ask(self, by_detour: bool, now: float) -> None:
        """The parent has sent the present question. A repeat is told that it came."""
        is_repeat = now > self.began
        replied_at = self.replied_at.setdefault(by_detour, -math.inf)
        if is_repeat and now >= replied_at + retry_pause(self.length):  # or the total may be on its way
            self._reply(by_detour, now)

    def gathered(self) -> Floats | None:
        """The sum of what has come so far. The order is fixed, so that a run can be repeated exactly."""
        parts = [self.parts[key] for key in (self.branch.own, *self.children) if key in self.parts]
        return sum(parts[1:], parts[0]) if parts else self.total

    def tick(self, now: float) -> float:
        """Says when to call again."""
        if now < self.due:
            return self.due
        if now >= self.deadline:
            self._complete(now)
        awaited = {key: child for key, child in self.children.items() if key in self.awaited}
        for process_id, child in awaited.items():
            if now >= child.due:
                self._repeat(process_id, child, now)
        self.due = min([self.deadline, *(child.due for child in awaited.values())])
        return self.due

    def _add(self, source: int, vector: Floats, now: float) -> None:
        self.awaited.discard(source)
        if self.length > _LONG_VECTOR and self.parts:
            vector = vector + self.parts.popitem()[1]
        self.parts[source] = vector
        if not self.awaited:
            self._complete(now)

    def _complete(self, now: float) -> None:
        total = self.gathered()
        assert total is not None
        self.total = total.clip(-1e299, 1e299) if len(self.parts) > 1 else total
        self.awaited, self.parts = set(), {}
        self.deadline = self.due = math.inf
        for by_detour in self.replied_at:
            self._reply(by_detour, now)

    def _reply(self, by_detour: bool, now: float) -> None:
        ask = self.ask
        assert ask is not None
        subtotal = Subtotal(ask.view_version, ask.leader, ask.series, ask.number, self.total)
        self.links.post(self.branch.parent, subtotal, by_detour)
        if self.total is not None:
            self.replied_at[by_detour] = now

    def _repeat(self, process_id: int, child: _Child, now: float) -> None:
        assert self.ask is not None
        links = self.links
        ask = self.ask._replace(question=None) if child.has_question else self.ask
        links.post(process_id, ask, False)
        is_cut_off = (
            child.unanswered >= _TRIES_BEFORE_DETOUR and links.heartbeats(process_id) > child.heartbeats
        )
        if child.needs_detour or is_cut_off:
            links.post(process_id, ask, True)
        numbers = 0 if ask.question is None else len(ask.question.body) // 8
        pause = links.round_trip() + retry_pause(numbers * len(self.children))
        if child.tries:
            pause += min((now - self.began) / 8, _SLOWEST_RETRY)
        else:
            # A repeat of a short question costs less than waiting to see whether it was lost.
            pause += min(1.5 * min(child.durations, default=0.0), 2 * retry_pause(10 * numbers))
        child.tries += 1
        child.unanswered += 1
        child.due = now + pause
