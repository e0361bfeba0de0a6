"""Checks the protocol's invariants after every action, against a ledger that the nodes can't see."""

from collections import defaultdict

import numpy as np

from daeron.lab.simulator.world import Host, Observer, World
from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError
from daeron_node.gossip.table import Table
from daeron_node.methods.base import Place, base_of, began_at
from daeron_node.node.follower import Follower
from daeron_node.node.leader import Leader
from daeron_node.node.node import Node
from daeron_node.protocol.state import Plan, View


class Violation(DaeronError):
    pass


def _close(first: Floats, second: Floats, size: float = 0.0) -> bool:
    return bool(np.abs(first - second).max() <= 1e-9 * max(size, np.abs(first).max()))


def _has_entry(node: Node) -> bool:
    return isinstance(node.role, Follower | Leader)


class Auditor(Observer):
    def __init__(self) -> None:
        # For each entry, as (writer, the anchor at which it began): the sums really computed by each round.
        self.ledger: dict[tuple[int, int], dict[int, Floats]] = defaultdict(dict)
        # For each anchor: the weight that edges and newcomers computed, and the weight that entries took in.
        self.from_others: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self.seen: dict[int, tuple[tuple[int, int, int], Integers]] = {}
        self.failure = ""
        self.folds = self.checks = 0

    def _fail(self, node: Node, what: str) -> None:
        self.failure = self.failure or f"{node.process.identity.name}: {what}"

    def started(self, host: Host, node: Node) -> None:
        learner, method = node.learner, node.learner.method
        record, enter = method.record, learner.enter

        def recording(increment: Floats, new_round: int) -> None:
            self._note_work(node, increment, new_round)
            record(increment, new_round)

        def entering(view: View, plan: Plan, place: Place, moves: dict[int, int], now: float) -> None:
            folds = bool(moves) and view.leader == learner.process_id and view.schema == learner.view.schema
            if folds and method.controlled:  # a decision may have chosen another anchor
                folds = learner.plan.awaits and plan.awaits and plan.request is learner.plan.request
            before = method.point() if folds and method.settings.step_rule == "constant" else None
            enter(view, plan, place, moves, now)
            if before is not None:
                self.folds += 1
                if not _close(before, method.point()):
                    self._fail(node, "a fold moved the iterate")

        method.record, learner.enter = recording, entering  # type: ignore[method-assign]

    def _note_work(self, node: Node, increment: Floats, new_round: int) -> None:
        method = node.learner.method
        # The published method carries such work from one anchor to the next.
        weights = self.from_others[method.anchor.number if method.controlled else 0]
        if not _has_entry(node):
            weights[0] += increment[-1]
            return
        if method.pending is not None:
            weights[1] += method.pending[-1]
            increment = increment + method.pending
            if weights[1] > weights[0] * (1 + 1e-9):
                self._fail(node, "an edge's subgradient was counted twice")
        sums = self.ledger[node.learner.process_id, began_at(method.anchor, method.memory.own)]
        if new_round <= method.round:
            self._fail(node, "a version went back")
        sums[new_round] = sums.get(method.round, 0.0) + increment

    def acted(self, host: Host, node: Node, now: float) -> None:
        if _has_entry(node) and host.node is node:
            self._check(node)
        if self.failure:
            raise Violation(f"at {now:.3f} s, {self.failure}")

    def _check(self, node: Node) -> None:
        learner, method = node.learner, node.learner.method
        view, anchor, rounds = learner.view, method.anchor, method.memory.rounds
        version = (*view.key, learner.plan.version)
        last_version, last_rounds = self.seen.get(learner.process_id, ((0, 0, 0), rounds))
        if version == last_version and np.array_equal(rounds, last_rounds):
            return
        self.checks += 1
        self.seen[learner.process_id] = version, rounds.copy()
        if version < last_version or (version == last_version and (rounds < last_rounds).any()):
            self._fail(node, "a version went back")
        if method.settings.method not in ("auto", "plain"):
            return
        expected = base_of(anchor).copy()
        size = float(np.abs(expected).max())
        for slot, (member, held) in enumerate(zip(view.members, rounds.tolist(), strict=True)):
            entry = self.ledger[member.identity.process_id, began_at(anchor, slot)].get(held)
            if entry is not None:
                expected += entry
                size = max(size, float(np.abs(entry).max()))
        if not _close(expected, method.memory.total, size):
            self._fail(node, "the total is not the sum of the subgradients known: one is doubled or missing")


def check_agreement(world: World) -> None:
    """After the faults have stopped and the job has come to rest."""
    members = [host.node for host in world.running() if host.node and _has_entry(host.node)]
    view, first = members[0].learner.view, members[0].learner.method.memory
    for node in members:
        memory = node.learner.method.memory
        same = node.learner.view.key == view.key and np.array_equal(memory.rounds, first.rounds)
        if same and isinstance(memory, Table) and isinstance(first, Table):
            same = np.array_equal(memory.entries, first.entries)
        if not same:
            names = (member.process.identity.name for member in (node, members[0]))
            raise Violation(f"the tables of {' and '.join(names)} differ at rest")
    if len(first.rounds) > len(members):
        raise Violation(f"the table has {len(first.rounds)} entries for {len(members)} live members")
