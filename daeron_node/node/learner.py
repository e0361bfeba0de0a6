"""A node's copy of the job's state, and the steps that it takes from it."""

import math
from collections.abc import Callable

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.membership.roll import Roll, roll_of
from daeron_node.methods import make_method, public
from daeron_node.methods.base import Place, Subgradient
from daeron_node.methods.default import TableTracking
from daeron_node.methods.metric import damping_for
from daeron_node.model.penalty import Penalty
from daeron_node.node.effects import Task
from daeron_node.node.rows import SiteRows
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import class_count, has_table
from daeron_node.protocol.state import Incumbent, Plan, Snapshot, View
from daeron_node.questions.gauge import Gauge


class MeanModel:
    def __init__(self, origin: Floats) -> None:
        self.origin, self.count = origin, 0
        self.moves: Floats | float = 0.0

    def add(self, model: Floats) -> None:
        self.count += 1
        self.moves = self.moves + (model - self.origin)


class Learner:
    view: View
    plan: Plan
    played: MeanModel  # since the leader's last look, or with --average since the columns last changed

    def __init__(
        self,
        rows: SiteRows,
        settings: Settings,
        process_id: int,
        own_method: type[public.Method] | None = None,
    ) -> None:
        self.rows, self.process_id = rows, process_id
        self.offered = rows  # newer rows, which take their place once a view lists them
        self.method = make_method(settings, own_method)
        self.has_state = False
        self.tracker: TableTracking | None = None  # the method, if it is the default and the job has a table
        self.measured: Snapshot | None = None  # the latest model that has a loss
        self.planned: Snapshot | None = None  # the present plan's, if that has a loss
        self.gauged = 0  # the last metric that these rows were asked for
        self.damped_for: int | None = None  # the metric that the tracker's damping is for
        self.wary_until = -math.inf  # members have lately frozen, so a short silence counts
        self.steps, self.last_loss = 0, 0.0
        self._roll: Roll | None = None

    @property
    def roll(self) -> Roll:
        if self._roll is None:
            self._roll = roll_of(self.view, self.method.settings)
        return self._roll

    def rows_for(self, view: View) -> SiteRows:
        if self.offered is not self.rows:
            site = roll_of(view, self.method.settings).listed.get(self.process_id)
            if site is not None and site.revision == self.offered.revision:
                return self.offered
        return self.rows

    def enter(self, view: View, plan: Plan, place: Place, moves: dict[int, int]) -> None:
        """`moves` has the new slot of each member that stays."""
        method, rows = self.method, self.rows_for(view)
        if rows is not self.rows:
            self.rows, self.gauged, self.damped_for = rows, 0, None
        same_columns = self.has_state and (view.schema is self.view.schema or view.schema == self.view.schema)
        if same_columns:
            view = view._replace(schema=self.view.schema)  # so that later comparisons are of identity
        method.start(plan.anchor, place, moves if same_columns else {})
        if not same_columns:
            method.change_columns()
            self.played = MeanModel(plan.anchor.point)
        self.view, self._roll, self.planned, self.has_state = view, None, None, True
        tracks = has_table(method.settings, view.schema)
        self.tracker = method if isinstance(method, TableTracking) and tracks else None
        self.follow(plan)

    def follow(self, plan: Plan) -> None:
        method, classes = self.method, class_count(self.view.schema)
        if plan.anchor.number != method.anchor.number:
            method.start(plan.anchor, method.place, {})
        if (method.penalty.intercepts, method.penalty.tuned) != (classes, plan.steering.tuned):
            method.penalty = Penalty(method.settings, classes, plan.steering.tuned)
        method.follow(plan.anchor, plan.steering)
        self.plan = plan
        if plan.incumbent.loss is None:
            self.planned = None
        elif self.planned is None or self.planned.plan != plan.edition:
            self.measured = self.planned = self.snapshot_of(plan.incumbent)
        elif not plan.steering.awake:
            self.measured = self.planned

    def snapshot_of(self, incumbent: Incumbent) -> Snapshot:
        """For all sites of the view."""
        view, roll = self.view, self.roll
        return Snapshot(
            view=view.version,
            plan=self.plan.edition,
            group=view.version,
            schema=view.schema,
            incumbent=incumbent,
            peers=roll.peers,
            process_count=len(roll.site_names),
            rows=roll.rows,
            round=self.method.round,
            members=roll.site_names,
        )

    @property
    def may_step(self) -> bool:
        is_default = isinstance(self.method, TableTracking)
        return self.method.is_awake and (self.tracker is not None or not is_default)

    @property
    def has_ended(self) -> bool:
        """Whether there is a verdict, and no silence has put the table's model in its place."""
        is_alarmed = self.tracker is not None and self.tracker.alarmed
        is_replaced = self.measured is not None and self.measured.tracked
        return bool(self.plan.incumbent.verdict) and not (is_alarmed or is_replaced)

    def model(self) -> Floats:
        """The one that this node would give now."""
        # An edge may step only once for each model that its hub lends it.
        has_stepped = self.tracker is not None and self.tracker.loss is not None
        if not (self.may_step or (has_stepped and self.method.place.is_edge)):
            return self.plan.incumbent.best
        return self.mean_model() if self.method.settings.average else self.method.point()

    def network_loss(self) -> float | None:
        tracker = self.tracker
        if tracker is None or tracker.loss is None:
            return self.plan.latest
        return tracker.loss + tracker.penalty(tracker.model)

    def mean_model(self) -> Floats:
        played = self.played
        return played.origin + played.moves / played.count if played.count else self.method.point()

    # Steps

    def step_task(self, new_round: int, done: Callable[[Floats, float], None], now: float) -> Task:
        """Plays a model, and records a subgradient there."""
        method, schema, rows, tracker = self.method, self.view.schema, self.rows, self.tracker
        model = method.play(now)
        find_damping = None if tracker is None else self._damping_search(tracker, model)

        def compute() -> tuple[float, Floats, float | None]:
            value, gradient = rows.subgradient(schema, model, batched=tracker is not None)
            return value, gradient, None if find_damping is None else find_damping()

        def finish(found: tuple[float, Floats, float | None], now: float) -> None:
            value, gradient, damping = found
            self.steps += 1
            if tracker is not None and damping is not None:
                tracker.damping = damping
            # A published method takes any subgradient, however late. The default's table may be at rest.
            if schema is self.view.schema and (tracker is None or tracker.place.is_edge or tracker.is_awake):
                self.record(model, value, gradient, max(new_round, method.round + 1), now)
                done(model, now)

        return Task("step", compute, finish)

    def _damping_search(self, tracker: TableTracking, model: Floats) -> Callable[[], float] | None:
        """Once for each metric, unless that counts these rows."""
        steering = tracker.steering
        if steering.metric is None or steering.metric_version == self.damped_for:
            return None
        self.damped_for = steering.metric_version
        if steering.is_complete and steering.metric_version == self.gauged:
            return lambda: 1.0
        gauge = Gauge(0, model, steering.metric.centre, steering.width)
        rows, schema, geometry, share = (
            self.rows,
            self.view.schema,
            tracker.metric_geometry(),
            tracker.place.share,
        )
        return lambda: damping_for(gauge.answer(rows.placed(schema)), share, geometry)

    def record(self, model: Floats, value: float, gradient: Floats, new_round: int, now: float) -> None:
        method = self.method
        found = Subgradient(model, value, np.asarray(method.penalty.with_ridge(gradient, model)))
        if found.is_finite:
            self.last_loss = value
        elif self.tracker is None:
            advice = "; try a smaller --step" if method.settings.step else ""
            raise DaeronError(f"the loss is no longer a finite number, so this node has stopped{advice}")
        if self.tracker is None or method.settings.average:
            self.played.add(model)
        method.update(found, new_round, now)
