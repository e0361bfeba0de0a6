"""A site's part in the leader's questions: it answers them, and adds up the answers of those below it."""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.node.effects import Task
from daeron_node.node.process import Process
from daeron_node.node.rows import usage_length
from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.protocol.messages import Ask, Subtotal
from daeron_node.protocol.questions import Asked
from daeron_node.protocol.shapes import class_count, dimension, has_metric, require
from daeron_node.questions.base import Question
from daeron_node.questions.gauge import Gauge
from daeron_node.sums.tree import Adder, Branch, Links
from daeron_node.sums.vectors import answer_length
from daeron_node.sums.wire import pack_question, unpack_question


class Series(IntEnum):
    """Each has one open question at a time. The first that is open is answered first."""

    USAGE = 0  # which levels the sites have
    FINISH = 1
    METRIC = 2


class Answering:
    def __init__(self, process: Process, links: Links, absent: Callable[[], set[int]] = set) -> None:
        """`absent` gives the children that a partial sum need not wait for."""
        self.process, self.learner, self.links, self.absent = process, process.learner, links, absent
        self.adders: list[Adder] = []
        self.key = 0, 0
        self.owed: dict[int, Callable[[], Floats]] = {}  # this site's own answers, by series
        self.early: dict[int, tuple[int, Ask]] = {}  # of a view that is on its way, with who asked

    def enter(self, branch: Branch, now: float) -> None:
        self.key = self.learner.view.key
        self.adders, self.owed = [Adder(branch, self.links) for _ in Series], {}
        early, self.early = self.early, {}
        for sender, ask in early.values():
            try:
                self.receive(sender, ask, False, now)
            except BadMessage:
                self.process.dropped += 1

    # At the root

    def ask(self, series: Series, question: Question[Any], now: float, wait: float = 0.0) -> None:
        asked = Asked(0, pack(question)) if series is Series.METRIC else pack_question(question)
        self._begin(self._next_ask(series, asked, wait), question, now)

    def ask_usage(self, without: str, now: float) -> None:
        """Of all sites but the one of this name."""
        self._begin(self._next_ask(Series.USAGE, Asked(0, pack(without)), 0.0), without, now)

    def _next_ask(self, series: Series, asked: Asked, wait: float) -> Ask:
        return Ask(*self.key, int(series), self.adders[series].number + 1, asked, wait)

    # Below it

    def receive(self, sender: int, body: Ask | Subtotal, by_detour: bool, now: float) -> bool:
        """Whether it is a new question of the finish."""
        require(body.series < len(Series), "unknown series of questions")
        key = body.view_version, body.leader
        if key != self.key or not self.adders:
            if isinstance(body, Ask) and key > self.key and not by_detour:
                self.early[body.series] = sender, body
            return False
        adder = self.adders[body.series]
        if isinstance(body, Subtotal):
            adder.on_subtotal(sender, body, by_detour, now)
            return False
        if sender != adder.branch.parent:
            return False
        is_new = body.number > adder.number and body.question is not None
        if is_new:
            self._begin(body, self._unpacked(body), now)
        if body.number == adder.number > 0:
            adder.on_ask(by_detour, now)
        return is_new and body.series == Series.FINISH

    def _unpacked(self, ask: Ask) -> Question[Any] | str:
        assert ask.question is not None
        schema = self.learner.view.schema
        require(ask.wait >= 0, "a question's wait is negative")
        if ask.series == Series.USAGE:
            return unpack(str, ask.question.body)
        if ask.series == Series.FINISH:
            return unpack_question(ask.question, dimension(schema), class_count(schema))
        require(has_metric(self.process.settings, schema), "this job has no metric")
        gauge = unpack(Gauge, ask.question.body)
        try:
            gauge.check(dimension(schema), class_count(schema))
        except ValueError as error:
            raise BadMessage(str(error)) from None
        return gauge

    def _begin(self, ask: Ask, question: Question[Any] | str, now: float) -> None:
        learner = self.learner
        schema, rows = learner.view.schema, learner.rows
        if isinstance(question, str):
            length, counts = usage_length(schema), question != self.process.identity.name
            answer = partial(rows.usage, schema)
        else:
            length, counts = answer_length(question), learner.method.place.share > 0  # a replica has no share
            answer = partial(rows.answer, schema, question)
        if isinstance(question, Gauge):
            learner.gauged = question.number
        self.owed[ask.series] = answer if counts else partial(np.zeros, length)
        self.adders[ask.series].begin(ask, length, self.absent(), now)

    # Work

    def tick(self, now: float) -> float:
        return min([math.inf, *(adder.tick(now) for adder in self.adders)])

    def take_task(self) -> Task | None:
        if not self.owed:
            return None
        series = min(self.owed)
        adders, number = self.adders, self.adders[series].number

        def finish(vector: Floats, now: float) -> None:
            if adders is self.adders and adders[series].number == number:
                adders[series].add_own(vector, now)

        return Task("evaluation", self.owed.pop(series), finish)
