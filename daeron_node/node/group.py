"""What followers and the leader both do as members of a view: step, gossip, watch the others, and invite."""

import math

from daeron_node.gossip.buffer import Buffer
from daeron_node.gossip.gossiper import Gossiper
from daeron_node.gossip.pacing import pace
from daeron_node.gossip.rates import RateTable
from daeron_node.membership.detector import FailureDetector
from daeron_node.membership.roll import Roll, roll_of
from daeron_node.membership.timing import (
    ALARM_BEAT,
    COORDINATOR_NEWS,
    FIRST_RETRY,
    LOST_PROBE_PAUSE,
    SUSPECT_AT,
    timing_for,
)
from daeron_node.membership.topology import is_open
from daeron_node.methods.base import Place
from daeron_node.methods.hosted import Hosted
from daeron_node.node.answering import Answering
from daeron_node.node.effects import Log, Task
from daeron_node.node.hosted_stepper import HostedStepper
from daeron_node.node.hub import Hub
from daeron_node.node.inviting import Inviter
from daeron_node.node.links import MemberLinks
from daeron_node.node.process import Process, Role
from daeron_node.node.publishing import Publisher
from daeron_node.node.stepper import TimedStepper, make_stepper
from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import check_plan, require
from daeron_node.protocol.state import Identity, Plan, View
from daeron_node.sums.tree import Branch


def offered_state(process: Process, sender: Identity, gossip: m.Gossip) -> tuple[View, Plan] | None:
    """The view and the plan in the gossip, if the view is another leader's and counts both ends."""
    view, plan, own = gossip.view, gossip.plan, process.identity.process_id
    if view is None or plan is None or view.leader == own:
        return None
    if not {own, sender.process_id} <= roll_of(view, process.settings).slots.keys():
        return None
    require(view.key == gossip[:2] and gossip.clock.shape == (3, len(view.members)), "a view is mislabelled")
    process.check_state(view, plan)
    return view, plan


class Group:
    view: View
    roll: Roll
    slot: int
    detector: FailureDetector
    gossiper: Gossiper
    inviter: Inviter

    def __init__(self, process: Process) -> None:
        self.process, self.learner, self.hub = process, process.learner, Hub(process)
        method = self.learner.method
        self.hosted = HostedStepper(process, method) if isinstance(method, Hosted) else None
        self.stepper = self.hosted or make_stepper(process, self._pace, self._after_step)
        self.links = MemberLinks(process, self.hub)
        self.answering = Answering(process, self.links, self.links.suspects)
        self.publisher = Publisher(process)
        self.shortcuts = is_open(process.settings)
        self.slots: dict[int, int] = {}  # by process id
        self.stayed: set[int] = set()  # the slots of those who were in the last view too
        self.parent = 0  # who first passed on the present plan, and so has a path to the leader
        self.next_beat = self.changed_at = self.asked_at = self.hushed_until = -math.inf
        self.ticked_at = math.inf
        self.is_newcomer = True  # until its first step
        self.writers = 0  # of the table's entries, at the last tick

    @property
    def leads(self) -> bool:
        return self.view.leader == self.process.identity.process_id

    def address(self, process_id: int) -> str:
        return self.view.members[self.slots[process_id]].identity.address

    # Views and plans

    def enter(self, view: View, plan: Plan, source: str, now: float) -> None:
        process, own, roll = (
            self.process,
            self.process.identity.process_id,
            roll_of(view, self.process.settings),
        )
        slot, moves = roll.slots[own], roll.moves_from(self.roll) if self.slots else {}
        process.timing = timing_for(process.settings.timeout, len(roll.slots))
        detector = FailureDetector(roll.patience, slot, process.timing, now)
        if self.slots:
            self.changed_at = now
            detector.carry(self.detector, moves)
            detector.hear(
                roll.slots[view.leader], now
            )  # or a leader that is just back would be replaced at once
            gone = set(self.slots.values()) - moves.keys() - self.detector.left - self.detector.hinted.keys()
            # They may only be cut off, so the leader goes on probing their addresses.
            process.discovery.learn([self.roll.peers[at].address for at in sorted(gone)], now)
        around = roll.neighbours(slot)
        self.learner.enter(
            view, plan, Place(slot, len(roll.slots), around, roll.share_of(own), len(roll.sites)), moves
        )
        self.view, self.roll, self.slots, self.slot = self.learner.view, roll, roll.slots, slot
        self.detector = self.links.detector = detector
        self.stepper.peers = len(around)
        self.gossiper = Gossiper(
            self.view, around, detector.beats, process.timing, process.clocks, process.send
        )
        self.gossiper.period = self.stepper.period if isinstance(self.stepper, TimedStepper) else 0.0
        self.inviter = Inviter(process, self.hub, detector, self.gossiper)
        self._pass_to_gossiper(plan, now)
        if self.hosted:
            self.hosted.enter(self.view)
        self.hub.enter(view.members[slot])
        self._review(now)
        self.asked_at = self.hushed_until = -math.inf
        if roll.is_crowd:
            self.next_beat = now + process.timing.beat  # the view's own way round is one
        elif self.is_newcomer and self.learner.tracker is not None and self.learner.may_step:
            self.next_beat = now + FIRST_RETRY  # its first step should not wait for all those connections
        self.stayed = set(moves.values())
        self.answering.enter(self._branch(), now)
        process.clocks.keep_only(roll.slots)
        process.discovery.forget(roll.addresses)
        if len(roll.slots) > 1:
            process.discovery.answered()
        process.note_view(source, now)

    def _branch(self) -> Branch:
        roll, slot = self.roll, self.slot
        parent = 0 if self.leads else roll.peers[roll.parents[slot]].process_id
        children = tuple(roll.peers[child].process_id for child in roll.children[slot]) + roll.edges_of(slot)
        return Branch(roll.peers[slot].process_id, parent, children, roll.heights[slot])

    def follow(self, plan: Plan, now: float) -> None:
        self.learner.follow(plan)
        self.publisher.note_plan(now)
        self._pass_to_gossiper(plan, now)
        if plan.incumbent.verdict:
            self.hushed_until = -math.inf

    def _pass_to_gossiper(self, plan: Plan, now: float) -> None:
        self.gossiper.follow(plan, self.learner.method.memory, now)
        self.gossiper.count_on(self.slots[self.view.leader])

    def announce(self, source: int, now: float) -> None:
        """Passes on the plan that has just come from the process `source`."""
        self.parent, gossiper, direct = source, self.gossiper, self.roll.is_direct
        if direct and self.leads:
            others = [slot for slot in self.slots.values() if slot != self.slot]
            gossiper.spread_plan(sorted(others, key=self.stayed.__contains__), now)  # newcomers first
        elif direct and source == self.view.leader:
            gossiper.leave_to_leader(self.slots.values(), now)
        else:
            gossiper.spread_plan(gossiper.neighbours[: None if self.leads else 8], now)
        self.hub.broadcast(now)
        self.process.journal.note_plan(len(gossiper.neighbours), now)

    # The finish

    def note_question(self, now: float) -> None:
        """Each shows that all members have answered the one before.

        So while they keep coming, a crowd needs no gossip, whose messages grow with its size.
        """
        beat = self.process.timing.beat
        if isinstance(self.stepper, TimedStepper):
            self.stepper.finish_until = now + beat
            if self.roll.is_crowd and not self.detector.suspects:
                self.detector.hear_all(self.asked_at)
                self.hushed_until = now + beat
        self.asked_at = self.publisher.asked_at = now

    def is_hushed(self, now: float) -> bool:
        return now < self.hushed_until

    # Messages

    def receive(self, sender: Identity, body: m.Body, now: float) -> None:
        if isinstance(body, m.Gossip):
            self.on_gossip(sender, body, now)
        elif isinstance(body, m.Ask | m.Subtotal):
            self._on_sum(sender.process_id, body, False, now)
        elif isinstance(body, m.Detour):
            inside = body.ask or body.subtotal
            if sender.process_id in self.slots and self.links.relay(body, sender.process_id) and inside:
                self._on_sum(body.origin, inside, True, now)
        elif isinstance(body, m.MethodMessage) and self.hosted:
            self.hosted.receive(sender, body)
        elif isinstance(body, m.JoinProbe):
            self.inviter.invite(sender, now, body.wants_state)
        elif isinstance(body, m.Invite):
            self.inviter.on_invite(sender, body, now)
        elif isinstance(body, m.Uplink):
            self.hub.on_uplink(sender, body, now)
        elif isinstance(body, m.Refusal):
            self.process.refused_by_peer(sender, body.reason)
        elif isinstance(body, m.Farewell):
            self.hub.drop({sender.process_id})
            if sender.process_id in self.slots:
                self.detector.farewell(self.slots[sender.process_id], now)
        elif not isinstance(body, m.Downlink):
            raise BadMessage("not a message between nodes")

    def _on_sum(self, sender: int, body: m.Ask | m.Subtotal, by_detour: bool, now: float) -> None:
        if self.answering.receive(sender, body, by_detour, now):
            self.note_question(now)

    def on_gossip(self, sender: Identity, gossip: m.Gossip, now: float) -> None:
        key, news = (gossip.view_version, gossip.leader), False
        if key > self.view.key and (state := offered_state(self.process, sender, gossip)):
            self.enter(*state, sender.name, now)
            news = True
        slot, gossiper = self.slots.get(sender.process_id), self.gossiper
        if slot is None:
            self.inviter.invite(sender, now)
            return
        offset = self.process.clocks.hear(sender.process_id, gossip.sent_at, gossip.skew, now)
        if key != self.view.key:
            # A node that has moved on to a view without this one must not keep its place here for ever.
            if key < self.view.key:
                self.detector.hear(slot, now, gossip.ack)
                table = self.learner.method.memory
                if isinstance(table, RateTable) and gossip.anchor == table.former_anchor:
                    table.set_offset(offset)
                    table.merge_former(gossip.clock, gossip.entries)
            gossiper.peer(slot).has_view = False
            if gossip.probe or (key < self.view.key and gossiper.may_send_view(slot, now)):
                gossiper.tell([slot], now, ack=gossip.probe)
            return
        require(gossip.clock.shape == (3, len(self.slots)), "the clock doesn't fit the view")
        if not self.shortcuts and self.detector.is_late(gossip.clock[2], now):
            self.next_beat = now  # or the waits at each hop would add up to a false alarm
        self.detector.hear(slot, now, gossip.ack)
        self.detector.merge(gossip.clock[2], now)
        if gossip.plan is not None and gossip.plan.version > self.learner.plan.version and not self.leads:
            check_plan(gossip.plan, self.view)
            self.follow(gossip.plan, now)
            news = True
        gossiper.merge(slot, gossip, offset)
        if news:
            self.announce(sender.process_id, now)
        if gossip.probe:
            gossiper.tell([slot], now, ack=True)

    # Work

    def _pace(self, now: float) -> int:
        return self.hub.pace(
            pace(self.learner.method.memory.rounds, self.detector.heard, self.roll.holder), now
        )

    def _after_step(self, now: float) -> None:
        if self.is_newcomer and self.learner.tracker is not None and self.roll.is_direct and not self.leads:
            self.gossiper.tell([self.slots[self.view.leader]], now)  # first, so that it counts at once
        self.gossiper.after_step(now)
        self.hub.broadcast(now)
        if self.learner.tracker is not None:
            self.publisher.after_step(self.learner.tracker, now)
        self.is_newcomer = False

    def task_due(self, now: float) -> float:
        return now if self.answering.owed else max(self.stepper.wake(now), self.hushed_until)

    def take_task(self, now: float) -> Task | None:
        """An answer comes first, since others wait for it."""
        return self.answering.take_task() or (None if self.is_hushed(now) else self.stepper.take_task(now))

    def _review(self, now: float) -> None:
        self.detector.review(now)
        self.publisher.watch(self.detector, now)
        if self.detector.suspects:
            self.hushed_until = -math.inf

    def _tell_tracker(self) -> None:
        if (tracker := self.learner.tracker) is not None:
            tracker.alarmed = bool(self.detector.suspects)
            tracker.memory.gone = [*self.detector.hinted, *self.detector.left]
            if self.leads and self.roll.is_direct:
                self._hurry_on_change(tracker.memory)

    def _hurry_on_change(self, table: RateTable) -> None:
        """An entry that begins or ends moves the model at once, so the published one should not wait."""
        writers = table.writers
        if writers != self.writers and isinstance(self.stepper, TimedStepper):
            self.stepper.hurry()
            self.publisher.hurry()
        self.writers = writers

    def tick(self, now: float) -> float:
        process, detector, timing = self.process, self.detector, self.process.timing
        if now > self.ticked_at + 2 * timing.review:
            detector.forgive(now - self.ticked_at - timing.review, now)
            self.hub.forgive(now)
            if now > self.ticked_at + SUSPECT_AT * timing.silence:  # the others have seen this one freeze
                self.publisher.note_freeze(now)
        self.ticked_at = now
        if now >= detector.due:
            self._review(now)
        self._tell_tracker()
        if now >= max(self.next_beat, self.hushed_until):
            self._beat(now)
        wake = min(detector.due, max(self.next_beat, self.hushed_until), self.answering.tick(now))
        wake = min(wake, self.hosted.tick(now) if self.hosted else math.inf)
        if self.leads or now < process.session.others_up_at + COORDINATOR_NEWS:
            for address in process.discovery.to_probe(now, LOST_PROBE_PAUSE):
                process.send(address, m.JoinProbe())
            wake = min(wake, process.discovery.due)
        if not self.is_hushed(now) and (process.busy or self.stepper.wake(now) > now):
            wake = min(wake, self.gossiper.while_waiting(not self.learner.may_step, now))
        return wake

    def _beat(self, now: float) -> None:
        process, detector, gossiper, leader = self.process, self.detector, self.gossiper, self.view.leader
        detector.beats[self.slot] += 1
        alarmed = detector.quiet and not self.shortcuts
        self.next_beat = now + (ALARM_BEAT * process.timing.stretch if alarmed else process.timing.beat)
        gossiper.beat(now)
        if self.roll.is_direct:
            # Hearsay comes late, and the leader's suspicions are the ones that move the model.
            others = self.slots.values() if self.leads else [self.slots[leader]]
            gossiper.tell(
                [slot for slot in others if slot != self.slot and slot not in gossiper.neighbours], now
            )
        links = None if self.shortcuts else gossiper.neighbours
        gossiper.tell(detector.to_probe(self.slots[leader], links), now, probe=True)
        self.hub.review(now)
        process.check_reach(len(self.slots) == 1, now)
        self._check_buffer()
        if process.patience > self.view.members[self.slot].patience and self.hub.is_counted():
            self.hub.revision += 1  # asks the leader for a new view

    def _check_buffer(self) -> None:
        memory = self.learner.method.memory
        if isinstance(memory, Buffer) and memory.outrun:
            names = [self.view.members[slot].identity.name for slot in sorted(memory.outrun)]
            message = (
                "a delay outran the buffer, so the group starts afresh from the leader's sum; raise --buffer"
            )
            self.process.emit(Log("buffer_outrun", {"nodes": names}, message))
            memory.outrun.clear()
            self.hub.revision += 1  # asks the leader for a new view


class InGroup(Role):
    """The base of the follower and the leader."""

    def __init__(self, group: Group) -> None:
        self.group, self.process = group, group.process

    def learn_contacts(self, addresses: tuple[str, ...], now: float) -> None:
        if addresses:
            inside = self.group.roll.addresses
            self.process.discovery.learn([to for to in addresses if to not in inside], now)

    def hint_gone(self, process_ids: tuple[int, ...], now: float) -> None:
        group = self.group
        group.hub.drop(set(process_ids))
        for slot in sorted({group.slots[key] for key in process_ids if key in group.slots} - {group.slot}):
            group.detector.hint(slot, now)
            if group.leads or slot == group.slots[group.view.leader]:
                group.gossiper.tell([slot], now, probe=True)

    def farewell_addresses(self) -> list[str]:
        group = self.group
        successors = group.detector.heard.tolist()[:2] if group.leads else []
        slots = {*group.gossiper.neighbours[:8], *successors, group.slots[group.view.leader]} - {group.slot}
        return [group.view.members[slot].identity.address for slot in sorted(slots)] + group.hub.addresses()
