"""When a member runs a method that is written on the public class, and with whom."""

import math
from functools import partial

from daeron_node.gossip.mailbox import Mailbox
from daeron_node.membership.roll import roll_of
from daeron_node.methods.hosted import Hosted
from daeron_node.methods.runner import Runner, Surroundings, Turn
from daeron_node.node.effects import Task
from daeron_node.node.process import Process
from daeron_node.node.stepper import Stepper
from daeron_node.protocol.messages import MethodMessage
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.shapes import check_arrays, require
from daeron_node.protocol.state import Identity, View

_MOST_EARLY = 64


class HostedStepper(Stepper):
    runner: Runner
    mailbox: Mailbox

    def __init__(self, process: Process, method: Hosted) -> None:
        self.process, self.learner, self.method = process, process.learner, method
        self.schema: Schema | None = None
        self.early: dict[Identity, MethodMessage] = {}  # from members that have a newer view

    def enter(self, view: View) -> None:
        process, place, rows = self.process, self.method.place, self.learner.rows
        settings, roll = process.settings, roll_of(view, process.settings)
        names = roll.names
        if view.schema is not self.schema:
            size, seed = len(self.method.model), process.identity.process_id
            self.schema, self.runner = view.schema, Runner(self.method.kind, settings, size, seed)
        weights = {}
        for slot in place.neighbours:
            degree = len(roll.neighbours(slot))
            weights[names[slot]] = 1 / (1 + max(degree, len(place.neighbours)))
        subgradient = partial(rows.subgradient, view.schema, batched=False)
        scale = place.share * place.agents
        self.around = Surroundings(names[place.slot], len(names), weights, scale, subgradient)
        self.linked = linked = {names[slot]: view.members[slot].identity for slot in place.neighbours}
        self.mailbox = Mailbox(
            view.key,
            list(linked),
            self.method.kind.period,
            lambda to, it: process.send(linked[to].address, it),
        )
        early, self.early = self.early, {}
        for sender, message in early.items():
            if sender.name in linked or message[:2] > view.key:
                self._deliver(sender, message)

    def receive(self, sender: Identity, message: MethodMessage) -> None:
        if message.arrays is not None:
            check_arrays(message.arrays)
        require(message[:2] != self.mailbox.key or sender.name in self.linked, "the sender is no neighbour")
        self._deliver(sender, message)

    def _deliver(self, sender: Identity, message: MethodMessage) -> None:
        if message[:2] > self.mailbox.key:
            if message.arrays is not None and len(self.early) < _MOST_EARLY:
                self.early[sender] = message
        elif message[:2] == self.mailbox.key and self.linked[sender.name].process_id == sender.process_id:
            self.mailbox.receive(sender.name, message)

    def tick(self, now: float) -> float:
        return self.mailbox.ask_again(now) if self.method.is_awake else math.inf

    def wake(self, now: float) -> float:
        if not self.method.is_awake:
            return math.inf
        return now if self.mailbox.round < 0 else max(self.mailbox.ready_at(), now)

    def take_task(self, now: float) -> Task | None:
        if self.wake(now) > now:
            return None
        runner, mailbox, method = self.runner, self.mailbox, self.method
        if mailbox.round < 0:
            compute = partial(runner.meet, self.around, method.model, method.handover)
        else:
            compute = partial(runner.step, self.around, mailbox.take())
        return Task("step", compute, partial(self._finish, runner, mailbox))

    def _finish(self, runner: Runner, mailbox: Mailbox, turn: Turn, now: float) -> None:
        learner, method = self.learner, self.method
        learner.steps += turn.subgradients
        self.process.dropped += turn.dropped
        if runner is not self.runner:
            return
        method.model, method.handover = turn.model, turn.handover
        if turn.measured is None:
            method.memory.add(turn.model, method.round + 1)
        else:
            learner.record(*turn.measured, method.round + 1, now)
        self.process.journal.note_step(turn.model, self.peers, now)
        if mailbox is self.mailbox:
            mailbox.post(turn.messages, now)
