"""A member that doesn't lead. It gets requests to join to the leader, over the graph if need be."""

import math

from daeron_node.membership.timing import PROBE_PAUSE
from daeron_node.node.effects import Task
from daeron_node.node.group import Group, InGroup
from daeron_node.protocol import messages as m
from daeron_node.protocol.state import Identity


class Follower(InGroup):
    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.linked_to = 0  # the leader that this node has heard from directly
        self.next_request = -math.inf
        self.requests = 0

    def receive(self, sender: Identity, body: m.Body, now: float) -> None:
        group = self.group
        if isinstance(body, m.JoinRequest):
            if body.hops <= len(group.slots):
                self._pass_up(body._replace(hops=body.hops + 1), tries=1, came_from=sender.process_id)
        else:
            group.receive(sender, body, now)
        if sender.process_id == group.view.leader:
            self.linked_to = sender.process_id

    def _pass_up(self, body: m.JoinRequest, tries: int, came_from: int = 0) -> None:
        """The way that the plan came always leads back. The direct link is a shortcut, which may be shut."""
        group, leader = self.group, self.group.view.leader
        targets = {group.parent if group.parent in group.slots else leader}
        if group.shortcuts and self.linked_to == leader and tries == 1:
            targets = {leader}
        elif group.shortcuts and not came_from:  # or each hop would send the leader a copy
            targets.add(leader)
        if tries > 2 and (around := group.gossiper.neighbours):
            targets.add(group.view.members[around[tries % len(around)]].identity.process_id)
        for target in sorted(targets - {came_from} or {leader}):
            self.process.send(group.address(target), body)

    def tick(self, now: float) -> float:
        group = self.group
        wake = group.tick(now)
        if group.hub.is_counted():
            self.requests = 0
            return wake
        if now >= self.next_request:
            self.next_request, self.requests = now + PROBE_PAUSE, self.requests + 1
            self._pass_up(group.inviter.join_request(), self.requests)
        return min(wake, self.next_request)

    def succeeds(self) -> bool:
        group = self.group
        leader = group.slots[group.view.leader]
        return leader in group.detector.suspects and group.detector.succeeds(leader)

    def task_due(self, now: float) -> float:
        return self.group.task_due(now)

    def take_task(self, now: float) -> Task | None:
        return self.group.take_task(now)
