"""A scenario in the paper's own model: rounds in lock step, with no network, leader or membership."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, reduce

import numpy as np

from daeron.churn.trace import Cuts, Plan, cuts_after, members_over_time
from daeron.lab.driver.scenario import Recording, Scenario
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.measures import Models
from daeron.lab.paper.delays import trace_spread
from daeron.lab.paper.lockstep import LockStep
from daeron.lab.paper.schedule import Active, Round
from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.membership.topology import neighbours
from daeron_node.protocol.state import name_order

_LOOKS = 2000


def run_in_lock_step(scenario: Scenario, judge: Judge, in_pairs: bool) -> Recording:
    """`in_pairs`: in each round a node talks to one of its neighbours, and not to all."""
    names = sorted(scenario.nodes, key=name_order)
    length = scenario.step_time
    changes = [
        change._replace(time=math.ceil(change.time / length - 1e-6) * length)
        for change in scenario.churn.changes
    ]
    churn = Plan(scenario.churn.present, changes)
    schedule = list(_schedule(scenario._replace(churn=churn), names, in_pairs))
    shards = [scenario.nodes[name].shard for name in names]
    game = LockStep(shards, scenario.settings, schedule, trace_spread(schedule), judge.schema)
    seen: dict[str, list[tuple[float, Floats]]] = defaultdict(list)
    work, steps, stride = [(0.0, 0, 0)], 0, math.ceil(len(schedule) / _LOOKS)
    for at, models in enumerate(game.models()):
        turn, steps = schedule[at], steps + len(models)
        work.append(((at + 1) * length, steps, 8 * game.numbers_sent))
        if turn.donors or at % stride == 0:
            for agent, model in zip(turn.active, models, strict=True):
                seen[names[agent]].append((at * length, model))
    nodes = {name: Models(*map(np.array, zip(*played, strict=True))) for name, played in seen.items()}
    return Recording(churn, Models(np.zeros(0), np.zeros((0, judge.size))), nodes, np.array(work))


def _schedule(scenario: Scenario, names: list[str], in_pairs: bool) -> Iterator[Round]:
    settings, length = scenario.settings, scenario.step_time
    chance = random.Random(f"pairs {scenario.seed}")
    members = {round(time / length): who for time, who in members_over_time(scenario.churn)}

    @lru_cache(maxsize=1)
    def links_of(active: Active) -> list[tuple[int, int]]:
        own = tuple(names[agent] for agent in active)
        around = (neighbours(settings.topology, own, at, settings.links) for at in range(len(own)))
        return [(active[at], active[to]) for at, slots in enumerate(around) for to in slots if at < to]

    link_changes = defaultdict(list)
    for change in scenario.churn.changes:
        if change.is_of_link:
            link_changes[round(change.time / length)].append(change)
    cuts: Cuts = frozenset()
    active: Active = ()
    for at in range(round(scenario.seconds / length)):
        donors = {}
        if at in members:
            before, active = active, tuple(agent for agent, name in enumerate(names) if name in members[at])
            if not (staying := sorted(set(before) & set(active))) and (at or not active):
                raise InputError(f"at {at * length:g} s no node stays, and lock-step needs one to copy from")
            donors = {agent: chance.choice(staying) for agent in active if at and agent not in before}
        cuts = reduce(cuts_after, link_changes.get(at, ()), cuts)
        links = links_of(active)
        if cuts:
            links = [link for link in links if tuple(sorted(names[end] for end in link)) not in cuts]
        yield Round(active, _matching(links, chance) if in_pairs else links, donors)


def _matching(links: list[tuple[int, int]], chance: random.Random) -> list[tuple[int, int]]:
    """Greedy, in a random order. On a complete graph, every pairing is as likely."""
    pairs, taken = [], set[int]()
    for link in chance.sample(links, len(links)):
        if taken.isdisjoint(link):
            pairs.append(link)
            taken.update(link)
    return pairs
