"""What has happened to a job's nodes, worked out from one look after another.

A restarted coordinator knows only the nodes that find it again, so the others are remembered here.
"""

from collections.abc import Iterator
from typing import NamedTuple

from daeron_node.membership.timing import timing_for
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.protocol.state import name_order

PRESENT = ("live", "isolated", "hung")
_MOST_DEPARTED = 256


class Happening(NamedTuple):
    node: str  # empty for the job itself
    what: str  # a node's new state, or another of the page's verbs
    unseen: bool = False  # it happened while nobody looked, and so at some earlier time


class Chronicle:
    def __init__(self) -> None:
        self.views: dict[str, NodeView] = {}
        self.unheard: dict[str, float] = {}  # since when a coordinator has answered without knowing them
        self.left_out: set[str] = set()
        self.members: set[str] = set()
        self.refused: set[str] = set()
        self.job = ""
        self.leader = 0  # its process id
        self.phase = "unseen"  # then "watched", "silent" or "ended"

    def nodes(self) -> list[NodeView]:
        """A node that nobody vouches for at present has the state "unknown"."""
        return [
            view._replace(state="unknown") if self._is_in_doubt(view) else view
            for view in sorted(self.views.values(), key=lambda view: name_order(view.identity.name))
        ]

    def _is_in_doubt(self, view: NodeView) -> bool:
        return view.state in PRESENT and (self.phase == "silent" or view.identity.name in self.unheard)

    def look(self, overview: Overview, job: str, now: float) -> list[Happening]:
        news = [Happening("", "answers")] if self.phase in ("silent", "ended") else []
        if job and self.job and job != self.job:
            self.views.clear()
            self.unheard.clear()
            news.append(Happening("", "replaced"))
        self.job = job or self.job
        for view in overview.nodes:
            news += self._changes(view)
        news += self._missing(overview, now)
        news += self._leader(overview)
        news += self._left_out(overview)
        news += self._refusals(overview)
        self._forget_oldest()
        self.phase = "watched"
        return news

    def fall_silent(self) -> list[Happening]:
        if self.phase != "watched":
            return []
        self.phase = "silent"
        self.unheard.clear()  # their time to be heard starts again
        return [Happening("", "silent")]

    def end(self) -> list[Happening]:
        if self.phase == "ended":
            return []
        self.phase = "ended"
        self.unheard.clear()
        for name, view in self.views.items():
            if view.state in PRESENT:
                self.views[name] = view._replace(state="ended")
        return [Happening("", "ended")]

    def _changes(self, view: NodeView) -> Iterator[Happening]:
        name, old = view.identity.name, self.views.get(view.identity.name)
        has_process = bool(view.identity.process_id)  # a stored summary has none
        if old is not None and not has_process:
            return
        was_unheard = self.unheard.pop(name, None) is not None
        unseen = was_unheard or self.phase != "watched"
        self.views[name] = view
        if not has_process:
            return
        state_before = old.state if old else ""
        if old is None or old.identity.process_id != view.identity.process_id:
            if state_before in PRESENT:
                yield Happening(name, "dead", unseen)
            yield Happening(name, "joined", self.phase != "watched")
            self.members.discard(name)
            self.left_out.discard(name)
            state_before = "live"
        if view.state != state_before:
            yield Happening(name, view.state, unseen)

    def _missing(self, overview: Overview, now: float) -> Iterator[Happening]:
        """A node gets as long to find a restarted coordinator as it may be silent to a running one."""
        listed = {view.identity.name for view in overview.nodes if view.identity.process_id}
        patience = timing_for(overview.settings.timeout, len(self.views)).silence
        for name, view in self.views.items():
            is_missing = name not in listed and view.state in PRESENT
            if is_missing and now > self.unheard.setdefault(name, now) + patience:
                del self.unheard[name]
                self.views[name] = view._replace(state="dead")
                yield Happening(name, "lost", unseen=True)

    def _leader(self, overview: Overview) -> Iterator[Happening]:
        for view in overview.nodes:
            if view.role == "leader" and view.state == "live" and view.identity.process_id != self.leader:
                self.leader = view.identity.process_id
                yield Happening(view.identity.name, "leads", self.phase != "watched")

    def _left_out(self, overview: Overview) -> Iterator[Happening]:
        """A group goes on without a stalled node well before the coordinator calls it hung."""
        members = set(overview.snapshot.members if overview.snapshot else ())
        live = {view.identity.name for view in overview.nodes if view.state == "live"}
        dropped = (self.members - members) & live
        yield from (Happening(name, "left out") for name in sorted(dropped, key=name_order))
        yield from (Happening(name, "counts") for name in sorted(self.left_out & members, key=name_order))
        self.left_out = (self.left_out | dropped) - members
        self.members = members

    def _refusals(self, overview: Overview) -> Iterator[Happening]:
        refused = {name for name, _ in overview.remarks.refused}
        for name in sorted(refused - self.refused, key=name_order):
            yield Happening(name, "refused", self.phase != "watched")
        self.refused = refused

    def _forget_oldest(self) -> None:
        departed = [name for name, view in self.views.items() if view.state not in PRESENT]
        for name in departed[:-_MOST_DEPARTED]:
            del self.views[name]
