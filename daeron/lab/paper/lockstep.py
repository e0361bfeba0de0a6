"""The paper's rounds, played by the nodes' own learners and memories with no network in between."""

import copy
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from daeron.lab.paper.delays import Spread
from daeron.lab.paper.schedule import Round, Schedule
from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError
from daeron_node.gossip.buffer import Buffer
from daeron_node.gossip.table import Memory
from daeron_node.methods.base import Place
from daeron_node.methods.dgd import Mixing
from daeron_node.methods.plain import DualAveraging
from daeron_node.node.learner import Learner
from daeron_node.node.rows import SiteRows
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import dimension
from daeron_node.protocol.state import Anchor, Incumbent, Plan, Steering, View
from daeron_node.runtime.objectives import make_objective
from daeron_node.shards.shard import Shard

_Message = tuple[Memory, int, Integers, Integers, Floats]  # the receiver, and the arguments of its merge


def _note(models: list[Floats], model: Floats, _: float) -> None:
    models.append(model)


class LockStep:
    """A subgradient counts by its agent's rows. In the paper all have as many, so every weight is 1."""

    def __init__(
        self,
        shards: Sequence[Shard],
        settings: Settings,
        schedule: Schedule,
        spread: Spread,
        schema: Schema | None = None,
    ) -> None:
        """`schema` has the columns of all shards, if the first one lacks some."""
        schema = schema or shards[0].schema
        self.shards, self.settings, self.schedule, self.spread = shards, settings, schedule, spread
        self.view, start = View(1, 0, (), schema), np.zeros(dimension(schema))
        self.plan = Plan(1, Anchor(1, start, 0), Steering(awake=True), Incumbent(start))
        self.learners: dict[int, Learner] = {}
        self.numbers_sent = 0

    def play(self) -> Iterator[tuple[int, Floats]]:
        """Each round's number, and a row of coefficients for each agent that is active in it."""
        return ((number, models[:, 1:]) for number, models in enumerate(self.models(), 1))

    def models(self) -> Iterator[Floats]:
        """The same rows, with their intercepts."""
        squares, links = 0, None
        for number, turn in enumerate(self.schedule, 1):
            self._change_agents(turn, number)
            learners, models = self.learners, list[Floats]()
            squares += len(learners) ** 2
            mixes = self.settings.method != "plain"
            if mixes and turn.links is not links:
                self._name_neighbours(turn)
            links = turn.links
            # Sending overlaps with computing, so a message holds what was known when the round began.
            messages = self._messages(turn)
            if mixes:
                self._deliver(messages, number)
            for learner in learners.values():
                if isinstance(learner.method, DualAveraging):
                    learner.method.squares = squares
                step = learner.step_task(number, partial(_note, models), 0.0)
                step.finish(step.compute(), 0.0)
                if self.settings.average:
                    models[-1] = learner.mean_model()
            if not mixes:
                self._deliver(messages, number)
            yield np.array(models)

    def _change_agents(self, turn: Round, number: int) -> None:
        self.learners = {
            agent: self.learners.get(agent) or self._arrive(agent, turn.donors.get(agent), number)
            for agent in turn.active
        }
        mean = sum(len(self.shards[agent].target) for agent in turn.active) / len(turn.active)
        for agent, learner in self.learners.items():
            learner.method.place = learner.method.place._replace(share=len(self.shards[agent].target) / mean)
        for agent in turn.donors:
            # All agree on the entry that a newcomer takes, and its last writer's clock is set forward.
            for learner in self.learners.values():
                learner.method.memory.rounds[self.spread.slot_of[agent, number]] = number - 1

    def _arrive(self, agent: int, donor: int | None, number: int) -> Learner:
        slot, slots = self.spread.slot_of[agent, number], self.spread.slots
        learner = Learner(SiteRows(*make_objective(self.shards[agent], self.settings)), self.settings, agent)
        learner.enter(self.view, self.plan, Place(slot, slots, [], 1.0, 1), {})
        if donor is not None:
            learner.method.memory = copy.deepcopy(self.learners[donor].method.memory)
            learner.method.memory.own = slot
        return learner

    def _name_neighbours(self, turn: Round) -> None:
        around: dict[int, list[int]] = {agent: [] for agent in turn.active}
        for one, other in turn.links:
            around[one].append(self.learners[other].method.memory.own)
            around[other].append(self.learners[one].method.memory.own)
        for agent, slots in around.items():
            if isinstance(memory := self.learners[agent].method.memory, Mixing):
                memory.meet(slots)

    def _messages(self, turn: Round) -> list[_Message]:
        ends = {
            agent: (learner.method.memory, learner.method.memory.rounds.copy())
            for agent, learner in self.learners.items()
        }
        messages = []
        for one, other in turn.links:
            (first, first_holds), (second, second_holds) = ends[one], ends[other]
            messages.append((second, first.own, first_holds, second_holds, first.entries_since(second_holds)))
            messages.append((first, second.own, second_holds, first_holds, second.entries_since(first_holds)))
        return messages

    def _deliver(self, messages: list[_Message], number: int) -> None:
        for memory, sender, rounds, held, entries in messages:
            self.numbers_sent += entries.size
            memory.merge(sender, rounds, held, entries)
            if isinstance(memory, Buffer) and memory.outrun:
                raise DaeronError(
                    f"in round {number} a delay outran the buffer: a subgradient was dropped before it was "
                    f"passed on; --buffer {self.spread.longest} covers this run's delays"
                )
