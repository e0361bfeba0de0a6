"""A node's copy of the job's state, and the computations that it makes from it."""

import math
from collections.abc import Callable

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.evaluation.evaluator import Evaluator, own_gradient
from daeron_node.evaluation.outbox import Outbox
from daeron_node.evaluation.window import Window
from daeron_node.methods import make_method, public
from daeron_node.methods.base import Place
from daeron_node.node.effects import Task
from daeron_node.problem.penalty import Penalty
from daeron_node.protocol.evaluations import Evaluation
from daeron_node.protocol.messages import Report
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count
from daeron_node.protocol.state import Plan, Site, Snapshot, View

_ASTRAY = 1e140  # beyond any honest loss, and still far from overflow when it is summed or squared
_KEPT_GRADIENTS = 3


class Learner:
    view: View
    plan: Plan
    window: Window
    played: Window  # since the columns last changed, for --average

    def __init__(
        self,
        evaluator: Evaluator,
        settings: Settings,
        process_id: int,
        own_method: type[public.Method] | None = None,
    ) -> None:
        self.evaluator, self.process_id = evaluator, process_id
        self.offered = evaluator  # newer rows, which take its place once a view lists them
        self.method, self.outbox = make_method(settings, own_method), Outbox()
        self.has_state = False
        self.absent = True  # the leader has no evaluation of these rows
        self.answered: Evaluation | None = None  # the latest, under this leader and these columns
        self.gradients: dict[int, Floats] = {}  # by request, for the control variate
        self.measured: tuple[View, Plan] | None = None  # the latest whose incumbent has a loss
        self.steps, self.last_loss = 0, 0.0

    def evaluator_for(self, sites: list[Site]) -> Evaluator:
        offered = self.process_id, self.offered.revision
        listed = any((site.process_id, site.revision) == offered for site in sites)
        return self.offered if listed else self.evaluator

    def enter(self, view: View, plan: Plan, place: Place, moves: dict[int, int], now: float) -> None:
        """`moves` has the new slot of each member that stays."""
        self.evaluator = self.evaluator_for(view.listed_sites)
        same_columns = self.has_state and view.schema == self.view.schema
        if same_columns:
            view = view._replace(schema=self.view.schema)  # so that later comparisons are of identity
        else:
            self.window, self.played = Window(plan.anchor.point), Window(plan.anchor.point)
        if not same_columns or view.leader != self.view.leader:
            self.answered, self.gradients = None, {}
            self.outbox.clear(now)
        self.method.start(plan.anchor, place, moves if same_columns else {})
        if not same_columns:
            self.method.change_columns()
            self.method.follow(plan.params._replace(metric=None), None)
        self.view, self.plan, self.has_state = view, plan, True
        self.follow(plan, now)
        if self.absent and self.answered is not None:
            self._hold(self.answered, now)  # the leader takes none from a site that it has not admitted

    def follow(self, plan: Plan, now: float) -> None:
        method, before = self.method, self.plan
        if plan.anchor.number != method.anchor.number:
            method.start(plan.anchor, method.place, {})
        classes = class_count(self.view.schema)
        if (method.penalty.intercepts, method.penalty.tuned) != (classes, plan.params.tuned):
            method.penalty = Penalty(method.settings, classes, plan.params.tuned)
        method.follow(plan.params, self.gradients.get(plan.params.gradient_of))
        if before.awaits and not plan.awaits:
            self.window = Window(plan.anchor.point)
        self.plan, self.absent = plan, self.process_id in plan.absent
        if plan.incumbent.loss is not None:
            self.measured = self.view, plan
        if self.answered is not None and self.absent and self.answered.point is None:
            self.answered = None  # it may lack the curvature that a leader needs to take a site back
        elif not self.absent and (plan.request.number != before.request.number or not plan.awaits):
            self.outbox.clear(now)

    def snapshot(self) -> Snapshot | None:
        if self.measured is None:
            return None
        view, plan = self.measured
        absent, peers = set(plan.absent), tuple(member.identity for member in view.members)
        sites = [site for site in view.sites if site.process_id not in absent]
        return Snapshot(
            view.version, plan.version, view.version, view.schema, plan.incumbent, peers, len(sites),
            sum(site.rows for site in sites), self.method.round, plan.params.step,
            tuple(sorted(site.name for site in sites)),
        )  # fmt: skip

    # Evaluations

    @property
    def owes_evaluation(self) -> bool:
        plan, last = self.plan, self.answered
        done = last is not None and (last.number, last.revision) == (
            plan.request.number,
            self.evaluator.revision,
        )
        return not done and (plan.awaits or self.absent)

    def evaluation_task(self) -> Task:
        view, plan, absent, window, evaluator = self.view, self.plan, self.absent, self.window, self.evaluator
        self.window = Window(plan.anchor.point)

        def finish(evaluation: Evaluation, now: float) -> None:
            if view.leader == self.view.leader and view.schema is self.view.schema:
                self.answered = evaluation._replace(process_id=self.process_id)
                self.last_loss = evaluation.loss or 0.0
                recent = list(self.gradients.items())[1 - _KEPT_GRADIENTS :]
                self.gradients = dict([*recent, (evaluation.number, own_gradient(evaluation))])
                self._hold(self.answered, now)

        return Task(
            "evaluation", lambda: evaluator.evaluate(view.schema, view.leader, plan, absent, window), finish
        )

    def _hold(self, evaluation: Evaluation, now: float) -> None:
        self.outbox.hold(Report(self.view.leader, evaluation), now)

    # Steps

    def step_task(self, weight: int, new_round: int, done: Callable[[Floats, float], None]) -> Task:
        """Plays a model and records a subgradient there, which stands for `weight` rounds."""
        method, schema, evaluator = self.method, self.view.schema, self.evaluator
        model, memory, batched = method.point(), method.memory, method.controlled and self.plan.params.newton

        def finish(found: tuple[float, Floats], now: float) -> None:
            self.steps += 1
            if schema is self.view.schema:
                # A published method takes any subgradient, however late. The default has a newer anchor.
                if memory is method.memory or not method.controlled:
                    self.record(model, *found, weight, max(new_round, method.round + 1))
                done(model, now)

        return Task("step", lambda: evaluator.subgradient(schema, model, batched), finish)

    def record(self, model: Floats, value: float, subgradient: Floats, weight: int, new_round: int) -> None:
        method, params = self.method, self.plan.params
        finite = abs(value) < _ASTRAY and math.isfinite(subgradient.dot(subgradient))
        if params.ceiling is not None and not (finite and value * method.place.share <= params.ceiling):
            # The step is too large. Adding nothing keeps the sums finite until the leader has seen it.
            method.record(np.zeros(len(model) + 1), new_round)
            return
        if not finite:
            advice = "; try a smaller --step" if method.settings.step else ""
            raise DaeronError(f"the loss is no longer a finite number, so this node has stopped{advice}")
        self.last_loss = value
        if not params.newton:
            self.window.add(model, value, subgradient)
        if method.settings.average:
            self.played.add(model, value, subgradient)
        method.update(model, method.penalty.with_ridge(subgradient, model), weight, new_round)

    def mean_model(self) -> Floats:
        """Over the window, or with --average over all the models that this node has played."""
        window = self.played if self.method.settings.average else self.window
        return window.mean() if window.steps else self.method.point()
