"""Seeded faults against the real agents and registry, and proof that the checks can fail."""

import numpy as np
import pytest

from daeron.simulator.auditor import Violation
from daeron.simulator.schedule import Story
from daeron_node.core.hub import Hub
from daeron_node.core.leader import Leader
from daeron_node.core.liveness import Liveness
from daeron_node.core.table import Table
from tests.support.processes import daeron

PLAIN = {"method": "plain", "step": 0.002, "max_rounds": 200}


@pytest.mark.parametrize("seed", range(40))
def test_a_schedule_keeps_the_invariants_and_ends_at_the_optimum(seed):
    verdict = Story(seed).play()
    assert verdict.gap < 1e-3
    assert verdict.faults and verdict.checks


@pytest.mark.parametrize("memory", ["table", "buffer"])
@pytest.mark.parametrize("seed", range(4))
def test_the_plain_method_keeps_the_invariants(seed, memory):
    assert Story(seed, memory=memory, **PLAIN).play().checks


def test_a_seed_replays_exactly_in_another_process():
    first, second, other = (daeron("simulate", "--seed", seed) for seed in (7, 7, 8))
    assert first.returncode == 0 and "digest" in first.stdout
    assert first.stdout == second.stdout != other.stdout


def merge_adds_rows(self, sender, rounds, held, rows):
    slots = np.flatnonzero(rounds > held)
    self.rows[slots] += rows
    np.maximum(self.rounds, rounds, out=self.rounds)
    self._add_up()
    return bool(len(slots))


def merge_takes_the_last_to_arrive(self, sender, rounds, held, rows):
    slots = np.flatnonzero(rounds > held)
    others = slots != self.own
    self.rows[slots[others]], self.rounds[slots[others]] = rows[others], rounds[slots[others]]
    self._add_up()
    return bool(len(slots))


def fold_also_the_rows_that_go_on(self, table, members, since, keep_rows=Leader._keep_rows):
    keep_rows(self, table, members, since)
    return table.total


def pour_the_whole_sum_again(self):
    totals = [link.total for link in self.links.values() if link.counted]
    return np.sum(totals, axis=0) if totals else None


def never_give_anyone_up(self, now, review=Liveness.review):
    review(self, now)
    self.dead = []


@pytest.mark.parametrize(
    ("owner", "method", "bug", "settings", "complaint"),
    [
        (Table, "merge", merge_adds_rows, {}, "doubled or missing"),
        (Table, "merge", merge_takes_the_last_to_arrive, {}, "a version went back"),
        (Leader, "_keep_rows", fold_also_the_rows_that_go_on, PLAIN, "a fold moved the iterate"),
        (Hub, "take_new_work", pour_the_whole_sum_again, {}, "an edge's subgradient was counted twice"),
        (Liveness, "review", never_give_anyone_up, {}, "had not ended"),
    ],
)
def test_a_deliberate_bug_is_caught(monkeypatch, owner, method, bug, settings, complaint):
    monkeypatch.setattr(owner, method, bug)
    monkeypatch.setattr("daeron.simulator.schedule._CALM_SECONDS", 8.0)
    with pytest.raises(Violation, match=complaint):
        for seed in range(40):
            Story(seed, **settings).play()
