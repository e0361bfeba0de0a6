"""Seeded faults against the real nodes and registry, and proof that the checks can fail."""

import numpy as np
import pytest

from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.schedule import Story
from daeron_node.control.newton import NewtonSolver
from daeron_node.gossip.table import Table
from daeron_node.membership.detector import FailureDetector
from daeron_node.methods.plain import DualAveraging
from daeron_node.node.hub import Hub
from daeron_node.node.leader import Leader
from tests.support.processes import daeron

PLAIN = {"method": "plain", "step": 0.002, "max_rounds": 200}


@pytest.mark.parametrize("seed", [*range(40), 252, 1320])  # a late Join, and edges without a hub
def test_a_schedule_keeps_the_invariants_and_ends_at_the_optimum(seed):
    verdict = Story(seed).play()
    assert verdict.gap < 1e-8
    assert verdict.faults and verdict.checks


@pytest.mark.parametrize("memory", ["table", "buffer"])
@pytest.mark.parametrize("seed", range(4))
def test_the_plain_method_keeps_the_invariants(seed, memory):
    assert Story(seed, memory=memory, **PLAIN).play().checks


def test_a_seed_replays_exactly_in_another_process():
    first, second, other = (daeron("simulate", "--seed", seed) for seed in (7, 7, 8))
    assert first.returncode == 0 and "digest" in first.stdout
    assert first.stdout == second.stdout != other.stdout


def merge_adds_entries(self, sender, rounds, held, entries):
    slots = np.flatnonzero(rounds > held)
    self.entries[slots] += entries
    np.maximum(self.rounds, rounds, out=self.rounds)
    self._add_up()
    return bool(len(slots))


def merge_takes_the_last_to_arrive(self, sender, rounds, held, entries):
    slots = np.flatnonzero(rounds > held)
    others = slots != self.own
    self.entries[slots[others]], self.rounds[slots[others]] = entries[others], rounds[slots[others]]
    self._add_up()
    return bool(len(slots))


def fold_also_the_entries_that_go_on(self, number, slots, moves, next_anchor=DualAveraging.next_anchor):
    return next_anchor(self, number, slots, moves)._replace(base=self.memory.total.copy())


def pour_the_whole_sum_again(self, pour=Hub.pour):
    for link in map(self._current, self.links.values()):
        link.poured = 0.0 if isinstance(link.total, np.ndarray) else link.poured
    pour(self)


def never_give_anyone_up(self, now, review=FailureDetector.review):
    review(self, now)
    self.dead = set()


def wait_for_everybody(self, now, decision_due=Leader._decision_due):
    return decision_due(self, now) if self.inbox.answered >= self.sites.keys() else np.inf


def publish_the_first_model(self, pool, direction, point, exact, publish=NewtonSolver._publish):
    publish(self, pool, direction, point, exact)
    self.incumbent = self.incumbent._replace(best=0 * point)


@pytest.mark.parametrize(
    ("owner", "method", "bug", "settings", "complaint"),
    [
        (Table, "merge", merge_adds_entries, PLAIN, "doubled or missing"),
        (Table, "merge", merge_takes_the_last_to_arrive, PLAIN, "a version went back"),
        (DualAveraging, "next_anchor", fold_also_the_entries_that_go_on, PLAIN, "a fold moved the iterate"),
        (Hub, "pour", pour_the_whole_sum_again, PLAIN, "an edge's subgradient was counted twice"),
        (FailureDetector, "review", never_give_anyone_up, {}, "had not ended"),
        (Leader, "_decision_due", wait_for_everybody, {}, "stale"),
        (NewtonSolver, "_publish", publish_the_first_model, {}, "members that hold still has the gap"),
    ],
)
def test_a_deliberate_bug_is_caught(monkeypatch, owner, method, bug, settings, complaint):
    monkeypatch.setattr(owner, method, bug)
    monkeypatch.setattr("daeron.lab.simulator.schedule._CALM_SECONDS", 8.0)
    with pytest.raises(Violation, match=complaint):
        for story in (Story(seed, **settings) for seed in range(0, 80, 4)):
            if owner is not Hub or story.hubs < story.count:
                story.play()
