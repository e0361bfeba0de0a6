"""The lines of a node's log that tell of its work: groups, losses and verdicts."""

import math
from collections.abc import Callable

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.limits import LONGEST_LOGGED_MODEL
from daeron_node.node.effects import Effect, Log, LogLoss, Task
from daeron_node.node.learner import Learner
from daeron_node.node.session import CoordinatorSession
from daeron_node.protocol.messages import Progress
from daeron_node.protocol.state import Incumbent

_REST = 30  # times the cost of a loss that is computed for the log alone


class Journal:
    def __init__(self, learner: Learner, session: CoordinatorSession, emit: Callable[[Effect], None]) -> None:
        self.learner, self.session, self.emit = learner, session, emit
        self.view_began = self.next_line = -math.inf
        self.noted: Incumbent | None = None
        self.unwritten: tuple[Incumbent, int] | None = None  # a model of the finish, and the node's peers

    def note_view(self, now: float) -> None:
        roll = self.learner.roll
        fields = {"stage": self.learner.view.version, "leader": roll.names[roll.slots[roll.leader]]}
        self.emit(Log("group", fields | {"nodes": len(roll.sites), "rows": roll.rows}))
        self.view_began = self.next_line = now
        self.unwritten = None

    def note_plan(self, peers: int, now: float) -> None:
        planned = self.learner.planned
        if planned is None or planned.incumbent is self.noted:
            return
        self.noted = incumbent = planned.incumbent
        if incumbent.verdict:
            fields = {"verdict": incumbent.verdict, "loss": incumbent.loss, "gap": incumbent.gap}
            self.emit(Log("verdict", fields | {"gap_proven": incumbent.proven}))
        if incumbent.verdict or (now >= self.next_line and not self.learner.may_step):
            self.unwritten = incumbent, peers

    def note_step(self, model: Floats, peers: int, now: float) -> None:
        if now >= self.next_line:
            learner = self.learner
            staleness = learner.method.round - int(learner.method.memory.rounds.min())
            self._write(model, learner.network_loss(), staleness, peers, now)

    def take_task(self, now: float) -> Task | None:
        """The finish tells a node only the network's loss, so its own takes a pass over its rows."""
        if self.unwritten is None:
            return None
        (incumbent, peers), self.unwritten = self.unwritten, None
        learner = self.learner
        rows, schema, began = learner.rows, learner.view.schema, now

        def finish(found: tuple[float, Floats], now: float) -> None:
            learner.steps += 1
            if schema is learner.view.schema:
                learner.last_loss = found[0] if abs(found[0]) < 1e290 else learner.last_loss
                self._write(incumbent.best, incumbent.loss, 0, peers, now)
                self.next_line = max(self.next_line, now + _REST * (now - began))

        return Task("step", lambda: rows.subgradient(schema, incumbent.best, batched=True), finish)

    def _write(
        self, model: Floats, network_loss: float | None, staleness: int, peers: int, now: float
    ) -> None:
        if network_loss is None:
            return  # the first answers are about to tell
        learner, method, best = self.learner, self.learner.method, self.learner.plan.incumbent.best
        progress = Progress(
            method.round,
            learner.steps,
            learner.last_loss + method.penalty(model),
            network_loss,
            method.settings.step if learner.tracker is None else learner.tracker.speed,
            staleness,
            float(np.linalg.norm(model - best) / (np.linalg.norm(best) or 1.0)),
            peers,
            learner.rows.objective.passes,
        )
        if not all(abs(value) < 1e290 for value in progress):
            return  # of a step that has gone astray
        self.session.lines.append((now, progress))
        self.emit(LogLoss(progress, model if len(model) <= LONGEST_LOGGED_MODEL else None))
        # Lines thin out as the view ages, to one a second.
        self.next_line = now + min(
            max((now - self.view_began) / 10, 0.0005 * method.place.agents, 0.004), 1.0
        )
