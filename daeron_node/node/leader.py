"""The role of the one member that writes views and plans, and runs the finish. Any member can take it."""

import math
from collections.abc import Collection

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.membership.admissions import Admissions, in_order, may_have_unused_levels
from daeron_node.membership.roll import roll_of
from daeron_node.model.penalty import Penalty
from daeron_node.node.answering import Series
from daeron_node.node.effects import Log, Task
from daeron_node.node.finish import Finish
from daeron_node.node.gauging import Gauging
from daeron_node.node.group import Group, InGroup
from daeron_node.node.rows import in_use
from daeron_node.programs.analysis import analyse
from daeron_node.programs.base import Interim
from daeron_node.protocol import messages as m
from daeron_node.protocol.coordinates import translate, with_references
from daeron_node.protocol.schema import Schema
from daeron_node.protocol.shapes import check_member, class_count, dimension, has_table
from daeron_node.protocol.state import Anchor, Identity, Incumbent, Member, Plan, Steering, View


class Leader(InGroup):
    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.learner, self.process_id = group.learner, self.process.identity.process_id
        self.admissions = Admissions(self.process.settings)
        self.gauging = Gauging(self.process, group.answering, self._on_metric)
        self.finish: Finish | None = None
        self.interim: Interim | None = None  # the last that was passed on
        self.usage_without: str | None = None  # the name that the open question of usage leaves out
        self.view_at = self.next_interim = -math.inf
        self.unrest_at = -math.inf  # when members last changed or fell silent
        self.finish_at = math.inf
        self.rest_at = -math.inf  # before this, the table's steps go on after a verdict
        self.last_round = math.inf  # under --tol 0, the one at which to give up

    def found(self, members: Collection[Member], schema: Schema, now: float) -> None:
        process, past = self.process, self.process.past
        view = View(past.view + 1 if past else 1, self.process_id, in_order(members), schema)
        view = self.admissions.connected(view)
        best = translate(past.incumbent.best, past.schema, schema) if past else np.zeros(dimension(schema))
        best = self._start(best, schema, schema)
        # If the published model is of other members, the table steps as after any change.
        has_changed = past and past.members not in ((), roll_of(view, process.settings).site_names)
        awake = process.settings.method != "auto" or bool(has_changed and has_table(process.settings, schema))
        steering = Steering(awake=awake, tuned=past.incumbent.tuned if past else 0.0)
        anchor = self._anchor(best, past.round if past else 0, schema)
        plan = Plan(1, anchor, steering, Incumbent(best), 1, past.incumbent.loss if past else None)
        self._enter(view, plan, schema.multiclass or len(view.members) < len(members), now)
        self.finish_at = now

    def take_over(self, now: float) -> None:
        group = self.group
        self.unrest_at = group.changed_at
        self._change_view(group.detector.dead | {group.slots[group.view.leader]}, now)

    def change_aim(self, now: float) -> None:
        awake = self.process.settings.method != "auto" or None
        self._issue(now, Incumbent(self.learner.plan.incumbent.best), awake=awake)
        self.learner.measured = self.process.session.offered = None
        self.finish, self.finish_at, self.last_round = None, now, math.inf

    # Messages

    def receive(self, sender: Identity, body: m.Body, now: float) -> None:
        if isinstance(body, m.JoinRequest):
            self._on_join_request(body)
        else:
            self.group.receive(sender, body, now)

    def _on_join_request(self, request: m.JoinRequest) -> None:
        check_member(request.member)
        applicant, own = request.member.identity, self.process.identity
        if applicant.name == own.name and applicant.process_id != own.process_id:
            return
        try:
            self.admissions.consider(self.group.view, request)
        except InputError as error:
            self.process.send(applicant.address, m.Refusal(str(error)))

    # Views

    def _view_due(self) -> float:
        timing, outdated_at = self.process.timing, self.group.inviter.outdated_at
        if not (self.admissions.has_news or self.group.detector.dead):
            return math.inf
        # Back from a freeze, a new view would call members who have moved on back to an old model.
        return self.view_at + timing.view_gap if outdated_at is None else outdated_at + timing.silence

    def _change_view(self, gone: Collection[int], now: float) -> None:
        """`gone` has slots of the present view."""
        group, learner, old = self.group, self.learner, self.group.view
        for slot in sorted(gone):
            reason = "left" if slot in group.detector.left else "silent"
            self.process.emit(Log("removed", {"node": group.roll.names[slot], "reason": reason}))
        process_ids = {group.roll.peers[slot].process_id for slot in gone}
        view = self.admissions.next_view(old, self.process_id, process_ids)
        same_columns = view.schema is old.schema or view.schema == old.schema
        self.gauging.leave_view(same_columns)
        method, steering, best = learner.method, learner.plan.steering, self._best()
        roll = roll_of(view, self.process.settings)
        moves = roll.moves_from(group.roll) if same_columns else {}
        anchor = method.next_anchor(self.process.new_number(), len(view.members), moves, now)
        if not same_columns:
            steering = Steering(tuned=steering.tuned)
            best = self._start(best, old.schema, view.schema)
            anchor = self._translated(anchor, best, view.schema)
        settings = self.process.settings
        steering = steering._replace(awake=settings.method != "auto" or has_table(settings, view.schema))
        version = learner.plan.version + 1
        plan = Plan(version, anchor, steering, Incumbent(best), version, learner.network_loss())
        has_lost_rows = not set(group.roll.listed.values()) <= set(roll.listed.values())
        self._enter(view, plan, has_lost_rows or self.usage_without == "", now)
        is_restless = self._note_unrest(now) and learner.tracker is not None
        self.finish_at = now + self.process.timing.stillness * is_restless
        self.gauging.want(now)

    def _enter(self, view: View, plan: Plan, may_narrow: bool, now: float) -> None:
        group = self.group
        group.enter(view, plan, self.process.identity.name, now)
        group.announce(self.process_id, now)
        self.view_at, self.next_interim = now, now
        self.finish, self.usage_without, self.last_round = None, None, math.inf
        if may_narrow and may_have_unused_levels(view.schema):
            self._ask_usage("", now)

    def _best(self) -> Floats:
        """The model from which a new view or a new finish starts."""
        run = None if self.finish is None else self.finish.run
        if self.learner.may_step or run is None or run.interim is None or run.request is None:
            return self.learner.model()
        return run.interim.model

    def _start(self, model: Floats, old: Schema, new: Schema) -> Floats:
        settings = self.process.settings
        model = with_references(translate(model, old, new), settings, new)
        return Penalty(settings, class_count(new)).snap(model) if settings.method == "auto" else model

    def _anchor(self, point: Floats, first_round: int, schema: Schema) -> Anchor:
        """With an empty table. A job that has none sends zeros, which cost nothing."""
        settings = self.process.settings
        is_unused = settings.method == "auto" and not has_table(settings, schema)
        return Anchor(self.process.new_number(), np.zeros(len(point)) if is_unused else point, first_round)

    def _translated(self, anchor: Anchor, best: Floats, schema: Schema) -> Anchor:
        if self.process.settings.method == "auto":
            return self._anchor(best, anchor.round, schema)
        old, base = self.group.view.schema, anchor.base
        if len(base):
            base = np.append(translate(base[:-1], old, schema), base[-1])
        return anchor._replace(point=translate(anchor.point, old, schema), base=base)

    def _ask_usage(self, without: str, now: float) -> None:
        self.usage_without = without
        self.group.answering.ask_usage(without, now)

    def _review_usage(self, now: float) -> None:
        total = self.group.answering.adders[Series.USAGE].total
        if self.usage_without is not None and total is not None and not self.admissions.waiting:
            schema = self.group.view.schema
            self.admissions.note_usage(self.usage_without, in_use(schema, total), schema)
            self.usage_without = None
        if self.usage_without is None and self.admissions.clashing:
            self._ask_usage(self.admissions.clashing.pop(), now)

    # Plans

    def _issue(
        self,
        now: float,
        incumbent: Incumbent | None = None,
        anchor: Anchor | None = None,
        steering: Steering | None = None,
        awake: bool | None = None,
    ) -> None:
        """The present plan, with what is given."""
        plan = self.learner.plan
        steering = steering or plan.steering
        plan = plan._replace(
            version=plan.version + 1,
            anchor=anchor or plan.anchor,
            steering=steering if awake is None else steering._replace(awake=awake),
        )
        if incumbent is not None:
            latest = plan.latest if incumbent.loss is None else incumbent.loss
            plan = plan._replace(incumbent=incumbent, edition=plan.version, latest=latest)
        self.group.follow(plan, now)
        self.group.announce(self.process_id, now)
        planned = self.learner.planned
        if planned is not None and planned is self.learner.measured:
            gap = self.process.timing.publishing(len(plan.incumbent.best))
            self.process.session.offer(planned, 0.0 if plan.incumbent.verdict else gap)

    def _empty_anchor(self, point: Floats, rounds: int = 1) -> Anchor:
        last_round = int(self.learner.method.memory.rounds.max())
        return self._anchor(point, last_round + rounds, self.group.view.schema)

    def _on_metric(self, found: Steering | None, now: float) -> None:
        learner, tracker = self.learner, self.learner.tracker
        if tracker is None or not self.group.leads:
            return
        steering, schema = learner.plan.steering, self.group.view.schema
        if found is not None and found.metric is not None and found.tuned == steering.tuned:
            # The sums so far are of the old metric, so they go into the anchor.
            anchor = tracker.anchor_at(tracker.point_at(now), now) if tracker.is_awake else None
            self._issue(now, anchor=anchor, steering=found, awake=steering.awake)
        elif found is None and learner.planned is None:
            origin = self._start(np.zeros(len(tracker.model)), schema, schema)
            self._issue(now, anchor=self._empty_anchor(origin), steering=steering._replace(metric=None))
            if steering.metric is not None:
                self.gauging.hurry(now)  # no step is taken until the origin has one

    # Rest

    def _note_unrest(self, now: float) -> bool:
        """Whether there was some before, lately. After a single change, more are no likelier than ever."""
        calm = self.process.timing.calm
        is_repeated = now < self.unrest_at + calm
        self.unrest_at = now
        if is_repeated:
            self.rest_at = now + calm
        return is_repeated

    def _review_rest(self, now: float) -> float:
        """Wakes the table when a member falls silent, and lets it rest after a verdict and some calm."""
        learner, detector, tracker = self.learner, self.group.detector, self.learner.tracker
        plan = learner.plan
        if learner.method.round >= self.last_round:
            self.last_round = math.inf
            self._conclude(plan.incumbent._replace(verdict="gave up"), 1, now)
        elif tracker is not None:
            if detector.has_frozen:
                self._note_unrest(now)
            if not plan.steering.awake and (detector.suspects or tracker.memory.is_written):
                self.rest_at = max(self.rest_at, now + self.process.settings.timeout / 2)
                self._issue(now, awake=True)
            elif plan.steering.awake and plan.incumbent.verdict and not detector.suspects:
                if now < self.rest_at:
                    return self.rest_at
                self._issue(now, anchor=self._empty_anchor(plan.incumbent.best), awake=False)
        return math.inf

    # The finish

    def _finish_due(self, now: float) -> float:
        if self.finish is not None:
            return now if self.finish.is_ready else math.inf
        return math.inf if self.usage_without == "" or self.admissions.has_news else self.finish_at

    def _finish_task(self) -> Task:
        learner = self.learner
        if self.finish is None:
            is_cold = learner.network_loss() is None and self.process.past is None
            start = None if is_cold else self._best()
            program = analyse(self.process.settings, learner.view.schema, start, self.group.roll.site_names)
            self.finish, self.finish_at = Finish(program, learner, self.group.answering), math.inf
        return self.finish.take_task(self._on_progress)

    def _on_progress(self, finish: Finish, now: float) -> None:
        run = finish.run
        if finish is not self.finish or run is None or not self.group.leads:
            return
        if run.request is None:
            if not self.admissions.has_news:  # or it would be of members that are about to change
                self._on_result(run.result, finish.new_exchanges(), now)
            return
        if finish.request(now):
            self.group.note_question(now)
        if run.interim is not None and run.interim is not self.interim and now >= self.next_interim:
            self.interim = run.interim
            self._on_interim(run.interim, finish, now)

    def _on_interim(self, interim: Interim, finish: Finish, now: float) -> None:
        """While members change the table does the tracking, so this is published only where that can't."""
        learner, tracker = self.learner, self.learner.tracker
        is_tracking = tracker is not None and tracker.is_awake
        if tracker is not None and is_tracking and learner.planned is None:
            has_taken_long = now > self.view_at + self.process.timing.long_finish
            is_idle = tracker.loss is None or tracker.played_at < self.view_at
            is_better = is_idle or interim.loss < (learner.network_loss() or 0.0)
            if not (is_better and (has_taken_long or self.group.is_hushed(now))):
                return
        self.next_interim = now + self.process.timing.between_interims(len(interim.model))
        anchor = steering = None
        if tracker is not None and is_tracking:
            anchor = tracker.anchor_at(interim.model, now)
        elif self.process.settings.method == "auto":
            anchor = self._empty_anchor(interim.model, finish.new_exchanges())
            steering = learner.plan.steering._replace(tuned=interim.tuned)
        self._issue(
            now, Incumbent(interim.model, interim.loss, interim.gap, tuned=interim.tuned), anchor, steering
        )

    def _on_result(self, result: Incumbent, exchanges: int, now: float) -> None:
        settings, tracker = self.process.settings, self.learner.tracker
        if settings.tol == 0 and settings.method == "auto" and result.verdict == "converged":
            # No gap is 0, so dual averaging goes on around the optimum.
            limit = settings.max_rounds or math.inf
            self.last_round = self.learner.method.round + limit if tracker is not None else math.inf
            result = result._replace(verdict="gave up" if tracker is None and settings.max_rounds else "")
        self._conclude(result, exchanges, now)

    def _conclude(self, result: Incumbent, exchanges: int, now: float) -> None:
        learner, tracker = self.learner, self.learner.tracker
        is_calm = now >= self.rest_at and not self.group.detector.suspects
        awake = tracker is not None and not (result.verdict and is_calm)
        anchor = None
        if tracker is not None and awake and tracker.is_awake:
            anchor = tracker.anchor_at(result.best, now)
        elif self.process.settings.method == "auto":
            anchor = self._empty_anchor(result.best, exchanges)
        self._issue(now, result, anchor, learner.plan.steering._replace(tuned=result.tuned), awake)
        # So that the table can take the next change up at once, with or without this leader.
        self.gauging.want(now + self.process.timing.straggling)

    # Work

    def _gauging_due(self, now: float) -> float:
        return max(self.gauging.due(now), self.group.hushed_until)

    def task_due(self, now: float) -> float:
        return min(self._finish_due(now), self._gauging_due(now), self.group.task_due(now))

    def _overdue_step(self, now: float) -> Task | None:
        """A leader that is the last to answer is never idle in the finish, and yet its steps publish."""
        tracker, group = self.learner.tracker, self.group
        if tracker is None or now < tracker.played_at + self.process.timing.long_finish:
            return None
        return None if group.is_hushed(now) else group.stepper.take_task(now)

    def take_task(self, now: float) -> Task | None:
        if self.finish is not None and (step := self._overdue_step(now)) is not None:
            return step
        if self._finish_due(now) <= now:
            return self._finish_task()
        task = self.gauging.take_task(now) if self._gauging_due(now) <= now else None
        return task or self.group.take_task(now)

    def tick(self, now: float) -> float:
        group = self.group
        wake = group.tick(now)
        if not group.hub.is_counted():
            self._on_join_request(group.inviter.join_request())
        self._review_usage(now)
        if now >= self._view_due():
            self._change_view(group.detector.dead, now)
        return min(wake, self._review_rest(now), self._view_due(), group.answering.tick(now))
