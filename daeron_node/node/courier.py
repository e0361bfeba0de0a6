"""Holds each finished fit that a node has seen, until the coordinator has stored it or has no use for it."""

import math
from dataclasses import dataclass

from daeron_node.node.effects import COORDINATOR, FitEnded, FitStored, FitUnclaimed, Log
from daeron_node.node.process import Process
from daeron_node.protocol.finished import FitOffer, FitReceipt, Unstored, key_of
from daeron_node.protocol.settings import missing_from
from daeron_node.protocol.state import Snapshot

_MOST_HELD = 32
_FINISHED = ("converged", "separable")


@dataclass
class Fit:
    snapshot: Snapshot
    ended_at: float
    unclaimed_at: float  # infinite once the coordinator has answered, or the driver has been told


class Courier:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.held: dict[int, Fit] = {}
        self.present: int | None = None  # the key of the node's present model, if that is finished
        self.due = math.inf
        self.unstored = ""

    @property
    def _pause(self) -> float:
        """Time enough for the leader's own word to reach the coordinator."""
        return self.process.timing.status

    def note(self, snapshot: Snapshot | None, now: float) -> None:
        """Of each model that the node saves. Under --keep-departed a group's model is not the job's."""
        process, before = self.process, self.present
        if snapshot is None or snapshot.incumbent.verdict not in _FINISHED or process.settings.keep_departed:
            self.present = None
            return
        if missing_from(snapshot.covered, process.settings):
            self.present = None
            return
        self.present = key = key_of(snapshot)
        if key == before:
            return
        if len(self.held) >= _MOST_HELD:
            del self.held[min(self.held, key=lambda other: self.held[other].snapshot.rows)]
        self.held[key] = Fit(snapshot, now, now + 3 * self._pause)
        self.due = min(self.due, now + self._pause)
        process.emit(FitEnded(snapshot))

    def tick(self, now: float) -> None:
        if now < self.due:
            return
        self.due = now + self._pause if self.held else math.inf
        for fit in self.held.values():
            if now >= fit.unclaimed_at:
                self._leave_to_driver(fit)
        # One at a time, so that they are stored in the order in which they ended.
        if self.held and self.process.session.welcomed:
            self._offer(next(iter(self.held)), now)

    def _offer(self, key: int, now: float, whole: bool = False) -> None:
        fit = self.held[key]
        age, snapshot = max(now - fit.ended_at, 0.0), fit.snapshot
        self.process.send(
            COORDINATOR, FitOffer(key, snapshot.process_count, age, snapshot if whole else None)
        )

    def receive(self, body: FitReceipt | Unstored, now: float) -> None:
        if isinstance(body, Unstored):
            self._say_unstored(body.reason)
        elif (fit := self.held.get(body.key)) is not None:
            self._on_receipt(body, fit, now)

    def _on_receipt(self, receipt: FitReceipt, fit: Fit, now: float) -> None:
        if receipt.wanted:
            if now >= fit.ended_at + self._pause:
                self._offer(receipt.key, now, whole=True)
            return
        fit.unclaimed_at = math.inf
        is_present = receipt.key == self.present
        if receipt.stored and is_present:
            self.process.emit(FitStored(fit.snapshot))
        # The present model may yet become the job's.
        if receipt.stored or not is_present:
            del self.held[receipt.key]
            if self.held:
                self._offer(next(iter(self.held)), now)

    def _say_unstored(self, reason: str) -> None:
        if reason != self.unstored:
            self.unstored = reason
            message = f"warning: the coordinator {reason}; this visit counts only once it can"
            self.process.emit(Log("unstored", {"reason": reason}, message))

    def depart(self) -> None:
        for fit in self.held.values():
            if fit.unclaimed_at < math.inf:
                self._leave_to_driver(fit)

    def _leave_to_driver(self, fit: Fit) -> None:
        fit.unclaimed_at = math.inf
        self.process.emit(FitUnclaimed(fit.snapshot))
