"""Agrees a formula's knots and centres over the first nodes that come, before any of them joins."""

from dataclasses import dataclass

import numpy as np

from coordinator.actions import Action, Event, Reply
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.formula.basis import Basis, learnt_in
from daeron_node.programs.base import Steps
from daeron_node.programs.basis import agree_basis
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.messages import BasisReply, BasisRequest, Refusal
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_length
from daeron_node.sums.wire import pack_question

_PATIENCE = 5  # timeouts: a node that sorts a long column says nothing meanwhile


@dataclass
class _Applicant:
    process_id: int
    route: bytes
    heard_at: float
    answer: Floats | None = None


class Agreeing:
    """The nodes ask again and again until they have the basis, so their requests are its only clock."""

    def __init__(self, settings: Settings, series: str, grace: float) -> None:
        """`series` tells this coordinator's questions from those of an earlier one."""
        self.settings, self.series, self.grace = settings, series, grace
        self.basis: Basis = ()
        self.cohort: dict[str, _Applicant] = {}
        self.run: Run[Basis] | None = None
        self.number = 0  # of the last question
        self.begin_after = 0.0

    def receive(self, route: bytes, node: Identity, request: BasisRequest, now: float) -> list[Action]:
        if not learnt_in(self.settings.formula):
            raise BadMessage("the job's formula needs no basis")
        if self.basis:
            return [Reply(route, BasisReply(self.basis))]
        applicant = self._hear(route, node, now)
        try:
            if self.run is None:
                return self._begin_if_due(now)
            if request.answer is not None and (request.series, request.number) == (self.series, self.number):
                return self._take(self.run, applicant, request.answer)
        except InputError as error:
            refused, self.cohort, self.run = self.cohort.values(), {}, None
            return [Reply(each.route, Refusal(str(error))) for each in refused]
        return [] if applicant.answer is not None else self._ask(self.run, [applicant])

    def connection_closed(self, route: bytes) -> None:
        self._drop([name for name, applicant in self.cohort.items() if applicant.route == route])

    def _drop(self, names: list[str]) -> None:
        for name in names:
            del self.cohort[name]
            self.run = None

    def _hear(self, route: bytes, node: Identity, now: float) -> _Applicant:
        """Any change of the cohort starts the program again."""
        applicant = self.cohort.get(node.name)
        if applicant is None:
            applicant = self.cohort[node.name] = _Applicant(node.process_id, route, now)
            self.run, self.begin_after = None, now + self.grace
        elif applicant.process_id != node.process_id:
            if now < applicant.heard_at + self.settings.timeout:
                raise BadMessage("another node of this name is agreeing on the basis")
            applicant.process_id, self.run = node.process_id, None
        applicant.route, applicant.heard_at = route, now
        oldest = now - _PATIENCE * self.settings.timeout
        self._drop([name for name, other in self.cohort.items() if other.heard_at < oldest])
        return applicant

    def _begin_if_due(self, now: float) -> list[Action]:
        if len(self.cohort) < self.settings.min_nodes or now < self.begin_after:
            return []
        self.run = Run(agree_basis(self.settings.formula))
        return self._next_question(self.run)

    def _take(self, run: Run[Basis], applicant: _Applicant, answer: Floats) -> list[Action]:
        assert run.request is not None and not isinstance(run.request, Steps)
        if len(answer) != answer_length(run.request):
            raise BadMessage("an answer doesn't fit its question")
        applicant.answer = answer
        answers = [self.cohort[name].answer for name in sorted(self.cohort)]
        if len(given := [it for it in answers if it is not None]) < len(answers):
            return []
        run.advance(np.sum(given, axis=0))
        if run.request is not None:
            return self._next_question(run)
        self.basis, names = run.result, sorted(self.cohort)
        told = Event(
            "basis", {"nodes": names}, f"the formula's knots and centres are those of {', '.join(names)}"
        )
        return [told, *(Reply(each.route, BasisReply(self.basis)) for each in self.cohort.values())]

    def _next_question(self, run: Run[Basis]) -> list[Action]:
        self.number += 1
        for applicant in self.cohort.values():
            applicant.answer = None
        return self._ask(run, list(self.cohort.values()))

    def _ask(self, run: Run[Basis], applicants: list[_Applicant]) -> list[Action]:
        assert run.request is not None and not isinstance(run.request, Steps)
        reply = BasisReply((), self.series, self.number, pack_question(run.request))
        return [Reply(applicant.route, reply) for applicant in applicants]
