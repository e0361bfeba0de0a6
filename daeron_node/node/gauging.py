"""The leader renews the metric of the table's steps now and then. Until it does, the last one serves."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.methods.metric import steering_for
from daeron_node.model.families import make_family
from daeron_node.node.answering import Answering, Series
from daeron_node.node.effects import Task
from daeron_node.node.process import Process
from daeron_node.protocol.coordinates import pinned_coordinates
from daeron_node.protocol.state import Steering
from daeron_node.questions.gauge import Gauge
from daeron_node.sums.vectors import total_of

_REST = 3  # times as long as the last renewal took
_DRIFT = 1.5  # the ratio of two losses, or widths, at which a metric is out of date


class Gauging:
    def __init__(
        self, process: Process, answering: Answering, renew: Callable[[Steering | None, float], None]
    ) -> None:
        """`renew` takes each new metric, or None if the model is too far off to have one."""
        self.process, self.learner, self.answering, self.renew = process, process.learner, answering, renew
        self.question: Gauge | None = None  # while it is open
        self.total: Floats | None = None  # of a question that a new view has cut short
        self.own: Steering | None = None  # of the leader's rows, which give the first centre and width
        self.is_deciding = False
        self.asked_at = self.earliest = -math.inf
        self.wanted_at = math.inf

    def want(self, time: float) -> None:
        self.wanted_at = min(self.wanted_at, time)

    def hurry(self, now: float) -> None:
        """Skips the rest after the last renewal."""
        self.earliest = now

    def leave_view(self, same_columns: bool) -> None:
        """While there is no metric, that of some sites is better than none."""
        if not same_columns:
            self.question = self.total = self.own = None
        elif self.question is not None and self.total is None and not self.is_deciding:
            if self.learner.plan.steering.metric is None:
                self.total = self.answering.adders[Series.METRIC].gathered()
            if self.total is None:
                self.question = None

    def due(self, now: float) -> float:
        tracker = self.learner.tracker
        if self.is_deciding or tracker is None or not tracker.needs_metric:
            return math.inf
        if self.question is not None:
            return math.inf if self._total() is None else now
        wanted_at = self.wanted_at
        if tracker.steering.awake:
            loss = self.learner.network_loss()
            has_drifted = tracker.steering.metric is None or _differ(loss or 0.0, tracker.steering.loss)
            wanted_at = min(wanted_at, now if has_drifted else self.asked_at + self.process.timing.gauging)
        return max(wanted_at, self.earliest)

    def _total(self) -> Floats | None:
        return self.answering.adders[Series.METRIC].total if self.total is None else self.total

    def take_task(self, now: float) -> Task | None:
        learner, tracker = self.learner, self.learner.tracker
        if tracker is None or self.due(now) > now:
            return None
        question, total = self.question, self._total()
        if question is not None and total is not None:
            return self._task(question, lambda: total, self._on_metric)
        basis = self.own if tracker.steering.metric is None else tracker.steering
        if basis is None or basis.metric is None:
            question = Gauge(0, tracker.point(), NO_VECTOR, 0.0)
            return self._task(
                question, partial(learner.rows.answer, learner.view.schema, question), self._on_own
            )
        self.question = Gauge(self.process.new_number(), tracker.point(), basis.metric.centre, basis.width)
        self.asked_at, self.wanted_at = now, math.inf
        wait = self.process.timing.straggling + 4 * self.process.clocks.usual_delay
        self.answering.ask(Series.METRIC, self.question, now, wait)
        return self.answering.take_task()

    def _task(
        self, question: Gauge, vector: Callable[[], Floats], done: Callable[[Steering | None, float], None]
    ) -> Task:
        learner, settings = self.learner, self.process.settings
        schema, penalty, weight = learner.view.schema, learner.method.penalty, learner.roll.weight
        key = learner.view.key if self.total is None else None
        self.is_deciding = True

        def decide() -> Steering | None:
            family, pinned = make_family(settings), pinned_coordinates(settings, schema)
            try:
                total = total_of(question, vector())
                found = steering_for(question, total, family, penalty, pinned, settings.intercept)
            except OverflowError:
                return None
            except (ArithmeticError, np.linalg.LinAlgError):  # as when only replicas have answered
                return Steering()
            return found._replace(is_complete=key is not None and math.isclose(total.weight, weight))

        def finish(found: Steering | None, now: float) -> None:
            self.is_deciding = False
            self.question = self.total = None
            if schema is learner.view.schema:
                if (
                    found is not None
                    and found.width
                    and question.width
                    and _differ(found.width, question.width)
                ):
                    self.want(now)
                done(found, now)

        return Task("decision", decide, finish)

    def _on_own(self, found: Steering | None, now: float) -> None:
        self.own = found
        if found is None or found.metric is None:
            self._on_metric(found, now)

    def _on_metric(self, found: Steering | None, now: float) -> None:
        timing = self.process.timing
        if found is None or found.metric is None:
            self.earliest = now + timing.gauging
        else:
            rest = min(_REST * (now - self.asked_at), timing.gauging / 4)
            self.earliest = now + rest + timing.between_metrics(found.metric.factor.size)
        self.renew(found, now)


def _differ(first: float, second: float) -> bool:
    return max(first, second) > _DRIFT * min(first, second)
