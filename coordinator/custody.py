"""Sees that finished models and summaries get stored, and that nobody is told so before they are.

It does no I/O of its own, so that the simulator can give it a disk that fills up.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Protocol

from coordinator.actions import Action, Publish, Reply, Store, Withdraw
from daeron_node.membership.timing import model_pause
from daeron_node.protocol import messages as m
from daeron_node.protocol.finished import FitOffer, FitReceipt, Unstored, key_of
from daeron_node.protocol.settings import Settings, missing_from
from daeron_node.protocol.shapes import check_snapshot, require
from daeron_node.protocol.state import Snapshot
from daeron_node.records.backlog import RETRY_PAUSE, Backlog, Write
from daeron_node.records.files import Warn
from daeron_node.records.result import SUCCESSES
from daeron_node.records.summaries import Kept

_REST = 20  # times as long as a failed write of the model may take


class Models(Protocol):
    place: str

    def add(self, snapshot: Snapshot) -> None: ...

    def holds(self, key: int) -> bool: ...


class Summaries(Protocol):
    def place_of(self, name: str) -> str: ...

    def save(self, name: str, kept: Kept | None) -> None: ...


class Custody:
    def __init__(
        self, settings: Settings, models: Models, summaries: Summaries, warn: Warn, now: float
    ) -> None:
        self.settings, self.models, self.summaries = settings, models, summaries
        self.backlog = Backlog(warn)
        self.began = now
        self.due = math.inf  # when `retry` wants to be called
        self.pause = RETRY_PAUSE
        self.present: Snapshot | None = None  # the job's model, if it is finished
        self.partial: int | None = None  # the key of the last fit offered that lacks sites of --require
        self.withheld: dict[bytes, Reply] = {}

    def store(self, place: str, write: Write, now: float, key: Hashable = None) -> None:
        self.backlog.put(place, write, key)
        self.backlog.attempt(place)
        if self.backlog.owed:
            self.due = min(self.due, now + self.pause)

    def take(self, action: Action, now: float) -> Action:
        """Stores what the registry's action asks for, and returns what the driver is to do in its place."""
        if isinstance(action, Store):
            self.store(self.summaries.place_of(action.name), partial(self.summaries.save, *action), now)
        elif isinstance(action, Publish):
            self._publish(action.snapshot, now)
        elif isinstance(action, Withdraw):
            self.present = None
        elif isinstance(action, Reply) and self.backlog.owed:
            return self._in_place_of(action)
        elif isinstance(action, Reply) and isinstance(action.body, m.Pooled):
            self.withheld.pop(action.route, None)
        return action

    def _publish(self, snapshot: Snapshot, now: float) -> None:
        self.pause = RETRY_PAUSE + _REST * model_pause(len(snapshot.incumbent.best))
        self.present = snapshot if snapshot.incumbent.verdict in SUCCESSES and snapshot.members else None
        if self.present is not None:
            self._keep(snapshot, now)

    def _keep(self, snapshot: Snapshot, now: float) -> None:
        self.store(self.models.place, partial(self.models.add, snapshot), now, key_of(snapshot))

    def _in_place_of(self, reply: Reply) -> Reply:
        route, body = reply
        failure = self.backlog.failure()
        if isinstance(body, m.Pooled):
            self.withheld[route] = reply
            return Reply(route, Unstored(failure))
        if isinstance(body, m.Forgotten) and not body.refusal:
            return Reply(route, m.Forgotten(f"the coordinator {failure}; it forgets the site once it can"))
        if isinstance(body, m.Overview):
            return Reply(route, body._replace(unstored=failure))
        return reply

    def retry(self, now: float) -> list[Reply]:
        """Returns the acknowledgements that may go out now."""
        if now < self.due:
            return []
        self.backlog.attempt_all()
        if self.backlog.owed:
            self.due = now + self.pause
            return []
        replies = list(self.withheld.values())
        self.due, self.withheld = math.inf, {}
        return replies

    def answer(self, route: bytes, offer: FitOffer, outbound: bool, now: float) -> list[Reply]:
        """Silence has the node hold on to a fit that can't be written yet. Raises BadMessage."""
        if offer.snapshot is not None:
            check_snapshot(offer.snapshot)
            is_finished = offer.snapshot.incumbent.verdict in SUCCESSES and offer.snapshot.members
            require(is_finished and key_of(offer.snapshot) == offer.key, "it is not the fit that was offered")
            if missing_from(offer.snapshot.covered, self.settings):
                self.partial = offer.key
            if self._wants(offer, outbound, now):
                self._keep(offer.snapshot, now)
                if self.present is not None:
                    self._keep(self.present, now)  # so that the folder's last model is the job's
        if self.backlog.owes(self.models.place, offer.key):
            return []
        receipt = FitReceipt(offer.key, self.models.holds(offer.key), self._wants(offer, outbound, now))
        return [Reply(route, receipt)]

    def _wants(self, offer: FitOffer, outbound: bool, now: float) -> bool:
        key = offer.key
        if key == self.partial or self.models.holds(key) or self.backlog.owes(self.models.place, key):
            return False
        # When a relay dies, each node fits its own rows. Those fits would crowd the job's out of the folder.
        was_cut_off = outbound and offer.nodes == 1
        was_missed = now - offer.age < self.began
        return not was_cut_off and (was_missed or offer.nodes >= self.settings.min_nodes)
