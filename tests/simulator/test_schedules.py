"""Seeded faults against the real nodes and registry, and proof that the checks can fail."""

import numpy as np
import pytest

from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.schedule import Story
from daeron_node.gossip.rates import RateTable
from daeron_node.gossip.table import Table
from daeron_node.membership.detector import FailureDetector
from daeron_node.methods.plain import DualAveraging
from daeron_node.node.publishing import Publisher
from daeron_node.sums.tree import Adder
from tests.support.processes import daeron

PLAIN = {"method": "plain", "step": 0.002, "max_rounds": 200}


# The later seeds have a late Join, a coordinator that restarts on a full disk, edges without a hub,
# a leader that is the last to answer, and a finish that long has no new model.
# In the last three the finish is held up: in a new group, on a slow node, and after a reset of the metric.
@pytest.mark.parametrize("seed", [*range(1, 8), 16, 252, 294, 1320, 1177, 1264, 1848, 572, 1904])
def test_a_schedule_keeps_the_invariants_and_ends_at_the_optimum(seed):
    verdict = Story(seed).play()
    assert verdict.gap < 1e-8
    assert verdict.faults and verdict.checks


@pytest.mark.parametrize("memory", ["table", "buffer"])
@pytest.mark.parametrize("seed", range(1, 3))
def test_the_plain_method_keeps_the_invariants(seed, memory):
    assert Story(seed, memory=memory, **PLAIN).play().checks


def test_a_seed_replays_exactly_in_another_process():
    first, second, other = (daeron("simulate", "--seed", seed) for seed in (7, 7, 8))
    assert first.returncode == 0 and "digest" in first.stdout
    assert first.stdout == second.stdout != other.stdout


def merge_adds_entries(self, sender, rounds, held, entries):
    slots = np.flatnonzero(rounds > held)
    self._store(slots, self.entries[slots] + entries)
    np.maximum(self.rounds, rounds, out=self.rounds)
    return bool(len(slots))


def merge_takes_the_last_to_arrive(self, sender, rounds, held, entries):
    slots = np.flatnonzero(rounds > held)
    others = slots != self.own
    self._store(slots[others], entries[others])
    self.rounds[slots[others]] = rounds[slots[others]]
    return bool(len(slots))


def fold_also_the_entries_that_go_on(self, number, slots, moves, now, next_anchor=DualAveraging.next_anchor):
    return next_anchor(self, number, slots, moves, now)._replace(base=self.memory.total.copy())


def take_the_whole_sum_again(self, process_id, vector, now, hear_edge=DualAveraging.hear_edge):
    self.taken = {}
    hear_edge(self, process_id, vector, now)


def never_give_anyone_up(self, now, review=FailureDetector.review):
    review(self, now)
    self.dead = set()


def publish_nothing_of_the_table(self, tracker, now):
    pass


def count_an_entry_twice_as_long(self, *arguments, renew=RateTable.renew):
    self.sums[self.own] += 0.01 * self.pulls[self.own]
    renew(self, *arguments)


def leave_the_last_answer_out(self, gathered=Adder.gathered):
    if len(self.parts) > 1:
        self.parts.pop(max(self.parts), None)
    return gathered(self)


@pytest.mark.parametrize(
    ("owner", "method", "bug", "settings", "complaint"),
    [
        (Table, "merge", merge_adds_entries, PLAIN, "doubled or missing"),
        (Table, "merge", merge_takes_the_last_to_arrive, PLAIN, "a version went back"),
        (DualAveraging, "next_anchor", fold_also_the_entries_that_go_on, PLAIN, "a fold moved the iterate"),
        (
            DualAveraging,
            "hear_edge",
            take_the_whole_sum_again,
            PLAIN,
            "an edge's subgradient was counted twice",
        ),
        (Publisher, "after_step", publish_nothing_of_the_table, {}, "stale"),
        (RateTable, "renew", count_an_entry_twice_as_long, {}, "grew faster than its rate"),
        (Adder, "gathered", leave_the_last_answer_out, {}, "has the gap"),
    ],
)
def test_a_deliberate_bug_is_caught(monkeypatch, owner, method, bug, settings, complaint):
    monkeypatch.setattr(owner, method, bug)
    monkeypatch.setattr("daeron.lab.simulator.schedule._CALM_SECONDS", 8.0)
    with pytest.raises(Violation, match=complaint):
        for story in (Story(seed, **settings) for seed in range(4, 84, 4)):
            if method != "hear_edge" or story.hubs < story.count:
                story.play()


def test_a_detector_that_never_gives_anyone_up_is_caught(monkeypatch):
    monkeypatch.setattr(FailureDetector, "review", never_give_anyone_up)
    monkeypatch.setattr("daeron.lab.simulator.schedule._CALM_SECONDS", 3.0)
    story = Story(2, loss="squared")
    story._strike = lambda: None
    story._calm = lambda: story.world.kill("node-1")
    with pytest.raises(Violation, match="had not ended"):
        story.play()
