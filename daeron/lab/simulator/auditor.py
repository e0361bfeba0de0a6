"""Checks the protocol's invariants after every action, against a ledger that the nodes can't see."""

from collections import defaultdict

import numpy as np

from daeron.lab.simulator.host import Host, Observer
from daeron.lab.simulator.world import World
from daeron_node.arrays import Floats, Integers
from daeron_node.errors import DaeronError
from daeron_node.gossip.rates import SPEED, STAMP
from daeron_node.gossip.table import Table
from daeron_node.methods.base import Place, Subgradient, base_of, began_at
from daeron_node.methods.default import TableTracking
from daeron_node.methods.plain import DualAveraging
from daeron_node.node.follower import Follower
from daeron_node.node.leader import Leader
from daeron_node.node.node import Node
from daeron_node.protocol.state import Anchor, Plan, View


class Violation(DaeronError):
    pass


def _close(first: Floats, second: Floats, size: float = 0.0) -> bool:
    return bool(np.abs(first - second).max() <= 1e-9 * max(size, np.abs(first).max()))


def _has_entry(node: Node) -> bool:
    return isinstance(node.role, Follower | Leader)


def _is_fold(node: Node, view: View, moves: dict[int, int]) -> bool:
    """Whether the node itself has made this view, from one with the same columns."""
    return bool(moves) and view.leader == node.learner.process_id and view.schema == node.learner.view.schema


class Auditor(Observer):
    def __init__(self) -> None:
        # For each entry, as (writer, the anchor at which it began): the sums really computed by each round.
        self.ledger: dict[tuple[int, int], dict[int, Floats]] = defaultdict(dict)
        self.computed_elsewhere = self.taken_in = 0.0  # the weight of the edges' and the newcomers' work
        self.seen: dict[int, tuple[tuple[int, int, int], Integers]] = {}
        self.now = 0.0  # of the last fold
        self.failure = ""
        self.folds = self.checks = 0

    def _fail(self, node: Node, what: str) -> None:
        self.failure = self.failure or f"{node.process.identity.name}: {what}"

    def started(self, host: Host, node: Node) -> None:
        method = node.learner.method
        if isinstance(method, DualAveraging):
            self._watch_rounds(node, method)
        elif isinstance(method, TableTracking):
            self._watch_rates(node, method)

    def _note_fold(self, node: Node, before: Floats, after: Floats, size: float = 0.0) -> None:
        self.folds += 1
        if not _close(before, after, size):
            self._fail(node, "a fold moved the iterate")

    def _watch_rounds(self, node: Node, method: DualAveraging) -> None:
        learner = node.learner
        record, enter = method.record, learner.enter

        def recording(increment: Floats, new_round: int) -> None:
            self._note_work(node, method, increment, new_round)
            record(increment, new_round)

        def entering(view: View, plan: Plan, place: Place, moves: dict[int, int]) -> None:
            is_fold = _is_fold(node, view, moves) and method.settings.step_rule == "constant"
            before = method.point() if is_fold else None
            enter(view, plan, place, moves)
            if before is not None:
                self._note_fold(node, before, method.point())

        method.record, learner.enter = recording, entering  # type: ignore[method-assign]

    def _note_work(self, node: Node, method: DualAveraging, increment: Floats, new_round: int) -> None:
        if not _has_entry(node):
            self.computed_elsewhere += increment[-1]
            return
        if method.pending is not None:
            self.taken_in += method.pending[-1]
            increment = increment + method.pending
            if self.taken_in > self.computed_elsewhere * (1 + 1e-9):
                self._fail(node, "an edge's subgradient was counted twice")
        sums = self._own_ledger(node, new_round)
        sums[new_round] = sums.get(method.round, 0.0) + increment

    def _own_ledger(self, node: Node, new_round: int) -> dict[int, Floats]:
        method = node.learner.method
        if new_round <= method.round:
            self._fail(node, "a version went back")
        return self.ledger[node.learner.process_id, began_at(method.anchor, method.memory.own)]

    def _watch_rates(self, node: Node, method: TableTracking) -> None:
        learner = node.learner
        update, enter = method.update, learner.enter

        def updating(found: Subgradient, new_round: int, now: float) -> None:
            if not _has_entry(node):
                update(found, new_round, now)
                return
            table, sums = method.memory, self._own_ledger(node, new_round)
            old = table.entries[table.own].copy()
            most = np.abs(table.pulls[table.own]) * old[SPEED] * (now - old[STAMP])
            update(found, new_round, now)
            sums[new_round] = table.sums[table.own].copy()
            before = old[: len(most)]
            if (
                old[SPEED]
                and (np.abs(sums[new_round] - before) > most + 1e-9 * (most + np.abs(before))).any()
            ):
                self._fail(node, "an entry grew faster than its rate")

        def entering(view: View, plan: Plan, place: Place, moves: dict[int, int]) -> None:
            is_fold = _is_fold(node, view, moves) and method.is_able and method.memory.is_written
            gone = method.memory.gone if is_fold else []
            before = method.point_at(self.now) if is_fold else None
            enter(view, plan, place, moves)
            if before is not None:
                method.memory.gone = [moves[slot] for slot in gone if slot in moves]
                self._note_fold(node, before, method.point_at(self.now), 1e3 * (1 + np.abs(before).max()))

        def folding(number: int, slots: int, moves: dict[int, int], now: float) -> Anchor:
            self.now = now
            return next_anchor(number, slots, moves, now)

        next_anchor = method.next_anchor
        method.update, method.next_anchor, learner.enter = updating, folding, entering  # type: ignore[method-assign]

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
        total = method.memory.total
        if isinstance(method, TableTracking):
            total = method.memory.base + method.memory.sums.sum(axis=0)
        if not _close(expected, total, size):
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
