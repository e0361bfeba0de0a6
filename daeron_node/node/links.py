"""How questions and subtotals reach a node's parent and children: straight, or round a broken link."""

from collections import deque

from daeron_node.membership.detector import FailureDetector
from daeron_node.node.hub import Hub
from daeron_node.node.process import Process
from daeron_node.protocol.messages import Ask, Detour, Subtotal

_REMEMBERED = 256


class MemberLinks:
    detector: FailureDetector

    def __init__(self, process: Process, hub: Hub) -> None:
        self.process, self.learner, self.hub = process, process.learner, hub
        self.serial = 0
        self.passed: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED)  # the origins and serials of detours

    def post(self, to: int, body: Ask | Subtotal, by_detour: bool) -> None:
        roll = self.learner.roll
        if to in self.hub.links:
            self.process.send(self.hub.links[to].identity.address, body)
        elif to in roll.slots and not by_detour:
            self.process.send(roll.peers[roll.slots[to]].address, body)
        elif to in roll.slots:
            self.serial += 1
            detour = Detour(self.learner.process_id, to, self.serial)
            detour = detour._replace(ask=body) if isinstance(body, Ask) else detour._replace(subtotal=body)
            self.relay(detour, came_from=to)

    def relay(self, detour: Detour, came_from: int) -> bool:
        """Every member passes a detour on once. Says whether it is news for this node."""
        key = detour.origin, detour.serial
        if key in self.passed:
            return False
        self.passed.append(key)
        if detour.target == self.learner.process_id:
            return True
        for slot in self.learner.method.place.neighbours:
            peer = self.learner.roll.peers[slot]
            if peer.process_id != came_from:
                self.process.send(peer.address, detour)
        return False

    def heartbeats(self, process_id: int) -> int:
        slot = self.learner.roll.slots.get(process_id)
        return 0 if slot is None else int(self.detector.beats[slot])

    def round_trip(self) -> float:
        return 2.5 * self.process.clocks.usual_delay + self.process.timing.answer_retry

    def suspects(self) -> set[int]:
        return {self.learner.roll.peers[slot].process_id for slot in self.detector.suspects}
